// This folder has what every other folder needs, and knows nothing of a federation's protocol: paths (this file),
// errors, the clock, locks, batching and walks of trees. Names are bytes, as they are on Linux, and become text only to
// be shown.
import { FsError } from './errors';

/** Bytes held in a string, one to a character (latin1), so that they hash and compare at the speed of strings. */
export type Bytes = string & { readonly bytes: unique symbol };
/** One part of a path: 1 to 255 bytes, not `.` or `..`, without `/` or NUL. */
export type Name = Bytes & { readonly name: unique symbol };
/** `/`, or names that each follow one `/`. It says nothing of symbolic links. */
export type Path = Bytes & { readonly path: unique symbol };

export const ROOT = '/' as Path;
export const MAX_NAME_BYTES = 255;
/** In a system call, and as the target of a symbolic link. */
export const MAX_PATH_BYTES = 4095;
/** The longest path that a system call takes, relative to a store or a mount point, after the root's `/`. */
export const MAX_ROOTED_PATH_BYTES = MAX_PATH_BYTES + 1;

const SLASH = 0x2f;
const NOT_ASCII = /[\u0080-\uffff]/;
const NOT_CANONICAL = /\0|\/\.{0,2}(?:\/|$)/;
const LONG_NAME = /(?:^|\/)[^/]{256}/;

function isAscii(text: string): boolean {
  return !NOT_ASCII.test(text);
}

/** Text as UTF-8, or a buffer as it is. */
export function toBytes(value: string | Uint8Array): Bytes {
  if (typeof value === 'string') return (isAscii(value) ? value : Buffer.from(value).toString('latin1')) as Bytes;
  return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('latin1') as Bytes;
}

export function toBuffer(bytes: Bytes): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** Decodes as UTF-8, with U+FFFD for what is not. */
export function toText(bytes: Bytes): string {
  return isAscii(bytes) ? bytes : toBuffer(bytes).toString();
}

const UTF8_SEQUENCE_OR_STRAY_BYTE =
  /((?:[\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|(?:[\xe1-\xec\xee\xef]|\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])[\x80-\xbf])|[\x80-\xff]/g;
const STRAY_BYTE_BASE = 0xdc00;

/** Decodes as UTF-8 and loses nothing: any other byte becomes a lone surrogate, U+DC80 to U+DCFF, as in Python. */
export function toEscapedText(bytes: Bytes): string {
  return bytes.replace(UTF8_SEQUENCE_OR_STRAY_BYTE, (match, sequence?: Bytes) =>
    sequence === undefined ? String.fromCharCode(STRAY_BYTE_BASE + match.charCodeAt(0)) : toText(sequence),
  );
}

/** The inverse of `toEscapedText`. */
export function fromEscapedText(text: string): Bytes {
  return text.replace(/([\udc80-\udcff])|[^\udc80-\udcff]+/gu, (match, stray?: string) =>
    stray === undefined ? toBytes(match) : String.fromCharCode(stray.charCodeAt(0) - STRAY_BYTE_BASE),
  ) as Bytes;
}

/** @throws EINVAL or ENAMETOOLONG unless `bytes` is a `Name`. */
export function asName(bytes: Bytes): Name {
  if (bytes.length > MAX_NAME_BYTES) throw new FsError('ENAMETOOLONG');
  if (bytes === '' || bytes === '.' || bytes === '..' || /[/\0]/.test(bytes)) throw new FsError('EINVAL');
  return bytes as Name;
}

export function isPath(bytes: Bytes): bytes is Path {
  if (bytes === ROOT) return true;
  if (!bytes.startsWith('/') || bytes.length > MAX_ROOTED_PATH_BYTES || NOT_CANONICAL.test(bytes)) return false;
  return bytes.length <= MAX_NAME_BYTES || !LONG_NAME.test(bytes);
}

/** @throws EINVAL or ENAMETOOLONG unless `bytes` is a `Path`. */
export function asPath(bytes: Bytes): Path {
  if (isPath(bytes)) return bytes;
  throw new FsError(bytes.length > MAX_ROOTED_PATH_BYTES || LONG_NAME.test(bytes) ? 'ENAMETOOLONG' : 'EINVAL');
}

/** @throws ENAMETOOLONG */
export function join(directory: Path, name: Name): Path {
  const path = directory === ROOT ? `/${name}` : `${directory}/${name}`;
  if (path.length > MAX_ROOTED_PATH_BYTES) throw new FsError('ENAMETOOLONG');
  return path as Path;
}

/** `lastIndexOf` is a call into V8's runtime, which costs several times this loop. */
function lastSlashOf(path: Path): number {
  let at = path.length - 1;
  while (at >= 0 && path.charCodeAt(at) !== SLASH) at--;
  return at;
}

/** The root is its own parent. */
export function parentOf(path: Path): Path {
  return (path.slice(0, lastSlashOf(path)) || ROOT) as Path;
}

/** The last part of a path other than the root. */
export function nameOf(path: Path): Name {
  return path.slice(lastSlashOf(path) + 1) as Name;
}

export function namesOf(path: Path): Name[] {
  return path === ROOT ? [] : (path.slice(1).split('/') as Name[]);
}

/** Whether `path` is `ancestor` or lies beneath it. */
export function isWithin(path: Path, ancestor: Path): boolean {
  return ancestor === ROOT || (path.startsWith(ancestor) && (path[ancestor.length] ?? '/') === '/');
}
