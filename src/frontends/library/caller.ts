import { openSync, readSync } from 'node:fs';
import { type NewFile, PERMISSION_MASK, STICKY, TYPE_BITS } from '../../base/files/attributes';
import type { Caller } from '../../base/files/permissions';

const STATUS_FIELDS = /^Umask:\t(\d+)\n[^]*?^Uid:\t\d+\t(\d+)\t.*\nGid:\t\d+\t(\d+)\t/m;
const status = Buffer.allocUnsafeSlow(512);
/** Stays open for the life of the process; `null` where there is no /proc. */
let statusFd: number | null | undefined;

function openStatus(): number | null {
  try {
    return openSync('/proc/self/status', 'r');
  } catch {
    return null;
  }
}

/**
 * This process's umask and ids, from /proc. `process.umask()` clears the mask in order to read it, and a file that another thread makes in that moment is
 * writable by everyone. So it is the last resort.
 */
function currentCreator(): { umask: number; uid: number; gid: number } {
  if (statusFd === undefined) statusFd = openStatus();
  const length = statusFd === null ? 0 : readSync(statusFd, status, 0, status.length, 0);
  const [, umask, uid, gid] = STATUS_FIELDS.exec(status.toString('latin1', 0, length)) ?? [];
  if (umask !== undefined) return { umask: parseInt(umask, 8), uid: Number(uid), gid: Number(gid) };
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- for the race above; without /proc there is no other way
  return { umask: process.umask(), ...currentCaller() };
}

/** A name that this process asks for with `mode`, under its present umask. */
export function newFileOfCaller(type: 'file' | 'directory' | 'symlink', mode: number): NewFile {
  const { umask, uid, gid } = currentCreator();
  const allowed = type === 'symlink' ? 0o777 : (type === 'file' ? PERMISSION_MASK : STICKY | 0o777) & ~umask;
  return { mode: TYPE_BITS[type] | (mode & allowed), uid, gid };
}

export function currentCaller(): Caller {
  return { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, groups: process.getgroups?.() ?? [] };
}
