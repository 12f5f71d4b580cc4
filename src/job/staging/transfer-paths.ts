// Finds the source and the target of a transfer, and makes the directories that lead to its target.
import { closeSync, fsyncSync, mkdirSync, openSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { newFileOfCaller } from '../../frontends/library/caller';
import { find } from '../../frontends/library/resolve';
import type { Client } from '../client/client';
import { CommandError } from '../client/explain';
import { checkNoOverlap } from '../copy/overlap';
import { bufferOf, isDescriptor, isSink, realLocalPath } from '../copy/local-paths';
import { codeOf, FsError } from '../../base/errors';
import { asName, fromEscapedText, join, type Path, toBuffer } from '../../base/path';
import { isDirectory, OWNER_ALL } from '../../base/files/attributes';
import type { Transfer } from './transfer';

const PARENT_MODE = 0o777;

/** Real paths. A tree's target exists. */
export interface TransferPaths {
  readonly local: Path;
  readonly federal: Path;
  readonly isTree: boolean;
  /** Whether the target is a directory that was there before, and so keeps its own mode and times. */
  readonly isMerge: boolean;
}

export async function pathsOfStageIn(client: Client, { local: source, path }: Transfer): Promise<TransferPaths> {
  const local = realLocalPath(source);
  const stats = statSync(toBuffer(local));
  const isTree = stats.isDirectory();
  if (!isTree && (!stats.isFile() || isDescriptor(fromEscapedText(source) as Path))) {
    throw new CommandError(`Cannot stage in ${source}: it is a stream or a device; save it to a file, and stage that.`);
  }
  const existing = await client.findDirectory(path);
  if (!isTree) {
    const isInto = existing !== undefined || path.endsWith('/');
    const directory = await makeFederalDirectory(client, isInto ? path : dirname(path));
    const federal = join(directory, asName(fromEscapedText(basename(isInto ? source : path))));
    await checkNoOverlap(client, 'put', local, federal);
    return { local, federal, isTree, isMerge: false };
  }
  const federal = existing ?? (await makeFederalDirectory(client, path, stats.mode | OWNER_ALL));
  await checkNoOverlap(client, 'put', local, federal);
  return { local, federal, isTree, isMerge: existing !== undefined };
}

export async function pathsOfStageOut(client: Client, { local: target, path }: Transfer): Promise<TransferPaths> {
  const { path: federal, attributes } = await find(client.fileSystem, fromEscapedText(path), true);
  const isTree = isDirectory(attributes);
  const exists = statSync(bufferOf(target), { throwIfNoEntry: false })?.isDirectory() === true;
  let local;
  if (isTree) {
    local = makeLocalDirectory(target, attributes.mode | OWNER_ALL);
  } else {
    const isInto = exists || target.endsWith('/');
    const name = asName(fromEscapedText(basename(isInto ? path : target)));
    local = join(makeLocalDirectory(isInto ? target : dirname(target)), name);
    if (isSink(local)) throw new CommandError(`Cannot stage out to ${target}: it is a device or a pipe; name a file.`);
  }
  await checkNoOverlap(client, 'get', local, federal);
  return { local, federal, isTree, isMerge: isTree && exists };
}

/** As `mkdir -p`. @returns its real path. */
function makeLocalDirectory(local: string, mode = PARENT_MODE): Path {
  const found = statSync(bufferOf(local), { throwIfNoEntry: false });
  if (found && !found.isDirectory()) throw new FsError('EEXIST', 'a directory cannot replace a file');
  if (!found) {
    const parent = makeLocalDirectory(dirname(local));
    // With `recursive`, it is no failure that another job has just made it.
    mkdirSync(bufferOf(local), { recursive: true, mode: mode & PARENT_MODE });
    syncLocalDirectory(parent);
  }
  return realLocalPath(local);
}

function syncLocalDirectory(path: Path): void {
  let fd;
  try {
    fsyncSync((fd = openSync(toBuffer(path), 'r')));
  } catch (error) {
    if (!['EACCES', 'EINVAL', 'ENOTSUP'].includes(codeOf(error))) throw error;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

async function makeFederalDirectory(client: Client, path: string, mode = PARENT_MODE): Promise<Path> {
  const existing = await client.findDirectory(path);
  if (existing !== undefined) return existing;
  const parent = await makeFederalDirectory(client, dirname(path));
  const made = await client.resolve(path, false);
  await client.fileSystem.make(made, newFileOfCaller('directory', mode));
  await client.fileSystem.syncDirectory(parent);
  return made;
}
