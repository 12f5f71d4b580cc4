import { asNoAnswer, hasCode } from '../../../base/errors';
import { type Attributes, type FileType, typeOf } from '../../../base/files/attributes';
import { hasOwnersRights } from '../../../base/files/permissions';
import type { Bytes, Path } from '../../../base/path';
import { nsOf } from '../../../base/clock';
import type { FileSystem } from '../../../federal/file-system';
import { mayHaveRunBefore, type NfsCall } from '../call';
import type { RenameGuard } from '../rename-guard';
import { NfsError } from '../status';

type MayBeOwn = (found: Attributes) => boolean | Promise<boolean>;

/**
 * A call that may have run before gets NFS3ERR_IO in place of EEXIST, since it may have met the file that it made itself.
 * Mostly the file shows that it has not, and then the call gets its true answer.
 */
export class RepeatedCreates {
  private readonly startedNs = nsOf(Date.now());

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly guard: RenameGuard,
  ) {}

  /** For `catch`. Makes an EEXIST at `path` final, unless the file there may be the call's own. */
  async explain(call: NfsCall, path: Path, error: unknown, mayBeOwn: MayBeOwn): Promise<never> {
    const isInDoubt = mayHaveRunBefore(call) && hasCode(error, 'EEXIST');
    const found = isInDoubt && (await this.fileSystem.stat(path).catch(asNoAnswer));
    if (!found || (await mayBeOwn(found))) throw error;
    await this.guard.confirm(call);
    throw new NfsError('EXIST');
  }

  /** Whether the file's owner and change time allow that an earlier run made it, here or in the server before this one. */
  mayHaveMade({ caller, mayHaveActed }: NfsCall, file: Attributes): boolean {
    return hasOwnersRights(file, caller) && (mayHaveActed || file.ctimeNs < this.startedNs);
  }

  /** Tests whether a file is as the call would have left it. Its caller has had no answer, and so has put nothing into it. */
  isAsMade(call: NfsCall, path: Path, type: FileType, target?: Bytes): MayBeOwn {
    return async (found) => {
      if (typeOf(found.mode) !== type || !this.mayHaveMade(call, found)) return false;
      if (type === 'symlink') return (await this.fileSystem.readlink(path)) === target;
      return type !== 'directory' || (await this.fileSystem.list(path, 0)).entries.length === 0;
    };
  }
}
