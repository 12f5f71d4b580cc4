// The `Store` contract on a `MemoryDisk`.
import { andThen, lastly, trying } from '#dist/base/awaitable.js';
import { MAX_IO_BYTES, PERMISSION_MASK } from '#dist/base/files/attributes.js';
import { fail } from './memory-disk.mjs';
import { afterLease, Description, isLeased } from './memory-locks.mjs';
import { memoryWatcher } from './memory-watcher.mjs';

const MAX_FILES = 1 << 20;
const OPEN_ERRORS = { symlink: 'ELOOP', directory: 'EISDIR' };

/** The calls that give an `Awaitable`. A directory's `read` does not. */
const OF_STORE = new Set(['lstat', 'open', 'create', 'make', 'rename', 'unlink', 'rmdir']);
const OF_FILE = new Set(['stat', 'read', 'write', 'seek']);

const checkPosition = (bytes) => (Number.isSafeInteger(bytes) && bytes >= 0 ? bytes : fail('EINVAL'));

/** Turns synchronous methods into calls that may wait before and after they act, and adds a `close` that awaits them. */
function asCalls(methods, pause, release, awaitables) {
  const underWay = new Set();
  let closed;
  const perform = (method, args) =>
    andThen(pause(), () =>
      lastly(
        trying(() => method(...args)),
        pause,
      ),
    );
  const call = (method, args) => {
    if (closed) fail('EBADF');
    const result = perform(method, args);
    if (!(result instanceof Promise)) return result;
    underWay.add(result);
    return result.finally(() => underWay.delete(result));
  };
  const asCall = (name, method) =>
    awaitables?.has(name) ? (...args) => trying(() => call(method, args)) : async (...args) => call(method, args);
  const calls = Object.fromEntries(Object.entries(methods).map(([name, method]) => [name, asCall(name, method)]));
  const close = () => andThen(underWay.size > 0 && Promise.allSettled(underWay), () => perform(release, []));
  return { ...calls, close: () => (closed ??= { result: close() }).result };
}

/**
 * One process's use of `disk`. Beyond `Store` it has `openCount`, and `abandon()` to close all as the process's death does.
 * @param {() => Promise<void> | undefined} [pause] Awaited before and after each call takes effect. If it gives no
 * promise either time, the call is answered at once, as one that runs inline is.
 */
