import { type Metadata, STICKY, typeOf } from './attributes';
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

export function isInGroup(caller: Caller, gid: number): boolean {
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

/** Whether a sticky `directory` lets `caller` remove or replace `file`. */
export function stickyBitPermits(directory: Metadata, file: Metadata, caller: Caller): boolean {
  return (directory.mode & STICKY) === 0 || [0, directory.uid, file.uid].includes(caller.uid);
}
