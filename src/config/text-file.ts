import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { describeError } from '../base/describe';
import { ConfigError } from '../base/errors';
import { errorAt } from './document';

export const MAX_FILE_BYTES = 1 << 20;

/** Reads at most one byte more than `limitBytes`, since the size of a pipe or a device says nothing. */
export function readUpTo(fd: number, limitBytes: number): Buffer {
  const buffer = Buffer.allocUnsafe(limitBytes + 1);
  let length = 0;
  for (let count = 1; count > 0 && length < buffer.length; length += count) {
    count = readSync(fd, buffer, length, buffer.length - length, null);
  }
  return buffer.subarray(0, length);
}

/** A small text file as any editor saves it, with `\n` for every line's end. */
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
  // Files that were joined have a mark at the start of each, and one converted twice has two CRs.
  const text = decode(path, bytes)
    .replace(/\r\r?\n|\r/g, '\n')
    .replace(/^\ufeff+/gm, '');
  const nul = text.indexOf('\0');
  if (nul >= 0)
    throw errorAt(path, text.slice(0, nul).split('\n').length, 'there is a NUL byte', 'save the file as UTF-8 text');
  return text;
}

function decode(path: string, bytes: Buffer): string {
  if (bytes.length >= 2 && bytes.length % 2 === 0) {
    // Without a byte-order mark, UTF-16 shows in the zero half of its first character.
    const first = bytes.readUInt16LE(0);
    if (first === 0xfeff || bytes[1] === 0) return bytes.toString('utf16le');
    if (first === 0xfffe || bytes[0] === 0) return bytes.swap16().toString('utf16le');
  }
  if (isUtf8(bytes)) return bytes.toString();
  // Guessing an encoding could name the wrong directory, but in a comment it does no harm.
  const lines = bytes.toString().split(/\r\r?\n|\r|\n/);
  const index = lines.findIndex((line) => withoutComment(line).includes('\ufffd'));
  if (index >= 0) throw errorAt(path, index + 1, 'the text is not UTF-8 or UTF-16', 'save the file as UTF-8');
  return lines.join('\n');
}

/** A `#` before a quote may be within a value, and is not taken for a comment. */
function withoutComment(line: string): string {
  if (line.trimStart().startsWith('#')) return '';
  const afterQuotes = Math.max(line.lastIndexOf('"'), line.lastIndexOf("'")) + 1;
  const start = line.slice(afterQuotes).search(/\s#/);
  return start < 0 ? line : line.slice(0, afterQuotes + start);
}
