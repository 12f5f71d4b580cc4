import { readFileSync } from 'node:fs';
import type { Command, Option } from 'commander';
import { fromEscapedText, toEscapedText } from '../../base/path';
import { printable } from '../../base/host/terminal';
import { packageFile } from '../../base/installation';
import type { CommonOptions } from '../arguments';
import { printLines, writeOutput } from '../output';

/** What an argument takes, by its name in the command table. Any other takes a local file. */
const PATH_ARGUMENTS = ['path', 'source', 'target'];
const NODE_ARGUMENT = 'node';
const VERSION_ARGUMENT = 'version';
/** More would only hold up the shell. */
const MAX_CANDIDATES = 10_000;

type Candidates = readonly string[] | 'files';

export async function completion(shell: string): Promise<void> {
  await writeOutput(readFileSync(packageFile(`completions/fedfs.${shell}`)));
}

/**
 * Answers the scripts in completions/ with the line `files`, or with the line `words` and then one candidate a line.
 * @param words Those after `fedfs`. The last is the one to complete.
 */
export async function complete(root: Command, words: readonly string[]): Promise<void> {
  const start = words.at(-1) ?? '';
  // Without a federation there is nothing to offer, and a prompt is no place to say why.
  const found = await candidates(root, words.slice(0, -1), start).catch(() => []);
  const fits = (word: string) => word.startsWith(start) && printable(word) === word && !/[\t\n]/.test(word);
  await printLines(found === 'files' ? ['files'] : ['words', ...found.filter(fits).sort()]);
}

async function candidates(root: Command, before: readonly string[], start: string): Promise<Candidates> {
  const help = root.createHelp();
  const { command, operands, values, awaiting, takesOptions } = parse(root, before);
  // The federation is not running yet, so all that can be known of its paths is what this command stages in.
  if (awaiting?.attributeName() === 'immutable') return stagedPaths(before);
  if (awaiting) return valuesOf(awaiting, start, operands, values);
  if (takesOptions && start.startsWith('-')) return help.visibleOptions(command).flatMap(({ long }) => long ?? []);
  if (command === root) {
    const isNaming = operands.length === 0 || operands.join(' ') === 'help';
    return isNaming ? help.visibleCommands(root).map((visible) => visible.name()) : [];
  }

  const last = command.registeredArguments.at(-1);
  const argument = command.registeredArguments[operands.length] ?? (last?.variadic ? last : undefined);
  if (!argument) return [];
  if (argument.name() === NODE_ARGUMENT) return nodeNames(values);
  if (argument.name() === VERSION_ARGUMENT) return versionsOf(operands[0], values);
  if (PATH_ARGUMENTS.includes(argument.name()) && command.name() !== 'mount') return pathsLike(start, values);
  return argument.argChoices ?? 'files';
}

async function valuesOf(
  option: Option,
  start: string,
  operands: readonly string[],
  values: CommonOptions,
): Promise<Candidates> {
  switch (option.attributeName()) {
    case 'node':
      return nodeNames(values);
    case 'to':
      return pathsLike(start, values);
    case 'at':
      return [];
    case 'version':
      return versionsOf(operands[0], values);
    case 'keep':
      return [...(await nodeNames(values)), ...(await versionsOf(operands[0], values))];
    default:
      return option.argChoices ?? 'files';
  }
}

/** As much as can be told of a command line that is not finished, which Commander would refuse. */
function parse(root: Command, words: readonly string[]) {
  let command = root;
  let awaiting: Option | undefined;
  let takesOptions = true;
  const operands: string[] = [];
  const values: { config?: string } = {};
  for (const word of words) {
    if (awaiting) {
      if (awaiting.attributeName() === 'config') values.config = word;
      awaiting = undefined;
    } else if (takesOptions && word.startsWith('-')) {
      takesOptions = word !== '--';
      awaiting = command.options.find(({ long, short, required }) => required && (long === word || short === word));
      if (word.startsWith('--config=')) values.config = word.slice('--config='.length);
    } else {
      const named = operands.length === 0 ? command.commands.find((child) => child.name() === word) : undefined;
      if (named) command = named;
      else operands.push(word);
    }
  }
  return { command, operands, values, awaiting, takesOptions };
}

function stagedPaths(words: readonly string[]): string[] {
  // Bash makes a colon a word of its own.
  const joined = words.join('\0').replaceAll('\0:\0', ':');
  return [...joined.matchAll(/(?:^|\0)--stage-in[=\0][^\0]*:(\/[^:\0]*)/g)].flatMap(([, path]) => path ?? []);
}

/** Loaded late, since most completions need no federation. */
function sessions(): typeof import('../session') {
  return require('../session') as typeof import('../session');
}

async function nodeNames(options: CommonOptions): Promise<string[]> {
  const { nodes } = await sessions().withClient(options, (_, service) => service.status());
  return nodes.map(({ name }) => name);
}

async function versionsOf(path: string | undefined, options: CommonOptions): Promise<string[]> {
  if (path === undefined) return [];
  const found = await sessions().withSession(options, ({ history }) =>
    history.operations.history(fromEscapedText(path)),
  );
  return found.versions.map(({ version }) => version);
}

function pathsLike(start: string, options: CommonOptions): Promise<string[]> {
  const folder = start === '' ? '/' : start.slice(0, start.lastIndexOf('/') + 1);
  return sessions().withSession(options, async (session) => {
    const paths = [];
    for await (const page of session.pages(await session.resolve(folder || '/', true), { partial: true })) {
      const inPage = page.map(({ name, type }) => `${folder}${toEscapedText(name)}${type === 'directory' ? '/' : ''}`);
      paths.push(...inPage.filter((path) => path.startsWith(start)));
      if (paths.length >= MAX_CANDIDATES) break;
    }
    return paths;
  });
}