export function openMemoryStore(disk, pause = () => undefined) {
  const releases = new Set();
  const openForLocks = new Map();
  const watcher = memoryWatcher(disk);
  const descriptions = new WeakMap();
  let isAbandoned = false;
  /** A process that dies while it waits opens nothing. */
  const opening = (inode, open) => {
    const wasAbandoned = isAbandoned;
    return afterLease(inode, () => (isAbandoned === wasAbandoned ? open() : new Promise(() => undefined)));
  };

  function hold(inode, methods, awaitables, onRelease) {
    inode.opens++;
    const release = () => {
      if (!releases.delete(release)) return;
      inode.opens--;
      onRelease?.();
      disk.freeIfUnused(inode);
    };
    releases.add(release);
    return { fd: undefined, ...asCalls(methods, pause, release, awaitables) };
  }

  function openFile(inode, access, description = new Description(inode, access)) {
    if (inode.type !== 'file') fail(OPEN_ERRORS[inode.type] ?? 'ENXIO');
    const writers = access === 'read' ? 0 : 1;
    inode.writers += writers;
    inode.tell('open');
    const writable = (code) => (access === 'read' ? fail(code) : inode);
    let release = description.retain();
    let endLease;
    const methods = {
      stat: () => inode.stat(),
      reopen: (wanted) => opening(inode, () => openFile(inode, wanted)),
      read: (buffer, offset) => (access === 'write' ? fail('EBADF') : inode.read(buffer, checkPosition(offset))),
      write: (data, offset) => writable('EBADF').write(data, offset === 'end' ? inode.size : checkPosition(offset)),
      setAttributes: (changes) => setAttributes(changes.size === undefined ? inode : writable('EINVAL'), changes),
      sync: () => undefined,
      allocate: (offset, length, mode) => writable('EBADF').allocate(checkPosition(offset), length, mode),
      seek: (offset, target) => inode.seek(checkPosition(offset), target),
      duplicate: () => openFile(inode, access, description),
      reopenToWrite: () => (isLeased(inode) ? fail('EAGAIN') : openFile(inode, 'read-write')),
      redirectTo(other) {
        const releaseOld = release;
        description = descriptions.get(other)();
        release = description.retain();
        releaseOld();
      },
      lease: (onWanted) => (endLease = description.lease(onWanted)) !== undefined,
      lock: (family, lock) => description.lock(family, lock),
      findLock: (lock) => description.findLock('range', lock),
    };
    const file = hold(inode, methods, OF_FILE, () => {
      inode.writers -= writers;
      endLease?.();
      release();
    });
    descriptions.set(file, () => description);
    file.copyFrom = async (source, offset, length) => {
      const buffer = Buffer.alloc(Math.min(length, MAX_IO_BYTES));
      const count = await source.read(buffer, offset);
      if (count > 0) await file.write(buffer.subarray(0, count), offset);
      return count;
    };
    return file;
  }

  /** Like getdents(2) it reads ahead, so it gives names that have gone since. */
  function openDirectory(inode) {
    let unread;
    return hold(inode, {
      read(count) {
        const entries = (unread ??= [...inode.entries]).splice(0, count);
        return { names: entries.map(([name]) => name), types: entries.map(([, { type }]) => type) };
      },
    });
  }

  function setAttributes(inode, changes) {
    checkPosition(changes.size ?? 0);
    inode.setAttributes(changes);
  }

  function changeXattrs(path, change) {
    const inode = disk.get(path);
    if (inode.type !== 'file' && inode.type !== 'directory') fail('EPERM');
    change(inode.xattrs);
    inode.changed();
  }

  const methods = {
    lstat: (path) => disk.find(path)?.stat(),
    open(path, access, isForLocks) {
      const inode = disk.get(path);
      return opening(inode, () => {
        const file = openFile(inode, access);
        if (!isForLocks) return file;
        openForLocks.set(inode, file);
        return { ...file, close: () => (openForLocks.get(inode) === file && openForLocks.delete(inode), file.close()) };
      });
    },
    create: (path, file, access) => openFile(disk.make(path, { ...file, mode: file.mode & PERMISSION_MASK }), access),
    make: (path, file) => disk.make(path, file).stat(),
    readlink: (path) => disk.get(path).target ?? fail('EINVAL'),
    link: (from, to) => disk.link(from, to),
    rename: (from, to, replace) => disk.rename(from, to, replace),
    unlink: (path) => disk.remove(path, false),
    rmdir: (path) => disk.remove(path, true),
    setAttributes(path, changes) {
      const inode = disk.get(path);
      return changes.size === undefined
        ? setAttributes(inode, changes)
        : opening(inode, () => setAttributes(inode, changes));
    },
    openDirectory: (path) => openDirectory(disk.directory(path)),
    syncDirectory: (path) => void disk.directory(path),
    getXattr: (path, key) => Buffer.from(disk.get(path).xattrs.get(key) ?? fail('ENODATA')),
    listXattrs: (path) => [...disk.get(path).xattrs.keys()],
    setXattr: (path, key, value, mode) =>
      changeXattrs(path, (xattrs) => {
        if (mode === (xattrs.has(key) ? 'create' : 'replace')) fail(mode === 'create' ? 'EEXIST' : 'ENODATA');
        xattrs.set(key, Buffer.from(value));
      }),
    removeXattr: (path, key) => changeXattrs(path, (xattrs) => xattrs.delete(key) || fail('ENODATA')),
    isInUse(path) {
      const inode = disk.get(path);
      return opening(inode, () => inode.opens > Number(openForLocks.has(inode)));
    },
    hasOtherNode: () => false,
    space() {
      const bytesFree = disk.capacityBytes - disk.bytesUsed;
      const files = { filesTotal: MAX_FILES, filesFree: MAX_FILES - disk.inodeCount };
      return { bytesTotal: disk.capacityBytes, bytesFree, bytesAvailable: bytesFree, ...files };
    },
  };
  const { inspect, ...calls } = asCalls({ ...methods, inspect: watcher.inspect }, pause, watcher.close, OF_STORE);
  return {
    ...calls,
    watcher: { ...watcher, inspect },
    diskId: disk.id,
    get openCount() {
      return releases.size;
    },
    abandon() {
      isAbandoned = true;
      watcher.close();
      releases.forEach((release) => release());
    },
  };
}
