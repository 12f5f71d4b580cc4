// Where NFS departs from the kernel's permission checks, as RFC 1813 has it in section 4.4. A server never sees an open.
import { FsError } from '../../../base/errors';
import { type AttributeChanges, type Metadata, typeOf } from '../../../base/files/attributes';
import {
  type Caller,
  checkAccess,
  checkChanges,
  hasOwnersRights,
  MAY_EXECUTE,
  MAY_READ,
  MAY_WRITE,
  modeWithoutSetId,
  permits,
} from '../../../base/files/permissions';

export function checkRegular(file: Metadata): void {
  const type = typeOf(file.mode);
  if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : 'EINVAL');
}

/** A client reads a program in order to run it, and an owner may have opened the file before changing its mode. */
export function checkRead(file: Metadata, caller: Caller): void {
  checkRegular(file);
  if (!hasOwnersRights(file, caller) && !permits(file, caller, MAY_EXECUTE)) checkAccess(file, caller, MAY_READ);
}

export function checkWrite(file: Metadata, caller: Caller): void {
  checkRegular(file);
  if (!hasOwnersRights(file, caller)) checkAccess(file, caller, MAY_WRITE);
}

/** @returns the changes to make in their place. @throws EPERM, EACCES, EISDIR, EINVAL, EFBIG */
export function checkSetattr(file: Metadata, caller: Caller, asked: AttributeChanges): AttributeChanges {
  // Linux has no mode for a symbolic link.
  if (asked.size === undefined)
    return checkChanges(file, caller, typeOf(file.mode) === 'symlink' ? { ...asked, mode: undefined } : asked);
  checkWrite(file, caller);
  if (!Number.isSafeInteger(asked.size)) throw new FsError('EFBIG');
  const changes = checkChanges(file, caller, asked);
  return caller.uid === 0 ? changes : { ...changes, mode: changes.mode ?? modeWithoutSetId(file) };
}
