import {
  type AttributeChanges,
  type Metadata,
  PERMISSION_MASK,
  SET_GID,
  SET_UID,
  typeOf,
} from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import {
  type Caller,
  isInGroup,
  MAY_EXECUTE,
  MAY_READ,
  MAY_WRITE,
  permits,
  stickyBitPermits,
} from '../../base/files/permissions';

// What the kernel would check if the caller were a local process, with the exceptions of RFC 1813, section 4.4.

const GROUP_EXECUTE = 0o010;

function owns(caller: Caller, file: Pick<Metadata, 'uid'>): boolean {
  return caller.uid === 0 || caller.uid === file.uid;
}

export function mayUseGroup(caller: Caller, gid: number): boolean {
  return caller.uid === 0 || isInGroup(caller, gid);
}

export function checkDirectory(directory: Metadata, caller: Caller, wanted: number): void {
  if (typeOf(directory.mode) !== 'directory') throw new FsError('ENOTDIR');
  if (!permits(directory, caller, wanted)) throw new FsError('EACCES');
}

export function checkRegular(file: Metadata): void {
  const type = typeOf(file.mode);
  if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : 'EINVAL');
}

/** A client reads a program in order to run it, and an owner may have opened the file before changing its mode. */
export function checkRead(file: Metadata, caller: Caller): void {
  checkRegular(file);
  if (owns(caller, file) || permits(file, caller, MAY_READ) || permits(file, caller, MAY_EXECUTE)) return;
  throw new FsError('EACCES');
}

export function checkWrite(file: Metadata, caller: Caller): void {
  checkRegular(file);
  if (!owns(caller, file) && !permits(file, caller, MAY_WRITE)) throw new FsError('EACCES');
}

export function checkRemove(directory: Metadata, file: Metadata, caller: Caller): void {
  checkDirectory(directory, caller, MAY_WRITE | MAY_EXECUTE);
  if (!stickyBitPermits(directory, file, caller)) throw new FsError('EPERM');
}

/** The mode without the set-ID bits that a write by `caller` clears; `undefined` if there are none. */
export function modeAfterWrite({ mode }: Metadata, caller: Caller): number | undefined {
  const cleared = caller.uid === 0 ? 0 : mode & (SET_UID | (mode & GROUP_EXECUTE ? SET_GID : 0));
  return cleared === 0 ? undefined : mode & PERMISSION_MASK & ~cleared;
}

/** @returns the changes to make in their place. @throws EPERM, EACCES, EISDIR, EINVAL, EFBIG */
export function checkChanges(file: Metadata, caller: Caller, changes: AttributeChanges): AttributeChanges {
  const { size, uid, gid, atimeNs, mtimeNs } = changes;
  // Linux has no mode for a symbolic link.
  let mode = typeOf(file.mode) === 'symlink' ? undefined : changes.mode;

  if (size !== undefined) checkWrite(file, caller);
  if (size !== undefined && !Number.isSafeInteger(size)) throw new FsError('EFBIG');
  if (!owns(caller, file)) {
    const isForOwner = [mode, uid, gid].some((change) => change !== undefined);
    if (isForOwner || typeof atimeNs === 'bigint' || typeof mtimeNs === 'bigint') throw new FsError('EPERM');
    if ((atimeNs ?? mtimeNs) === 'now' && !permits(file, caller, MAY_WRITE)) throw new FsError('EACCES');
  }
  if (uid !== undefined && uid !== file.uid && caller.uid !== 0) throw new FsError('EPERM');
  if (gid !== undefined && gid !== file.gid && !mayUseGroup(caller, gid)) throw new FsError('EPERM');

  if (mode !== undefined && !mayUseGroup(caller, gid ?? file.gid)) mode &= ~SET_GID;
  if (size !== undefined) mode ??= modeAfterWrite(file, caller);
  return { size, uid, gid, mode, atimeNs, mtimeNs };
}
