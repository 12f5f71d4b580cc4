// Checks of what programs pass, with the error codes that node:fs gives.
import { constants } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { types } from 'node:util';
import { type AttributeChanges, PERMISSION_MASK } from '../../base/files/attributes';
import { type Bytes, toBuffer, toBytes, toText } from '../../base/path';
import { outOfRange, wrongType, wrongValue } from './errors';

const { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY } = constants;
export const MAX_INT32 = 2 ** 31 - 1;
export const MAX_UINT32 = 2 ** 32 - 1;

type Encoding = BufferEncoding | 'buffer';
export type Fields = Readonly<Record<string, unknown>>;
export type Options = Fields & {
  readonly encoding?: Encoding | null | undefined;
  readonly signal?: AbortSignal | undefined;
};

const NO_OPTIONS: Options = Object.freeze({});

export function pathArgument(value: unknown, name = 'path'): Bytes {
  const path = value instanceof URL ? fileURLToPath(value) : value;
  if (typeof path !== 'string' && !types.isUint8Array(path)) {
    throw wrongType(name, 'of type string or an instance of Buffer or URL', value);
  }
  const bytes = toBytes(path);
  if (bytes.includes('\0')) throw wrongValue(name, 'must be a string, Uint8Array, or URL without null bytes', value);
  return bytes;
}

/** A name or a path, in the encoding that the program has asked for. */
export function encode(bytes: Bytes, encoding: Options['encoding']): string | Buffer {
  if (!encoding || encoding === 'utf8') return toText(bytes);
  return encoding === 'buffer' ? toBuffer(bytes) : toBuffer(bytes).toString(encoding);
}

export function objectArgument(value: unknown, name = 'options'): Fields {
  if (value === undefined) return NO_OPTIONS;
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw wrongType(name, 'of type object', value);
  return value as Fields;
}

/** An options object, or an encoding in its place. */
export function optionsArgument(value: unknown): Options {
  if (value == null || typeof value === 'function') return NO_OPTIONS;
  if (typeof value !== 'string' && typeof value !== 'object')
    throw wrongType('options', 'a string or an object', value);
  const options = (typeof value === 'string' ? { encoding: value } : value) as Options;
  const { encoding, signal } = options as Fields;
  if (encoding && encoding !== 'buffer' && !Buffer.isEncoding(encoding as string)) {
    throw wrongValue('encoding', 'is invalid encoding', encoding);
  }
  if (signal !== undefined && (typeof signal !== 'object' || signal === null || !('aborted' in signal))) {
    throw wrongType('options.signal', 'an instance of AbortSignal', signal);
  }
  return options;
}

export function booleanOption(options: Fields, key: string, fallback = false): boolean {
  const value = options[key] === undefined ? fallback : options[key];
  if (typeof value !== 'boolean') throw wrongType(`options.${key}`, 'of type boolean', value);
  return value;
}

export function integerArgument(value: unknown, name: string, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value !== 'number') throw wrongType(name, 'of type number', value);
  if (!Number.isInteger(value)) throw outOfRange(name, 'an integer', value);
  if (value < min || value > max) throw outOfRange(name, `>= ${min} && <= ${max}`, value);
  return value;
}

export function modeArgument(value: unknown, fallback?: number): number {
  if (typeof value !== 'string') return integerArgument(value ?? fallback, 'mode', 0, MAX_UINT32);
  if (!/^[0-7]+$/.test(value)) throw wrongValue('mode', 'must be a 32-bit unsigned integer or an octal string', value);
  return modeArgument(parseInt(value, 8));
}

/** The `mode` of `access` and of `copyFile`: three bits. */
export function bitsArgument(value: unknown): number {
  return integerArgument(typeof value === 'number' ? Math.trunc(value) : (value ?? 0), 'mode', 0, 7);
}

