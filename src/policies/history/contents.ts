import { MAX_IO_BYTES, type Metadata, TYPE_BITS } from '../../base/files/attributes';
import { hasCode } from '../../base/errors';
import { extentsOf } from '../../base/files/extents';
import type { OpenFile } from '../../federal/file-system';
import type { Readable } from './storage/format';

/** Bytes to be kept, from anywhere: a file of the federation, of a plain store, or memory. */
export interface VersionContents extends Readable {
  /** A time of 0 stands for now. */
  readonly attributes: Pick<Metadata, 'size' | 'mode' | 'uid' | 'gid' | 'mtimeNs'>;
  /** If they are an open file of the federation: then they are copied on its home. */
  readonly file?: OpenFile | undefined;
}

export function contentsOfBytes(bytes: Uint8Array, like: Partial<VersionContents['attributes']> = {}): VersionContents {
  const { mode = TYPE_BITS.file | 0o600, uid = 0, gid = 0, mtimeNs = 0n } = like;
  return {
    attributes: { size: bytes.length, mode, uid, gid, mtimeNs },
    read: (offset, length) => Promise.resolve(bytes.subarray(offset, offset + length)),
  };
}

export function contentsOfFile(
  file: OpenFile,
  attributes: VersionContents['attributes'] = file.attributes,
): VersionContents {
  return { attributes, file, read: (offset, length) => file.read(offset, length) };
}

/** Fills the empty file `target`, and keeps holes. */
export async function copyContents(source: VersionContents, target: OpenFile): Promise<void> {
  const { file, attributes } = source;
  const { size } = attributes;
  if (!file) await send(source, target, 0, size);
  else {
    const { blocks } = (await file.stat()).attributes;
    for await (const [start, end] of extentsOf(file, { size, blocks }))
      await send(source, target, await copyOnHome(file, target, start, end), end);
  }
  await target.setAttributes({ size });
}

/** @returns how far it got. It stops if the two files have not, or no longer, one home. */
async function copyOnHome(source: OpenFile, target: OpenFile, start: number, end: number): Promise<number> {
  let offset = start;
  try {
    for (let count = -1; count !== 0 && offset < end; offset += count)
      count = await target.copyFrom(source, offset, end - offset);
  } catch (error) {
    if (!hasCode(error, 'EXDEV', 'ESTALE', 'EINPROGRESS', 'EIO')) throw error;
  }
  return offset;
}

async function send(source: Readable, target: OpenFile, start: number, end: number): Promise<void> {
  for (let offset = start; offset < end; offset += MAX_IO_BYTES) {
    const data = await source.read(offset, Math.min(MAX_IO_BYTES, end - offset));
    if (data.some((byte) => byte !== 0)) await target.write(data, offset);
  }
}
