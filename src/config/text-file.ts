import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { describeError, ConfigError } from '../base/errors';
import { errorAt } from './field';

const MAX_FILE_BYTES = 1 << 20;
const ENCODINGS_BY_MARK: Readonly<Record<string, string>> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** Reads at most one byte more than `limitBytes`, since the size of a pipe or a device says nothing. */
export function readUpTo(fd: number, limitBytes: number): Buffer {
  const buffer = Buffer.allocUnsafe(limitBytes + 1);
  let length = 0;
  for (let count = 1; count > 0 && length < buffer.length; length += count) {
    count = readSync(fd, buffer, length, buffer.length - length, null);
  }
  return buffer.subarray(0, length);
}

/** A small text file, in UTF-8 unless its byte-order mark says UTF-16, with `\n` for every line's end. */
export function readTextFile(path: string, limitBytes = MAX_FILE_BYTES): string {
  let bytes;
  let fd;
  try {
    fd = openSync(path, 'r');
    bytes = readUpTo(fd, limitBytes);
  } catch (error) {
    throw new ConfigError(`Cannot read ${path}: ${describeError(error)}; give the path of a file that you can read.`);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
  if (bytes.length > limitBytes) {
    throw new ConfigError(
      `${path} is larger than the limit of ${limitBytes >> 20} MiB; check that it is the right file.`,
    );
  }
  const encoding = ENCODINGS_BY_MARK[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  // Files that were joined have a mark at the start of each, and one converted twice has two CRs.
  const text = new TextDecoder(encoding)
    .decode(bytes)
    .replace(/\r\r?\n|\r/g, '\n')
    .replace(/^\ufeff+/gm, '');
  // The decoder puts U+FFFD for what it cannot read. NUL is how UTF-16 without a mark looks.
  const fault = text.search(isUtf8(bytes) ? /\0/ : /[\0\ufffd]/);
  if (fault < 0) return text;
  const cause = 'the text is not UTF-8, nor UTF-16 with a byte-order mark';
  throw errorAt(path, text.slice(0, fault).split('\n').length, cause, 'save the file as UTF-8');
}
