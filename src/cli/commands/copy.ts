import { lstatSync, mkdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { find, type ResolvedFile, pathOf, resolveFormerPath, PathWalk } from '../../frontends/library/resolve';
import type { Config } from '../../config/config';
import { loadConfig } from '../../config/load';
import { isDirectory, typeOf } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import { asName, fromEscapedText, join, type Name, type Path, ROOT, toBuffer, toEscapedText } from '../../base/path';
import { conflictPath } from '../../base/files/conflict-name';
import { READING_ONCE } from '../../job/client/client';
import { CommandError } from '../../job/client/explain';
import { SizeBalancer } from '../../job/copy/size-balancer';
import { FederationEndpoint } from '../../job/copy/federation-endpoint';
import { withLocal } from '../../job/copy/local-endpoint';
import { checkNoOverlap } from '../../job/copy/overlap';
import { HistoryEndpoint } from '../../job/copy/history-endpoint';
import { CopyProgress } from '../../job/copy/progress';
import { conflictingCopiesOf } from '../../job/copy/conflicting-copies';
import type { EndpointPath } from '../../job/copy/endpoint';
import { bufferOf, isDescriptor, isSink, realLocalPath } from '../../job/copy/local-paths';
import { TreeCopier } from '../../job/copy/tree-copier';
import { catchInterruption, printWarning } from '../exit';
import { lastNameOf, type CommonOptions, configFileOf } from '../arguments';
import { type CommandSession, forEachArgument, withSession } from '../session';
import { parseTime } from '../times';

const REMEDIES = {
  EISDIR: 'choose another name, or remove that directory',
  EAGAIN: 'copy it again when it is at rest',
};

export function put(
  local: string,
  path: string,
  options: CommonOptions & { readonly spread?: boolean },
): Promise<number> {
  const overrides = options.spread ? placingLocally(options) : {};
  return forEachArgument([path], options, { verb: `copy ${local} to`, remedies: REMEDIES, overrides }, (session) =>
    putTree(session, local, path, options.spread === true),
  );
}

/** Turns placement off, so that each file goes to the node chosen for it. The policies' other keys still apply. */
function placingLocally(options: CommonOptions): Partial<Config> {
  const { policies } = loadConfig(configFileOf(options));
  return { placement: 'local', policies: policies.map((policy) => ({ ...policy, placement: undefined })) };
}

export function get(path: string, local: string, options: CommonOptions & { readonly at?: string }): Promise<number> {
  const timeMs = options.at === undefined ? undefined : parseTime(options.at, Date.now());
  const use = async (session: CommandSession) => {
    const work = () => (timeMs === undefined ? getTree(session, path, local) : getPast(session, path, local, timeMs));
    await session.attempt(`copy ${path} to ${local}`, work, REMEDIES);
    return session.partialOutcome('this copy may lack its files');
  };
  return withSession(options, use, READING_ONCE);
}

async function putTree(session: CommandSession, local: string, path: string, spread: boolean): Promise<void> {
  const isTree = lstatSync(bufferOf(local)).isDirectory();
  const from = isTree ? realLocalPath(local) : realLocalName(local);
  if (isDescriptor(from)) {
    throw new CommandError(`Cannot copy ${local} to ${path}: it is a stream; save it to a file, and put that.`);
  }
  const directory = await session.findDirectory(path);
  const to = directory
    ? placeIn(directory, local)
    : pathOf(await new PathWalk(session.fileSystem).toParent(fromEscapedText(checkNewName(path, isTree))));
  await checkNoOverlap(session, 'put', from, to);

  const balancer = spread ? new SizeBalancer(session.nodesUp()) : undefined;
  const endpoint = new FederationEndpoint(session, (_, sizeBytes) => balancer?.assign(sizeBytes));
  await withLocal(from, isTree, (source) => copy(session, source, { endpoint, path: to }));
}

async function getTree(session: CommandSession, path: string, local: string): Promise<void> {
  const found = await find(session.fileSystem, fromEscapedText(path), false);
  const to = localTarget(path, local, isDirectory(found.attributes));
  const conflicting =
    nameIn(path) === undefined || found.path === ROOT ? [] : await conflictingCopiesOf(session, found.path);
  const getFound = ({ path: from, attributes }: ResolvedFile, target: Path) =>
    copyOut(session, { endpoint: new FederationEndpoint(session), path: from }, isDirectory(attributes), target);
  await getFound(found, to);
  for (const other of conflicting) await getFound(other, conflictPath(to, other.node, other.attempt));
}

async function getPast(session: CommandSession, path: string, local: string, timeMs: number): Promise<void> {
  const top = await resolveFormerPath(session.fileSystem, fromEscapedText(path));
  const past = await session.service.history.treeAt(top, timeMs, session.caller);
  const noVersion = () =>
    Promise.reject(new FsError('ENODATA', 'it has changed since, and no version of that time is kept'));
  for (const unknown of past.unknown)
    await session.attempt(`copy ${toEscapedText(unknown)}`, noVersion, { ENODATA: 'see its "history" policy' });
  for (const path of past.doubtful.map(toEscapedText))
    printWarning(`${path} is left out: if it was there then, that version has been cleaned away.`);
  for (const path of past.unrecorded.map(toEscapedText))
    printWarning(
      `the history of ${path} does not go back that far, so files that have been deleted since may be left out.`,
    );
  if (past.unknown.includes(top)) return;
  const endpoint = new HistoryEndpoint(session, past, timeMs);
  const isTree = typeOf((await endpoint.stat(top)).mode) === 'directory';
  await copyOut(session, { endpoint, path: top }, isTree, localTarget(path, local, isTree));
}

function localTarget(path: string, local: string, isTree: boolean): Path {
  const isIntoDirectory = statSync(bufferOf(local), { throwIfNoEntry: false })?.isDirectory();
  const to = isIntoDirectory ? placeIn(realLocalPath(local), path) : realLocalName(checkNewName(local, isTree));
  if (!isIntoDirectory && isSink(to)) {
    const cause = `Cannot copy ${path} to ${local}: that would replace a device, pipe or socket`;
    throw new CommandError(`${cause}; to write into it, redirect the output of "fedfs cat".`);
  }
  return to;
}

async function copyOut(session: CommandSession, source: EndpointPath, isTree: boolean, to: Path): Promise<void> {
  await checkNoOverlap(session, 'get', to, source.path);
  if (isTree) {
    const existing = lstatSync(toBuffer(to), { throwIfNoEntry: false });
    if (!existing) mkdirSync(toBuffer(to), 0o700);
    else if (!existing.isDirectory()) throw new FsError('EEXIST', 'a directory cannot replace a file');
  }
  await withLocal(to, isTree, (target) => copy(session, source, target));
}

/** Follows links up to the last name, which need not exist. */
function realLocalName(argument: string): Path {
  const name = nameIn(argument);
  if (name === undefined) throw new FsError('ENOENT');
  return join(realLocalPath(dirname(argument)), name);
}

function nameIn(argument: string): Name | undefined {
  const name = lastNameOf(argument);
  return name === undefined ? undefined : asName(fromEscapedText(name));
}

/** As with cp, a source keeps its name in an existing directory, and `DIR/.` gives its contents alone. */
function placeIn(directory: Path, source: string): Path {
  const name = nameIn(source);
  return name === undefined ? directory : join(directory, name);
}

function checkNewName(target: string, isTree: boolean): string {
  if (target.endsWith('/') && !isTree) throw new FsError('ENOTDIR');
  return target;
}

function copy(session: CommandSession, source: EndpointPath, target: EndpointPath): Promise<void> {
  const progress = new CopyProgress();
  const copier = new TreeCopier(source.endpoint, target.endpoint, {
    signal: catchInterruption('once').signal,
    progress,
    attempt: (action, work) => session.attempt(action, work, REMEDIES),
    warn: printWarning,
  });
  return progress.during(source, () => copier.copy(source.path, target.path).then(() => session.outcome() === 0));
}
