import { andThen, type Awaitable, orElse, runSteps, type Steps, trying, wait } from '../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../base/errors';
import { type Attributes, isSameFile, typeOf } from '../../base/files/attributes';
import type { Bytes } from '../../base/path';
import type { FileSystem } from '../../federal/file-system';
import { actualOf, type LocatedFile, movedError, type NfsCall, type Procedure } from './call';
import type { HandleCache } from './handle-cache';

/** A call finds its files by their handles and then uses their paths. This notices if a rename has come in between. */
export class RenameGuard {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly handles: HandleCache,
  ) {}

  /** The file of a handle, for a call that goes on to use its path. */
  resolve(call: NfsCall, handle: Bytes): Awaitable<LocatedFile> {
    return andThen(this.handles.resolve(handle), (found) => {
      call.located.push(found);
      return found;
    });
  }

  /**
   * Call after reading by path, before anything is made of what was read.
   * @param isStrict Whether a file that has left its path and come back counts as moved.
   */
  confirm({ located }: NfsCall, isStrict = true): Awaitable<void> {
    return runSteps(this.checkInPlace(located, isStrict));
  }

  /** Runs `procedure`. If it fails at a path that its file has left, the failure becomes EIO, so that it is run again. */
  run(procedure: Procedure, call: NfsCall): Awaitable<void> {
    call.located.length = 0;
    const running = trying(() => procedure(call));
    return orElse(running, async (error) => {
      if (hasCode(error, 'EIDRM')) throw movedError();
      // A rename that fails with another code may itself have renewed the `pathVersion` of all beneath its two names.
      const isStrict = hasCode(error, 'ENOENT', 'ENOTDIR', 'EACCES', 'EPERM');
      if (error instanceof FsError && !hasCode(error, 'EIO', 'EAGAIN')) await this.confirm(call, isStrict);
      throw error;
    });
  }

  private *checkInPlace(files: readonly LocatedFile[], isStrict: boolean): Steps<void> {
    for (const file of files) {
      const now = yield* wait(orElse(this.fileSystem.stat(file.path), ignoring('ENOENT', 'ENOTDIR')));
      if (!now || !isSameFile(now, actualOf(file)) || (isStrict && mayHaveLeft(file.attributes, now)))
        throw movedError();
    }
  }
}

/** A symbolic link's `version` follows its change time, which moves whenever it gains or loses a name. */
function mayHaveLeft(before: Attributes, now: Attributes): boolean {
  return typeOf(now.mode) === 'symlink' ? now.version !== before.version : now.pathVersion !== before.pathVersion;
}
