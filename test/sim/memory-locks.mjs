// flock(2), open file description locks and leases on the inodes of a `MemoryDisk`.
import { excludes, withLock } from '#dist/base/files/held-locks.js';
import { fail } from './memory-disk.mjs';

const FORBIDDEN_TYPE = { read: 'exclusive', write: 'shared' };
const locksByInode = new WeakMap();
const leasesByInode = new WeakMap();

export const isLeased = (inode) => leasesByInode.has(inode);

/** Runs `open` at once, or else when the file's lease has ended, as open(2) does. */
export function afterLease(inode, open) {
  const lease = leasesByInode.get(inode);
  if (!lease) return open();
  queueMicrotask(lease.onWanted);
  return lease.ended.then(() => afterLease(inode, open));
}

/** An open file description. Its locks end with its last descriptor. */
export class Description {
  #descriptors = 0;

  constructor(inode, access) {
    Object.assign(this, { inode, access });
  }

  get #locks() {
    return locksByInode.get(this.inode) ?? [];
  }

  /** Counts a descriptor. @returns what to call when that is closed. */
  retain() {
    this.#descriptors++;
    return () => {
      if (--this.#descriptors > 0) return;
      locksByInode.set(
        this.inode,
        this.#locks.filter(({ owner }) => owner !== this),
      );
    };
  }

  /** @returns what ends the lease, or `undefined` if the file is open otherwise too. */
  lease(onWanted) {
    const { inode } = this;
    if (inode.opens > this.#descriptors || leasesByInode.has(inode)) return undefined;
    let end;
    leasesByInode.set(inode, { onWanted, ended: new Promise((resolve) => (end = resolve)) });
    return () => leasesByInode.delete(inode) && end();
  }

  findLock(family, lock) {
    const found = this.#locks.find((other) => other.owner !== this && other.family === family && excludes(other, lock));
    return found && { type: found.type, start: found.start, end: found.end };
  }

  lock(family, { type, start, end }) {
    if (family === 'range' && type === FORBIDDEN_TYPE[this.access]) fail('EBADF');
    const lock = family === 'range' ? { type, start, end } : { type, start: 0, end: Infinity };
    // flock(2) gives up the old lock before it tries the new one.
    if (family === 'whole') this.#set(family, { ...lock, type: 'none' });
    if (this.findLock(family, lock)) fail('EAGAIN');
    this.#set(family, lock);
  }

  #set(family, lock) {
    const isOwn = (other) => other.owner === this && other.family === family;
    locksByInode.set(this.inode, withLock(this.#locks, { ...lock, family, owner: this }, isOwn));
  }
}
