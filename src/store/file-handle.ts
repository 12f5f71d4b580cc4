import { mountTable } from '../base/host/mount-table';

/** What name_to_handle_at(2) says of a file. */
interface KernelFileHandle {
  readonly type: number;
  /** The handle is the first `length` of these. */
  readonly words: Uint32Array;
  readonly length: number;
}

/** XFS gives this type; so does FUSE, whose handles last only while a file is cached, and Linux where it has none. */
const FILEID_INO64_GEN = 0x81;
const FILEID_INO32_GEN = 1;
const FILEID_BTRFS = 0x4d;
const KNOWN_LAYOUTS = [FILEID_INO32_GEN, FILEID_INO64_GEN, FILEID_BTRFS];
const OVL_FILEID_V1 = 0xf8;
/** An overlay's handle is a header, and then the handle of the file in its layer. */
const OVERLAY_HEADER_WORDS = 6;
const OVERLAY_INNER_TYPE_AT = 7;
const OVERLAY_UUID_WORD = 2;
const ODD_MULTIPLIER = 0x9e3779b1;

const isXfsByDevice = new Map<bigint, boolean>();

/**
 * A handle holds the inode's number and the generation that its file system gave it, in a layout of that file system's own.
 * Two handles that differ in one word never give the same result, so no layout need be known.
 * @returns `undefined` if the handle does not tell the file from others that have had its number.
 */
export function generationIn({ type, words, length }: KernelFileHandle, dev: bigint): number | undefined {
  if (length === 0 || (type === FILEID_INO64_GEN && !isXfs(dev))) return undefined;
  let generation = 0;
  for (let at = 0; at < length; at++) generation = (Math.imul(generation, ODD_MULTIPLIER) + (words[at] ?? 0)) >>> 0;
  return generation;
}

/**
 * An overlay of several file systems, without `xino`, numbers a directory anew whenever the kernel has evicted it. The
 * directory's number in its layer lasts, and together with the UUID of that layer it is no other's.
 */
export function lastingDirectoryNumber({ type, words, length }: KernelFileHandle, ino: bigint): bigint {
  if (type !== OVL_FILEID_V1) return ino;
  const header = words.subarray(0, OVERLAY_HEADER_WORDS);
  const inner = words.subarray(OVERLAY_HEADER_WORDS, length);
  const innerType = Buffer.from(words.buffer, words.byteOffset)[OVERLAY_INNER_TYPE_AT];
  const hasUuid = header.subarray(OVERLAY_UUID_WORD).some((word) => word !== 0);
  if (!hasUuid || !KNOWN_LAYOUTS.includes(innerType ?? 0)) return ino;
  // The generation comes first on tmpfs, and last on the others.
  const number = innerType === FILEID_INO32_GEN && inner.length === 3 ? inner.subarray(1) : inner.subarray(0, -1);
  return [...number, ...header].reduceRight((all, word) => (all << 32n) | BigInt(word), 0n);
}

function isXfs(dev: bigint): boolean {
  let answer = isXfsByDevice.get(dev);
  if (answer === undefined) isXfsByDevice.set(dev, (answer = mountOfDevice(dev)?.type === 'xfs'));
  return answer;
}

/** The first mount of the file system that stat(2) calls `dev`. */
export function mountOfDevice(dev: bigint) {
  const device = `${(dev >> 8n) & 0xfffn}:${(dev & 0xffn) | ((dev >> 12n) & 0xffffff00n)}`;
  return mountTable().find((mount) => mount.device === device);
}