const FLAGS = new Map(
  Object.entries({
    r: O_RDONLY,
    'rs sr': O_RDONLY | O_SYNC,
    w: O_WRONLY | O_CREAT | O_TRUNC,
    'wx xw': O_WRONLY | O_CREAT | O_TRUNC | O_EXCL,
    a: O_WRONLY | O_CREAT | O_APPEND,
    'ax xa': O_WRONLY | O_CREAT | O_APPEND | O_EXCL,
    'as sa': O_WRONLY | O_CREAT | O_APPEND | O_SYNC,
  }).flatMap(([spellings, flags]) =>
    spellings.split(' ').flatMap((spelling): [string, number][] => [
      [spelling, flags],
      [`${spelling}+`, (flags & ~O_WRONLY) | O_RDWR],
    ]),
  ),
);

export function flagsArgument(value: unknown): number {
  if (typeof value === 'number') return integerArgument(value, 'flags', -MAX_INT32 - 1, MAX_INT32);
  const flags = FLAGS.get((value ?? 'r') as string);
  if (flags === undefined) throw wrongValue('flags', 'is invalid', value);
  return flags;
}

export function modeChange(mode: unknown): AttributeChanges {
  return { mode: modeArgument(mode) & PERMISSION_MASK };
}

export function sizeArgument(length: unknown = 0): number {
  return Math.max(0, integerArgument(length, 'len', Number.MIN_SAFE_INTEGER));
}

export function ownerChange(uid: unknown, gid: unknown): AttributeChanges {
  const idArgument = (value: unknown, name: string) => {
    const id = integerArgument(value, name, -1, MAX_UINT32);
    return id === -1 || id === MAX_UINT32 ? undefined : id;
  };
  return { uid: idArgument(uid, 'uid'), gid: idArgument(gid, 'gid') };
}

/** What nanoseconds in 64 bits can hold: the years 1678 to 2262. */
const MAX_TIME_SECONDS = 9_223_372_035;

function secondsArgument(value: unknown, name: string): number {
  if (typeof value === 'string' && !Number.isNaN(Number(value))) return Number(value);
  if (typeof value === 'number' && Number.isFinite(value)) return value < 0 ? Date.now() / 1000 : value;
  if (types.isDate(value)) return value.getTime() / 1000;
  throw wrongType(name, 'an instance of Date or a time in seconds', value);
}

/** Cut to whole microseconds, as Node does. */
function timeArgumentNs(value: unknown, name: string): bigint {
  const seconds = secondsArgument(value, name);
  if (!(Math.abs(seconds) <= MAX_TIME_SECONDS)) throw outOfRange(name, 'between the years 1678 and 2262', value);
  const whole = Math.trunc(seconds);
  return BigInt(whole) * 1_000_000_000n + (BigInt(Math.trunc((seconds - whole) * 1e9)) / 1000n) * 1000n;
}

export function timesChange(atime: unknown, mtime: unknown): AttributeChanges {
  return { atimeNs: timeArgumentNs(atime, 'atime'), mtimeNs: timeArgumentNs(mtime, 'mtime') };
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return view instanceof Uint8Array ? view : new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

export function dataArgument(value: unknown, encoding: unknown, name = 'data'): Uint8Array {
  if (ArrayBuffer.isView(value)) return bytesOf(value);
  if (typeof value === 'string') return Buffer.from(value, (encoding || 'utf8') as BufferEncoding);
  throw wrongType(name, 'of type string or an instance of Buffer, TypedArray, or DataView', value);
}

export type Chunks = Iterable<unknown> | AsyncIterable<unknown>;

/** What `writeFile` takes. */
export function contentsArgument(value: unknown, encoding: unknown): Uint8Array | Chunks {
  const isObject = typeof value === 'object' && value !== null && !ArrayBuffer.isView(value);
  const isIterable = isObject && (Symbol.iterator in value || Symbol.asyncIterator in value);
  return isIterable ? (value as Chunks) : dataArgument(value, encoding);
}

export function viewsArgument(value: unknown): Uint8Array[] {
  if (Array.isArray(value) && value.every((view) => ArrayBuffer.isView(view))) return value.map(bytesOf);
  throw wrongType('buffers', 'an ArrayBufferView[]', value);
}
