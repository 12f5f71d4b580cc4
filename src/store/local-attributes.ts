import { type Steps, stepwise, wait } from '../base/awaitable';
import { type AttributeChanges, type NewFile, PERMISSION_MASK, SET_GID, typeOf } from '../base/files/attributes';
import { FsError } from '../base/errors';
import type { CallScheduler } from './call-scheduler';
import type { LocalStat } from './store';
import { check, checkPosition, type CallResult, type System, valueOf } from './system';

const GROUP_EXECUTE = 0o010;

/** `fd` must be open for writing. */
export async function truncate(scheduler: CallScheduler, fd: number, size: number): Promise<void> {
  check(await scheduler.forFreeing(await scheduler.small.fstat(fd)).truncate(fd, checkPosition(size)));
}

/** All but the size. The mode follows the owner, because chown(2) clears the set-ID bits. */
export async function changeMetadata(system: System, fd: number, changes: AttributeChanges): Promise<void> {
  const { uid, gid, mode, atimeNs, mtimeNs } = changes;
  if (uid !== undefined || gid !== undefined) check(await system.chown(fd, uid ?? -1, gid ?? -1));
  if (mode !== undefined) check(await system.chmod(fd, mode & PERMISSION_MASK));
  if (atimeNs !== undefined || mtimeNs !== undefined) check(await system.utimes(fd, atimeNs, mtimeNs));
}

/** The mode to make a file with: it must not be set-ID while root still owns it. */
export function initialMode(file: NewFile): number {
  return file.mode & 0o1777;
}

/** Gives the file just made the owner and mode that were asked for, whatever the umask made of them, and describes it. */
export const finishNewFile = stepwise(function* (
  system: System,
  fd: number,
  file: NewFile,
  statParent: () => CallResult<LocalStat>,
): Steps<LocalStat> {
  const made = valueOf(yield* wait(system.fstat(fd)));
  const type = typeOf(file.mode);
  // Another program may have put a file of its choice in that place, which must not be given away.
  if (typeOf(made.mode) !== type || (type !== 'directory' && type !== 'file' && made.nlink > 1)) {
    throw new FsError('EEXIST');
  }

  let mode = file.mode & PERMISSION_MASK;
  if (type === 'directory') mode |= made.mode & SET_GID;
  const needsOwner = (made.uid !== file.uid || made.gid !== file.gid) && process.geteuid?.() === 0;
  if (needsOwner) {
    const inheritsGroup = made.gid !== file.gid && (valueOf(yield* wait(statParent())).mode & SET_GID) !== 0;
    // As in Linux, nobody gets a program that runs as a group merely by making it in that group's directory.
    if (inheritsGroup && file.uid !== 0 && type !== 'directory' && mode & GROUP_EXECUTE) mode &= ~SET_GID;
    check(yield* wait(system.chown(fd, file.uid, inheritsGroup ? -1 : file.gid)));
  }
  const needsMode = type !== 'symlink' && mode !== (made.mode & PERMISSION_MASK);
  if (needsMode) check(yield* wait(system.chmod(fd, mode)));
  return needsOwner || needsMode ? valueOf(yield* wait(system.fstat(fd))) : made;
});
