// Node's own classes, filled from the federation's attributes, so that `instanceof` and every method work.
import { type BigIntStats, constants, Dirent, Stats, type StatsFsBase, statSync } from 'node:fs';
import type { Attributes, FileType, Space } from '../../base/files/attributes';
import { NS_PER_SECOND, NS_PER_MS } from '../../base/clock';

/** The tree's `dev`, and its `type` in `statfs`. */
const FEDFS_MAGIC = 0xfedf5;
const BLOCK_BYTES = 4096;

function wantsBigInt(options: unknown): boolean {
  return (options as { bigint?: unknown } | null | undefined)?.bigint === true;
}

/** Converts the seconds and their fraction separately, and so rounds as Node does. */
function toMs(ns: bigint): number {
  return Number(ns / NS_PER_SECOND) * 1000 + Number(ns % NS_PER_SECOND) / 1e6;
}

function numberStats(attributes: Attributes): Stats {
  const stats = Object.create(Stats.prototype) as Stats;
  stats.dev = FEDFS_MAGIC;
  stats.mode = attributes.mode;
  stats.nlink = attributes.nlink;
  stats.uid = attributes.uid;
  stats.gid = attributes.gid;
  stats.rdev = attributes.rdev;
  stats.blksize = BLOCK_BYTES;
  stats.ino = attributes.ino;
  stats.size = attributes.size;
  stats.blocks = attributes.blocks;
  stats.atimeMs = toMs(attributes.atimeNs);
  stats.mtimeMs = toMs(attributes.mtimeNs);
  stats.ctimeMs = toMs(attributes.ctimeNs);
  stats.birthtimeMs = toMs(attributes.birthtimeNs);
  stats.atime = new Date(Math.round(stats.atimeMs));
  stats.mtime = new Date(Math.round(stats.mtimeMs));
  stats.ctime = new Date(Math.round(stats.ctimeMs));
  stats.birthtime = new Date(Math.round(stats.birthtimeMs));
  return stats;
}

let bigIntPrototype: object | undefined;

function bigIntStats(attributes: Attributes): BigIntStats {
  // Node does not export this class.
  bigIntPrototype ??= Object.getPrototypeOf(statSync('/', { bigint: true })) as object;
  const stats = Object.create(bigIntPrototype) as BigIntStats;
  stats.dev = BigInt(FEDFS_MAGIC);
  stats.blksize = BigInt(BLOCK_BYTES);
  for (const key of ['mode', 'nlink', 'uid', 'gid', 'rdev', 'ino', 'size', 'blocks'] as const) {
    stats[key] = BigInt(attributes[key]);
  }
  for (const time of ['atime', 'mtime', 'ctime', 'birthtime'] as const) {
    stats[`${time}Ns`] = attributes[`${time}Ns`];
    stats[`${time}Ms`] = attributes[`${time}Ns`] / NS_PER_MS;
    stats[time] = new Date(Number(stats[`${time}Ms`]));
  }
  return stats;
}

export function toStats(attributes: Attributes, options: unknown): Stats | BigIntStats {
  return wantsBigInt(options) ? bigIntStats(attributes) : numberStats(attributes);
}

export function toStatFs(space: Space, options: unknown): StatsFsBase<number | bigint> {
  const count = wantsBigInt(options) ? BigInt : Number;
  const blocks = (bytes: number) => count(Math.floor(bytes / BLOCK_BYTES));
  return {
    type: count(FEDFS_MAGIC),
    bsize: count(BLOCK_BYTES),
    blocks: blocks(space.bytesTotal),
    bfree: blocks(space.bytesFree),
    bavail: blocks(space.bytesAvailable),
    files: count(space.filesTotal),
    ffree: count(space.filesFree),
  };
}

const DIRENT_TYPES = {
  file: 'UV_DIRENT_FILE',
  directory: 'UV_DIRENT_DIR',
  symlink: 'UV_DIRENT_LINK',
  fifo: 'UV_DIRENT_FIFO',
  socket: 'UV_DIRENT_SOCKET',
  block: 'UV_DIRENT_BLOCK',
  character: 'UV_DIRENT_CHAR',
} as const;

// Node's type declarations leave out these constants and this constructor's arguments.
const direntConstants = constants as unknown as Record<(typeof DIRENT_TYPES)[FileType], number>;
const NodeDirent = Dirent as new (name: string | Buffer, type: number, parentPath: string | Buffer) => Dirent;

export function toDirent(name: string | Buffer, type: FileType, parentPath: string | Buffer): Dirent {
  return new NodeDirent(name, direntConstants[DIRENT_TYPES[type]], parentPath);
}
