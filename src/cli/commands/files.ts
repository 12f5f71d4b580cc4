// This folder has a function for each command, grouped by subject, so that a run loads only its own group. Each takes
// the command's arguments and options, and resolves to the exit status, or to nothing for success. This file has the
// plainest: stat, cat, mkdir, rm and mv.
import { newFileOfCaller } from '../../frontends/library/caller';
import * as names from '../../frontends/library/names';
import { readAhead } from '../../frontends/library/open-files/read-ahead';
import { find } from '../../frontends/library/resolve';
import { isDirectory, PERMISSION_MASK } from '../../base/files/attributes';
import { ConfigError, FsError, ignoring } from '../../base/errors';
import { fromEscapedText } from '../../base/path';
import { using } from '../../base/tasks';
import { READING_ONCE } from '../../job/client/client';
import { CommandError } from '../../job/client/explain';
import { examine, reportOf } from '../file-report';
import { formatMode, formatTable } from '../format';
import { lastNameOf, type CommonOptions } from '../arguments';
import { printJson, printLines, writeOutput } from '../output';
import { type CommandSession, forEachArgument } from '../session';

export function stat(paths: string[], options: CommonOptions & { readonly dereference?: boolean }): Promise<number> {
  return forEachArgument(paths, options, { verb: 'examine' }, async (session, argument) => {
    const path = await session.resolve(argument, options.dereference === true);
    const examined = await examine(session.fileSystem, path);
    const report = reportOf(path, examined);
    if (options.json) return printJson(report, paths.length > 1 ? 0 : 2);
    const mode = `${(report.mode & PERMISSION_MASK).toString(8).padStart(4, '0')} (${formatMode(examined.attributes)})`;
    const fields = Object.entries<string | number | undefined>({ ...report, mode });
    return printLines(formatTable(fields.flatMap(([key, value]) => (value === undefined ? [] : [[`${key}:`, value]]))));
  });
}

export function cat(paths: string[], options: CommonOptions & { readonly version?: string }): Promise<number> {
  const { version } = options;
  return forEachArgument(paths, options, { verb: 'read', overrides: READING_ONCE }, async (session, argument) => {
    const opening =
      version === undefined
        ? session.fileSystem.open(await session.resolve(argument, true), { access: 'read' })
        : session.history.openVersion(fromEscapedText(argument), version);
    await using(opening, async (file) => {
      for await (const data of readAhead((offset, length) => file.read(offset, length), 0, Infinity))
        await writeOutput(data);
    });
  });
}

export function makeDirectories(
  paths: string[],
  options: CommonOptions & { readonly parents?: boolean },
): Promise<number> {
  const make = options.parents ? names.mkdirWithParents : names.make;
  const remedies = options.parents ? {} : { ENOENT: 'add -p to make its parents too' };
  return forEachArgument(paths, options, { verb: 'make the directory', remedies }, ({ fileSystem }, argument) =>
    make(fileSystem, fromEscapedText(argument), newFileOfCaller('directory', 0o777)),
  );
}

function checkEndsInName(argument: string): void {
  if (argument !== '' && lastNameOf(argument) === undefined) throw new FsError('EINVAL', 'it ends in "/", "." or ".."');
}

export function rm(
  paths: string[],
  options: CommonOptions & { readonly recursive?: boolean; readonly force?: boolean },
): Promise<number> {
  const remove = async (session: CommandSession, argument: string) => {
    const { fileSystem } = session;
    checkEndsInName(argument);
    const bytes = fromEscapedText(argument);
    const named = await session.resolve(argument.replace(/\/+$/, ''), false);
    const isTree = options.recursive && isDirectory(await fileSystem.stat(named));
    await (isTree ? names.removeTree(fileSystem, bytes) : names.unlink(fileSystem, bytes));
  };
  const remedies = { EISDIR: 'add -r to remove it with all it holds', EINVAL: 'name what is to go' };
  return forEachArgument(paths, options, { verb: 'remove', remedies }, (session, argument) =>
    options.force ? remove(session, argument).catch(ignoring('ENOENT')) : remove(session, argument),
  );
}

export function mv(first: string, rest: string[], options: CommonOptions): Promise<number> {
  const sources = [first, ...rest];
  const target = sources.pop() ?? first;
  return forEachArgument([target], options, { verb: 'move to' }, (session) => moveAll(session, sources, target));
}

async function moveAll(session: CommandSession, sources: readonly string[], target: string): Promise<void> {
  const isIntoDirectory = (await session.findDirectory(target)) !== undefined;
  if (!isIntoDirectory && sources.length > 1) {
    throw new ConfigError(`${target} is not a directory; name one last to move several files into it.`);
  }
  const filled = new Set<string>();
  const move = async (source: string) => {
    checkEndsInName(source);
    const to = isIntoDirectory ? `${target.replace(/\/+$/, '')}/${lastNameOf(source) ?? ''}` : target;
    const refusal = (reason: string) => new CommandError(`Cannot move ${source} to ${to}: ${reason}.`);
    if (filled.has(to)) throw refusal('another source has just been moved there; give each its own name');
    const replaced = await inodeOf(session, to, false);
    const isSource = async (follow: boolean) => replaced === (await inodeOf(session, source, follow));
    if (replaced !== undefined && ((await isSource(false)) || (await isSource(true))))
      throw refusal('they are the same file; choose another target');
    await names.rename(session.fileSystem, fromEscapedText(source), fromEscapedText(to));
    filled.add(to);
  };
  const remedies = { EINVAL: 'name a file or directory, and a place outside it' };
  for (const source of sources) await session.attempt(`move ${source} to ${target}`, () => move(source), remedies);
}

/** `undefined` for what cannot be found. If that matters, the rename says why. */
async function inodeOf({ fileSystem }: CommandSession, argument: string, follow: boolean): Promise<number | undefined> {
  const finding = find(fileSystem, fromEscapedText(argument), follow);
  return (await finding.catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EACCES', 'EIO')))?.attributes.ino;
}
