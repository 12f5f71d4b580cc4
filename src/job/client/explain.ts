import { StepError } from '../../frontends/library/errors';
import { describeCode, codeOf, type ErrorCode, FsError } from '../../base/errors';
import { toEscapedText } from '../../base/path';

/** Its message is one sentence with the cause and the remedy. */
export class CommandError extends Error {
  constructor(
    message: string,
    readonly code?: ErrorCode,
  ) {
    super(message);
  }
}

/** What a user can do about each error. */
export type Remedies = Partial<Record<ErrorCode, string>>;

const REMEDIES: Remedies = {
  ENOENT: 'check the path',
  ENOTDIR: 'check that each parent in the path is a directory',
  EISDIR: 'name a file instead',
  EEXIST: 'choose another name, or remove what is there',
  ENOTEMPTY: 'empty it first',
  EACCES: 'check the owner and mode of it and its parents',
  EPERM: 'run this as its owner, or as root',
  EROFS: 'choose a place that can be written',
  ENOSPC: 'free some space, or choose another place',
  EDQUOT: 'free some space, or choose another place',
  ELOOP: 'check its symbolic links',
  ENAMETOOLONG: 'keep names within 255 bytes and paths within 4095',
  EMFILE: 'raise the limit with "ulimit -n"',
  EINVAL: 'check the arguments',
  EIO: 'see "fedfs status"',
};

/** Turns an errno into a sentence, and leaves any other error as it is. @param action Such as `read /a/b`. */
export function explained(action: string, error: unknown, remedies: Remedies = {}): unknown {
  const isErrno = error instanceof FsError || (error instanceof Error && 'errno' in error);
  if (!isErrno) return error;
  const code = codeOf(error);
  const cause = code === 'EISDIR' ? 'it is a directory' : describeCode(code);
  const detail = error instanceof FsError && error.detail !== '' ? `: ${error.detail.replace(/\.$/, '')}` : '';
  const remedy = remedies[code] ?? REMEDIES[code] ?? 'run it again with --log-level debug';
  const place = error instanceof StepError && error.path ? ` at ${toEscapedText(error.path)}` : '';
  return new CommandError(`Cannot ${action}: ${cause}${place} (${code}${detail}); ${remedy}.`, code);
}
