import { type Attributes, isSameFile, STICKY, typeOf } from '../../../base/files/attributes';
import { type ErrorCode, FsError, hasCode, ignoring } from '../../../base/errors';
import { join } from '../../../base/path';
import { checkDirectory, checkRemove, MAY_EXECUTE, MAY_WRITE } from '../../../base/files/permissions';
import type { NfsCall } from '../call';
import { changing, confirmPaths, resolvePath } from '../rename-guard';
import { judgeFailure } from './repeated-creates';
import { actualOf, expecting, shownAs } from '../search';
import { attributesIfAny, settle } from './stable-storage';
import {
  checkName,
  isDots,
  type DirOpArgs,
  readHandle,
  readDirOpArgs,
  writeWccData,
  writeOptionalAttributes,
} from '../types';
import { checkMayAdd, findPlace } from './create';

/** A name that the caller may remove or replace, and the file that has it, if any. */
async function findRemovable(call: NfsCall, { directory, name }: DirOpArgs, codeForDots: ErrorCode) {
  const parent = await resolvePath(call, directory);
  checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
  if (isDots(name)) throw new FsError(codeForDots);
  const path = join(parent.path, checkName(name));
  const file = await call.server.fileSystem.stat(path).catch(ignoring('ENOENT'));
  if (file) checkRemove(parent.attributes, file, call.caller);
  return { parent, path, file };
}

function noteRemoved({ server }: NfsCall, file: Attributes): void {
  if (file.nlink > 1 && typeOf(file.mode) !== 'directory') return;
  server.openFiles.forget(file);
  server.handles.noteGone(file);
}

async function removeWith(
  call: NfsCall,
  named: DirOpArgs,
  how: 'unlink' | 'rmdir',
  codeForDots: ErrorCode,
): Promise<void> {
  const { parent, path, file } = await findRemovable(call, named, codeForDots);
  const isDone = call.actedOn !== undefined && !isSameFile(file, call.actedOn);
  if (isDone) await confirmPaths(call);
  else {
    if (!file) throw new FsError('ENOENT');
    await changing(call, call.server.fileSystem[how](path, expecting(parent)), file);
    noteRemoved(call, file);
  }
  writeWccData(call, await settle(call, parent));
}

export function remove(call: NfsCall): Promise<void> {
  return removeWith(call, readDirOpArgs(call.input), 'unlink', 'EISDIR');
}

export function rmdir(call: NfsCall): Promise<void> {
  const named = readDirOpArgs(call.input);
  return removeWith(call, named, 'rmdir', named.name === '.' ? 'EINVAL' : 'EEXIST');
}

export async function rename(call: NfsCall): Promise<void> {
  const { caller, server } = call;
  const source = readDirOpArgs(call.input);
  const destination = readDirOpArgs(call.input);

  const from = await findRemovable(call, source, 'EINVAL');
  const to = await findRemovable(call, destination, 'EINVAL');
  const isInOneDirectory = from.parent.path === to.parent.path;
  const isDone = call.actedOn !== undefined && isSameFile(to.file, call.actedOn);
  if (!isDone) {
    if (!from.file) throw new FsError('ENOENT');
    checkDirectory(to.parent.attributes, caller, MAY_WRITE);
    // Its `..` changes.
    if (!isInOneDirectory && typeOf(from.file.mode) === 'directory') checkDirectory(from.file, caller, MAY_WRITE);
    // In a sticky directory, a file that has taken the name since needs a check of its own.
    const replace = to.file !== undefined || (to.parent.attributes.mode & STICKY) === 0;
    const renaming = server.fileSystem.rename(from.path, to.path, replace, expecting(from.parent, to.parent));
    await changing(call, renaming, from.file).catch((error: unknown) => {
      throw !replace && hasCode(error, 'EEXIST') ? new FsError('EIO', 'a name was taken during a rename') : error;
    });
    // The client has the handle that the old path gave, even if this server has forgotten it.
    server.handles.handleOf({ path: from.path, attributes: from.file });
    server.handles.noteAt(from.file, to.path);
    if (to.file && !isSameFile(to.file, from.file)) noteRemoved(call, to.file);
  }

  const fromSettled = settle(call, from.parent);
  for (const after of await Promise.all([fromSettled, isInOneDirectory ? fromSettled : settle(call, to.parent)])) {
    writeWccData(call, after);
  }
}

export async function link(call: NfsCall): Promise<void> {
  const handle = readHandle(call.input);
  const named = readDirOpArgs(call.input);

  const source = await resolvePath(call, handle);
  const place = await findPlace(call, named);
  await checkMayAdd(call, place);
  const existing = call.actedOn && (await attributesIfAny(call, place.path));
  const file = actualOf(source);
  const linking = () =>
    changing(call, call.server.fileSystem.link(source.path, place.path, expecting(source, place.parent)), file).catch(
      (error: unknown) => judgeFailure(call, place.path, error, (found) => isSameFile(found, file)),
    );
  const attributes = existing && isSameFile(existing, file) ? existing : await linking();
  // The older name is the one that tends to go next.
  call.server.handles.noteAt(attributes, place.path);

  writeOptionalAttributes(call, shownAs(source, attributes));
  writeWccData(call, await settle(call, place.parent));
}
