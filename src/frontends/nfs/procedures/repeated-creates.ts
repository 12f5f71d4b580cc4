// A call that may have run before gets NFS3ERR_IO for EEXIST, since it may have met its own work. Mostly the file shows that
// it has not.
import { type Attributes, type FileType, typeOf } from '../../../base/files/attributes';
import { hasCode } from '../../../base/errors';
import type { Bytes, Path } from '../../../base/path';
import type { NfsCall } from '../call';
import { confirmPaths } from '../rename-guard';
import { attributesIfAny } from './stable-storage';
import { NfsError } from '../status';

type MayBeOwn = (found: Attributes) => boolean | Promise<boolean>;

/** For `catch`. Makes an EEXIST at `path` certain, unless the file there may be the call's own. */
export async function judgeFailure(call: NfsCall, path: Path, error: unknown, mayBeOwn: MayBeOwn): Promise<never> {
  const found =
    (call.mayBeResent || call.mayHaveActed) && hasCode(error, 'EEXIST') && (await attributesIfAny(call, path));
  if (!found || (await mayBeOwn(found))) throw error;
  await confirmPaths(call);
  throw new NfsError('EXIST');
}

/** Tests whether a file is as the call would have left it. Its caller has had no answer, and so has put nothing into it. */
export function isAsMade(
  { server, caller, mayHaveActed }: NfsCall,
  path: Path,
  type: FileType,
  target?: Bytes,
): MayBeOwn {
  return async ({ mode, uid, ctimeNs }) => {
    const isCallers = caller.uid === 0 || caller.uid === uid;
    const isOldEnough = mayHaveActed || ctimeNs < server.startedNs;
    if (typeOf(mode) !== type || !isCallers || !isOldEnough) return false;
    if (type === 'symlink') return (await server.fileSystem.readlink(path)) === target;
    return type !== 'directory' || (await server.fileSystem.list(path, 0)).entries.length === 0;
  };
}
