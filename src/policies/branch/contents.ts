import { createHash } from 'node:crypto';
import { MAX_IO_BYTES, type Metadata, typeOf } from '../../base/files/attributes';
import { readPiece } from '../../base/files/pieces';
import { type Bytes, toBuffer } from '../../base/path';
import type { StoreFile } from '../../store/store';
import type { Readable } from '../history/storage/format';

type Sink = Pick<StoreFile, 'write'> & { setAttributes(changes: { size: number }): Promise<unknown> };

/** Stands for all directories, which never differ. */
export const DIRECTORY_DIGEST = 'directory';

const FIRST_PIECE_BYTES = 16 << 10;

export function readerOfFile(file: StoreFile): Readable {
  return { read: (offset, length) => readPiece(file, offset, length) };
}

/** Copies a file into empty `sinks`, with holes for whole pieces of zeros. @returns its SHA-256. */
export async function copyAndHash(source: Readable, sinks: readonly Sink[] = []): Promise<string> {
  const hash = createHash('sha256');
  let size = 0;
  for (let length = FIRST_PIECE_BYTES; ; length = MAX_IO_BYTES) {
    const data = await source.read(size, length);
    hash.update(data);
    const isHole = data.length === length && isZeros(data);
    for (const sink of data.length === 0 || isHole ? [] : sinks) await sink.write(data, size);
    size += data.length;
    if (data.length < length) break;
  }
  for (const sink of sinks) await sink.setAttributes({ size });
  return hash.digest('hex');
}

function isZeros(data: Uint8Array): boolean {
  return data[0] === 0 && Buffer.compare(data.subarray(1), data.subarray(0, -1)) === 0;
}

export async function readWhole(source: Readable): Promise<Buffer> {
  const pieces = [];
  for (let offset = 0; ; offset += MAX_IO_BYTES) {
    const piece = await source.read(offset, MAX_IO_BYTES);
    pieces.push(piece);
    if (piece.length < MAX_IO_BYTES) return Buffer.concat(pieces);
  }
}

/** The digest of anything but a regular file. @param target That of a symbolic link. */
export function digestOfSpecial({ mode, rdev }: Metadata, target: Bytes | undefined): string {
  const type = typeOf(mode);
  if (type === 'directory') return DIRECTORY_DIGEST;
  return `${type} ${target === undefined ? rdev : createHash('sha256').update(toBuffer(target)).digest('hex')}`;
}
