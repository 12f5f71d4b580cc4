import { orElse, stepwise, wait } from '../../../base/awaitable';
import { type ErrorCode, FsError, hasCode, ignoring } from '../../../base/errors';
import { type Attributes, isDirectory, isSameFile, STICKY } from '../../../base/files/attributes';
import { checkDirectory, checkRemove, MAY_EXECUTE, MAY_WRITE } from '../../../base/files/permissions';
import { join } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import { changing, expecting, type NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import type { OpenFileCache } from '../open-file-cache';
import type { RenameGuard } from '../rename-guard';
import { checkName, type DirOpArgs, isDots, readDirOpArgs, writeWccData } from '../types';
import type { StableStorage } from './stable-storage';

/** The procedures that remove or move a name. */
export function nameProcedures(
  fileSystem: FileSystem,
  handles: HandleCache,
  guard: RenameGuard,
  openFiles: OpenFileCache,
  storage: StableStorage,
) {
  /** A name that the caller may remove or replace, and the file that has it, if any. */
  const findRemovable = stepwise(function* (call: NfsCall, { directory, name }: DirOpArgs, codeForDots: ErrorCode) {
    const parent = yield* wait(guard.resolve(call, directory));
    checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
    if (isDots(name)) throw new FsError(codeForDots);
    const path = join(parent.path, checkName(name));
    const file = yield* wait(orElse(fileSystem.stat(path), ignoring('ENOENT')));
    if (file) checkRemove(parent.attributes, file, call.caller);
    return { parent, path, file };
  });

  function noteRemoved(file: Attributes): void {
    if (file.nlink > 1 && !isDirectory(file)) return;
    openFiles.forget(file);
    handles.noteGone(file);
  }

  async function removeWith(call: NfsCall, named: DirOpArgs, how: 'unlink' | 'rmdir', codeForDots: ErrorCode) {
    const { parent, path, file } = await findRemovable(call, named, codeForDots);
    const isDone = call.actedOn !== undefined && !isSameFile(file, call.actedOn);
    if (isDone) await guard.confirm(call);
    else {
      if (!file) throw new FsError('ENOENT');
      await changing(call, fileSystem[how](path, expecting(parent)), file);
      noteRemoved(file);
    }
    writeWccData(call, await storage.syncNames(parent));
  }

  function remove(call: NfsCall): Promise<void> {
    return removeWith(call, readDirOpArgs(call.input), 'unlink', 'EISDIR');
  }

  function rmdir(call: NfsCall): Promise<void> {
    const named = readDirOpArgs(call.input);
    return removeWith(call, named, 'rmdir', named.name === '.' ? 'EINVAL' : 'EEXIST');
  }

  async function rename(call: NfsCall): Promise<void> {
    const { caller } = call;
    const source = readDirOpArgs(call.input);
    const destination = readDirOpArgs(call.input);

    const from = await findRemovable(call, source, 'EINVAL');
    const to = await findRemovable(call, destination, 'EINVAL');
    const isInOneDirectory = from.parent.path === to.parent.path;
    const isDone = call.actedOn !== undefined && isSameFile(to.file, call.actedOn);
    if (!isDone) {
      if (!from.file) throw new FsError('ENOENT');
      checkDirectory(to.parent.attributes, caller, MAY_WRITE);
      // A directory that gets another parent must be writable, since its `..` changes.
      if (!isInOneDirectory && isDirectory(from.file)) checkDirectory(from.file, caller, MAY_WRITE);
      // In a sticky directory, a file that has taken the name since needs a check of its own.
      const replace = to.file !== undefined || (to.parent.attributes.mode & STICKY) === 0;
      const renaming = fileSystem.rename(from.path, to.path, replace, expecting(from.parent, to.parent));
      await orElse(changing(call, renaming, from.file), (error: unknown) => {
        throw !replace && hasCode(error, 'EEXIST') ? new FsError('EIO', 'a name was taken during a rename') : error;
      });
      // The client has the handle that the old path gave, even if this server has forgotten it.
      handles.handleOf({ path: from.path, attributes: from.file });
      handles.noteAt(from.file, to.path);
      if (to.file && !isSameFile(to.file, from.file)) noteRemoved(to.file);
    }

    const fromSynced = storage.syncNames(from.parent);
    for (const after of await Promise.all([fromSynced, isInOneDirectory ? fromSynced : storage.syncNames(to.parent)])) {
      writeWccData(call, after);
    }
  }

  return { remove, rmdir, rename };
}
