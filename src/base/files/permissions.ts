// The checks that Linux makes of a process's rights to a file. Every part of FedFS that acts for another user than its own
// applies these, and adds only what is peculiar to it.
import { PERMISSION_MASK, SET_GID, SET_UID, STICKY, typeOf } from './attributes';
import type { AccessMode, AttributeChanges, Metadata } from './attributes';
import { FsError } from '../errors';
import type { Bytes } from '../path';

export interface Caller {
  readonly uid: number;
  readonly gid: number;
  readonly groups: readonly number[];
}

/** The extended attribute that holds a file's POSIX ACL. */
export const ACCESS_ACL = 'system.posix_acl_access' as Bytes;

export const MAY_READ = 4;
export const MAY_WRITE = 2;
export const MAY_EXECUTE = 1;

const GROUP_EXECUTE = 0o010;
const RIGHTS_TO_OPEN = { read: MAY_READ, write: MAY_WRITE, 'read-write': MAY_READ | MAY_WRITE };

function isInGroup(caller: Caller, gid: number): boolean {
  return caller.gid === gid || caller.groups.includes(gid);
}

/** Whether the mode bits give `caller` all of `wanted`, a sum of the `MAY_` values. */
export function permits(file: Metadata, caller: Caller, wanted: number): boolean {
  if (caller.uid === 0) {
    return (wanted & MAY_EXECUTE) === 0 || typeOf(file.mode) === 'directory' || (file.mode & 0o111) !== 0;
  }
  const shift = caller.uid === file.uid ? 6 : isInGroup(caller, file.gid) ? 3 : 0;
  return ((file.mode >> shift) & wanted) === wanted;
}

export function mayUseGroup(caller: Caller, gid: number): boolean {
  return caller.uid === 0 || isInGroup(caller, gid);
}

export function hasOwnersRights(file: Metadata, caller: Caller): boolean {
  return caller.uid === 0 || caller.uid === file.uid;
}

export function checkAccess(file: Metadata, caller: Caller, wanted: number): void {
  if (!permits(file, caller, wanted)) throw new FsError('EACCES');
}

export function checkDirectory(directory: Metadata, caller: Caller, wanted: number): void {
  if (typeOf(directory.mode) !== 'directory') throw new FsError('ENOTDIR');
  checkAccess(directory, caller, wanted);
}

export function checkOpen(file: Metadata, caller: Caller, access: AccessMode, truncates = false): void {
  checkAccess(file, caller, RIGHTS_TO_OPEN[access] | (truncates ? MAY_WRITE : 0));
}

/** Whether the sticky bit of `directory` lets user `uid` remove and replace only its own files there. */
export function isStickyFor(directory: Metadata, uid: number): boolean {
  return (directory.mode & STICKY) !== 0 && uid !== 0 && uid !== directory.uid;
}

/** To remove a name from `directory`, or to put another file under it. @param file What has the name now. */
export function checkRemove(directory: Metadata, file: Metadata | undefined, caller: Caller): void {
  checkAccess(directory, caller, MAY_WRITE);
  if (file && file.uid !== caller.uid && isStickyFor(directory, caller.uid)) throw new FsError('EPERM');
}

/** Whether only a file's owner may make these changes. Whoever may write to it may set its times to the present. */
export function needsOwner({ mode, uid, gid, atimeNs, mtimeNs }: AttributeChanges): boolean {
  return (mode ?? uid ?? gid) !== undefined || typeof atimeNs === 'bigint' || typeof mtimeNs === 'bigint';
}

/**
 * Checks a change of owner, mode or times. The right to change the size is that of the open file.
 * @returns the changes to make in their place.
 */
export function checkChanges(file: Metadata, caller: Caller, changes: AttributeChanges): AttributeChanges {
  const { uid = file.uid, gid = file.gid, mode, atimeNs, mtimeNs } = changes;
  if (!hasOwnersRights(file, caller)) {
    if (needsOwner(changes)) throw new FsError('EPERM');
    if ((atimeNs ?? mtimeNs) === 'now') checkAccess(file, caller, MAY_WRITE);
  }
  if ((uid !== file.uid && caller.uid !== 0) || (gid !== file.gid && !mayUseGroup(caller, gid)))
    throw new FsError('EPERM');
  return mode === undefined || mayUseGroup(caller, gid) ? changes : { ...changes, mode: mode & ~SET_GID };
}

/** The mode that a write by anyone but root leaves; `undefined` if it has no set-ID bit to clear. */
export function modeWithoutSetId({ mode }: Metadata): number | undefined {
  const cleared = mode & (mode & GROUP_EXECUTE ? SET_UID | SET_GID : SET_UID);
  return cleared === 0 ? undefined : mode & PERMISSION_MASK & ~cleared;
}
