// Format 1 of the history folder, as docs/reference/formats.md describes it. Every later release must go on reading it.
import { createHash } from 'node:crypto';
import type { Awaitable } from '../../../base/awaitable';
import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { HISTORY_FILES, HISTORY_FORMAT } from '../../../base/files/history-paths';
import {
  type Bytes,
  fromEscapedText,
  isPath,
  join,
  MAX_NAME_BYTES,
  MAX_ROOTED_PATH_BYTES,
  type Name,
  type Path,
  ROOT,
  toBuffer,
  toEscapedText,
} from '../../../base/path';
import { NODE_NAME } from '../../../config/nodes';

/** 16 hexadecimal digits. */
export type VersionId = string;

/**
 * A `file` holds the file's bytes and a `symlink` its target: these two are the versions that users see. `deleted` is
 * empty. The others hold a `Move`: a file has `left` this path, or has `arrived` with the contents of the first parent,
 * or a directory was `moved`.
 */
const KINDS = ['file', 'symlink', 'deleted', 'left', 'arrived', 'moved'] as const;
export type RecordKind = (typeof KINDS)[number];

/** Where a record comes from. Parents give the order; the time is for people, and for `get --at`. */
export interface RecordOrigin {
  readonly id: VersionId;
  /** At most `MAX_PARENTS`. They may have been cleaned away, or have moved on with a rename. */
  readonly parents: readonly VersionId[];
  readonly node: string;
  /** Whole milliseconds since 1970. */
  readonly timeMs: number;
}

/** One immutable file of the history folder. All of this is in its name. */
export interface HistoryRecord extends RecordOrigin {
  readonly kind: RecordKind;
  readonly size: number;
  readonly digest: string;
}

export interface Move {
  readonly from: Path;
  readonly to: Path;
  /** For a directory: its whole history went along, so no file has a record of this move. */
  readonly whole?: boolean | undefined;
}

export const MAX_PARENTS = 4;
/** The digest covers all of a file up to this size, and of a larger one half as much at each end. */
export const DIGESTED_BYTES = MAX_IO_BYTES;
/** Begins the name of a file that is still being written. */
export const PARTIAL_PREFIX = '.partial-';
/** After a record's id, names the mark of an unresolved branch. It holds the path at which the branch is shown. */
export const UNRESOLVED_SUFFIX = '.unresolved';
/** In the folder of a path that had to be shortened: the part that was cut off. */
export const REST_NAME = '.rest-of-path' as Name;

const ID = '[0-9a-f]{16}';
const RECORD_NAME = new RegExp(
  String.raw`^(\d{4}-\d\d-\d\dT\d\d)(\d\d)(\d\d\.\d{3}Z),(${ID}),([a-z]+),([^,]+),(none|${ID}(?:\+${ID})*),(0|[1-9]\d*),(${ID})$`,
);
const WHOLE_ID = new RegExp(`^${ID}$`);
const SHORTENED = /\/~[0-9a-f]{64}$/;
const MAX_MIRRORED_BYTES = MAX_ROOTED_PATH_BYTES - HISTORY_FILES.length - (1 + MAX_NAME_BYTES);
const SHORTENED_BYTES = '/~'.length + 64;

export function isId(text: string): boolean {
  return WHOLE_ID.test(text);
}

export function hasContents({ kind }: HistoryRecord): boolean {
  return kind === 'file' || kind === 'symlink';
}

export function recordName({ timeMs, id, kind, node, parents, size, digest }: HistoryRecord): Name {
  const time = new Date(timeMs).toISOString().replaceAll(':', '');
  return `${time},${id},${kind},${node},${parents.join('+') || 'none'},${size},${digest}` as Name;
}

/** `undefined` unless `recordName` gives this very name. */
export function parseRecordName(name: Name): HistoryRecord | undefined {
  const [, hour, minute, second, id, kindName, node = '', parentList, size, digest] = RECORD_NAME.exec(name) ?? [];
  const kind = KINDS.find((each) => each === kindName);
  const timeMs = Date.parse(`${hour}:${minute}:${second}`);
  if (!id || !kind || !parentList || !digest || !NODE_NAME.test(node) || Number.isNaN(timeMs)) return undefined;
  const parents = parentList === 'none' ? [] : parentList.split('+');
  const record = { id, parents, node, timeMs, kind, size: Number(size), digest };
  return parents.length <= MAX_PARENTS && recordName(record) === name ? record : undefined;
}

/** The folder that holds the records of `path`. A path that leaves no room for a record's name is shortened. */
export function folderOf(path: Path): Path {
  if (path.length <= MAX_MIRRORED_BYTES) return (path === ROOT ? HISTORY_FILES : HISTORY_FILES + path) as Path;
  const rest = restOf(path) as Bytes;
  const hash = createHash('sha256').update(toBuffer(rest)).digest('hex');
  return `${HISTORY_FILES}${path.slice(0, -rest.length)}/~${hash}` as Path;
}

/** Where a record of `path` is stored. */
export function recordPath(path: Path, record: HistoryRecord): Path {
  return join(folderOf(path), recordName(record));
}

/** What `folderOf` cuts off, with its leading slash. */
export function restOf(path: Path): Bytes | undefined {
  if (path.length <= MAX_MIRRORED_BYTES) return undefined;
  return path.slice(path.lastIndexOf('/', MAX_MIRRORED_BYTES - SHORTENED_BYTES)) as Bytes;
}

export function mayBeShortened(folder: Path): boolean {
  return SHORTENED.test(folder);
}

export function digestOfBytes(...parts: readonly Uint8Array[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest('hex').slice(0, 16);
}

export interface Readable {
  /** Short only at the end of the file. */
  read(offset: number, length: number): Awaitable<Uint8Array>;
}

export async function digestOf(file: Readable, size: number): Promise<string> {
  if (size <= DIGESTED_BYTES) return digestOfBytes(await file.read(0, size));
  const half = DIGESTED_BYTES / 2;
  return digestOfBytes(await file.read(0, half), await file.read(size - half, half));
}

export function encodeMove({ from, to, whole }: Move): Uint8Array {
  return Buffer.from(`${JSON.stringify({ from: toEscapedText(from), to: toEscapedText(to), whole })}\n`);
}

export function decodeMove(bytes: Uint8Array): Move | undefined {
  try {
    const fields = JSON.parse(Buffer.from(bytes).toString()) as { from: string; to: string; whole?: unknown };
    const [from, to] = [fromEscapedText(fields.from), fromEscapedText(fields.to)];
    return isPath(from) && isPath(to) ? { from, to, whole: fields.whole === true } : undefined;
  } catch {
    return undefined;
  }
}

/** Of the names in the history folder, one that a later release has made. */
export function newerFormatAmong(names: readonly Name[]): Name | undefined {
  return names.find((name) => /^v\d+$/.test(name) && Number(name.slice(1)) > HISTORY_FORMAT);
}
