// A call finds its files by their handles and then uses their paths, which a rename can give to others in between.
import { type Attributes, type Identity, isSameFile, typeOf } from '../../base/files/attributes';
import { FsError, hasCode, ignoring } from '../../base/errors';
import type { Bytes } from '../../base/path';
import type { NfsCall, Procedure } from './call';
import { actualOf, type LocatedFile, movedError } from './search';

/** The file of a handle, for a call that goes on to use its path. */
export async function resolvePath(call: NfsCall, handle: Bytes): Promise<LocatedFile> {
  const found = await call.server.handles.resolve(handle);
  call.located.push(found);
  return found;
}

/**
 * Call after reading by path, before anything is made of what was read.
 * @param isStrict Whether a file that has left its path and come back counts as moved.
 */
export async function confirmPaths({ located, server }: NfsCall, isStrict = true): Promise<void> {
  for (const file of located) {
    const now = await server.fileSystem.stat(file.path).catch(ignoring('ENOENT', 'ENOTDIR'));
    if (!now || !isSameFile(now, actualOf(file)) || (isStrict && mayHaveLeft(file.attributes, now))) throw movedError();
  }
}

/** A symbolic link's `version` follows its change time, which moves whenever it gains or loses a name. */
function mayHaveLeft(before: Attributes, now: Attributes): boolean {
  return typeOf(now.mode) === 'symlink' ? now.version !== before.version : now.pathVersion !== before.pathVersion;
}

/**
 * Runs a change of names, which the file system refuses unless its paths lead where they did.
 * @param file What it removes, moves or links.
 */
export async function changing<Result>(call: NfsCall, change: Promise<Result>, file?: Identity): Promise<Result> {
  try {
    const result = await change;
    call.mayHaveActed = true;
    return result;
  } catch (error) {
    if (hasCode(error, 'EIO')) [call.mayHaveActed, call.actedOn] = [true, file];
    throw error;
  }
}

/** A failure at a path that the file has left is no answer: it gives EIO, and so another run. */
export async function runMindingMoves(procedure: Procedure, call: NfsCall): Promise<void> {
  call.located.length = 0;
  try {
    await procedure(call);
  } catch (error) {
    if (hasCode(error, 'EIDRM')) throw movedError();
    // A rename that fails with another code may itself have renewed the `pathVersion` of all beneath its two names.
    const isStrict = hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES', 'EPERM');
    if (error instanceof FsError && !hasCode(error, 'EIO', 'EAGAIN')) await confirmPaths(call, isStrict);
    throw error;
  }
}
