import fs, { type BigIntStats, type Dirent, type StatsFs } from 'node:fs';
import { promisify } from 'node:util';
import type { FileType } from '../base/files/attributes';
import { codeOf } from '../base/errors';
import { type Bytes, type Name, toBuffer } from '../base/path';
import {
  type Errno,
  errno,
  generationByBirth,
  type CallMode,
  type NewTime,
  O_PATH,
  type Relative,
  type System,
  type SystemStat,
} from './system';

const { O_DIRECTORY, O_NOFOLLOW } = fs.constants;
const BIGINT = { bigint: true };

/** Names the very file that `fd` holds, whatever has become of its path. */
export function procPath(fd: number): string {
  return `/proc/self/fd/${fd}`;
}

function nameIn(directory: number, name: string): Buffer {
  return Buffer.from(`${procPath(directory)}/${name}`, 'latin1');
}

/** The back end that needs no addon. Times are set to the microsecond. */
export function portableSystem(callMode: CallMode): System {
  const call = nodeCaller(callMode);
  const unsupported = () => errno('ENOTSUP');

  /** Opens each parent in turn, and gives `use` a name for the last part that leads through no other directory. */
  async function at<T>(root: number, path: Relative, use: (name: Buffer) => Promise<T>): Promise<T | Errno> {
    const slash = path.lastIndexOf('/');
    let parent = root;
    for (const part of slash < 0 ? [] : path.slice(0, slash).split('/')) {
      const next = await call('open', nameIn(parent, part), O_PATH | O_DIRECTORY | O_NOFOLLOW);
      if (parent !== root) await call('close', parent);
      if (next < 0) return next;
      parent = next;
    }
    const result = await use(nameIn(parent, path.slice(slash + 1)));
    if (parent !== root) await call('close', parent);
    return result;
  }

  const atBoth = (name: 'link' | 'rename', root: number, from: Relative, to: Relative) =>
    at(root, from, (source) => at(root, to, (target) => call(name, source, target)));
  const fstat = async (fd: number) => toLocalStat(await call<BigIntStats>('fstat', fd, BIGINT));

  return {
    open: (root, path, flags, mode) => at(root, path, (name) => call('open', name, flags | O_NOFOLLOW, mode)),
    lstat: async (root, path) => toLocalStat(await at(root, path, (name) => call<BigIntStats>('lstat', name, BIGINT))),
    mkdir: (root, path, mode) => at(root, path, (name) => call('mkdir', name, mode)),
    mknod: unsupported,
    symlink: (root, path, target) => at(root, path, (name) => call('symlink', toBuffer(target), name)),
    readlink: (root, path) => at(root, path, (name) => call<Bytes>('readlink', name, 'latin1')),
    link: (root, from, to) => atBoth('link', root, from, to),
    rename: (root, from, to, replace) => (replace ? atBoth('rename', root, from, to) : unsupported()),
    unlink: (root, path) => at(root, path, (name) => call('unlink', name)),
    rmdir: (root, path) => at(root, path, (name) => call('rmdir', name)),

    reopen: (fd, flags) => call('open', procPath(fd), flags),
    close: (fd) => call('close', fd),
    fstat,
    chown: (fd, uid, gid) => call('chown', procPath(fd), uid, gid),
    chmod: (fd, mode) => call('chmod', procPath(fd), mode),
    async utimes(fd, atimeNs, mtimeNs) {
      const old = await fstat(fd);
      if (typeof old === 'number') return old;
      return call('utimes', procPath(fd), toSeconds(atimeNs ?? old.atimeNs), toSeconds(mtimeNs ?? old.mtimeNs));
    },
    getXattr: unsupported,
    listXattrs: unsupported,
    setXattr: unsupported,
    removeXattr: unsupported,
    async space(fd) {
      const disk = await call<StatsFs>('statfs', procPath(fd));
      if (typeof disk === 'number') return disk;
      return {
        bytesTotal: disk.blocks * disk.bsize,
        bytesFree: disk.bfree * disk.bsize,
        bytesAvailable: disk.bavail * disk.bsize,
        filesTotal: disk.files,
        filesFree: disk.ffree,
      };
    },

    read: (fd, buffer, offset) => call('read', fd, buffer, 0, buffer.length, offset),
    readCached: unsupported,
    write: (fd, data, offset) => call('write', fd, data, 0, data.length, offset),
    willRead: unsupported,
    append: unsupported,
    truncate: (fd, size) => call('ftruncate', fd, size),
    sync: (fd, dataOnly) => call(dataOnly ? 'fdatasync' : 'fsync', fd),
    allocate: unsupported,
    copyRange: unsupported,
    seek: unsupported,
    isShared: unsupported,
    hasWriter: unsupported,
    takeLease: unsupported,
    endLease: unsupported,
    isLeaseIntact: unsupported,
    duplicate: unsupported,
    duplicateOnto: unsupported,
    flock: unsupported,
    lockRange: unsupported,
    findLock: unsupported,
    openInotify: unsupported,
    addWatch: unsupported,
    removeWatch: unsupported,
    readEvents: unsupported,
    hasPriorityEvent: unsupported,
    async readDirectory(fd) {
      const entries = await call<Dirent[]>('readdir', procPath(fd), { encoding: 'latin1', withFileTypes: true });
      if (typeof entries !== 'number') {
        return { names: entries.map(({ name }) => name as Name), types: entries.map(typeOfEntry), isLast: true };
      }
      // Node examines each entry of unknown type, and gives up on all if one has gone meanwhile.
      const names = await call<Name[]>('readdir', procPath(fd), 'latin1');
      return typeof names === 'number' ? names : { names, types: names.map(() => undefined), isLast: true };
    },
  };
}

/** Calls a function of `node:fs`, in the form that suits `callMode`. */
function nodeCaller(callMode: CallMode) {
  const functions = fs as unknown as Record<string, (...args: unknown[]) => unknown>;
  const start = callMode.timed((name: string, args: unknown[]) => {
    if (!callMode.isOffLoop) return functions[`${name}Sync`]?.(...args);
    return promisify((done: (error: unknown, result: unknown) => void) => functions[name]?.(...args, done))();
  });
  return async <T = number>(name: keyof typeof fs, ...args: unknown[]): Promise<T | Errno> => {
    try {
      return ((await start(name, args)) ?? 0) as T;
    } catch (error) {
      return errno(codeOf(error));
    }
  };
}

function toLocalStat(stats: BigIntStats | Errno): SystemStat | Errno {
  if (typeof stats === 'number') return stats;
  return {
    mode: Number(stats.mode),
    nlink: Number(stats.nlink),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    rdev: Number(stats.rdev),
    size: Number(stats.size),
    blocks: Number(stats.blocks),
    dev: stats.dev,
    ino: stats.ino,
    generation: generationByBirth(stats.birthtimeNs),
    hasHandle: false,
    atimeNs: stats.atimeNs,
    mtimeNs: stats.mtimeNs,
    ctimeNs: stats.ctimeNs,
    birthtimeNs: stats.birthtimeNs,
  };
}

/** As text, since Node takes a negative number to mean now. The half keeps rounding from losing a microsecond. */
function toSeconds(timeNs: NonNullable<NewTime>): string {
  const timeUs = timeNs === 'now' ? Date.now() * 1000 : Number(timeNs / 1000n);
  return String((timeUs + Math.sign(timeUs) / 2) / 1e6);
}

function typeOfEntry(entry: Dirent): FileType | undefined {
  if (entry.isFile()) return 'file';
  return entry.isDirectory() ? 'directory' : undefined;
}
