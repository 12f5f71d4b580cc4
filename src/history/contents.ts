import { MAX_IO_BYTES, type Metadata, TYPE_BITS } from '../core/attributes';
import type { OpenFile } from '../federal/file-system';
import type { Readable } from './format';

/** Bytes to be kept, from anywhere: a file of the federation, of a plain store, or memory. */
export interface Contents extends Readable {
  readonly attributes: Pick<Metadata, 'size' | 'mode' | 'uid' | 'gid' | 'mtimeNs'>;
  /** If they are an open file of the federation: then they are copied on its home. */
  readonly file?: OpenFile | undefined;
}

export function contentsOfBytes(bytes: Uint8Array, like: Partial<Contents['attributes']> = {}): Contents {
  const { mode = TYPE_BITS.file | 0o600, uid = 0, gid = 0, mtimeNs = 0n } = like;
  return {
    attributes: { size: bytes.length, mode, uid, gid, mtimeNs },
    read: (offset, length) => Promise.resolve(bytes.subarray(offset, offset + length)),
  };
}

export function contentsOfFile(file: OpenFile, attributes: Contents['attributes'] = file.attributes): Contents {
  return { attributes, file, read: (offset, length) => file.read(offset, length) };
}

/** Fills the empty file `target`. Stretches of zeros become holes. */
export async function copyContents(source: Contents, target: OpenFile): Promise<void> {
  const { size } = source.attributes;
  for (let offset = 0; offset < size; offset += MAX_IO_BYTES) {
    const data = await source.read(offset, Math.min(MAX_IO_BYTES, size - offset));
    if (data.some((byte) => byte !== 0)) await target.write(data, offset);
  }
  await target.setAttributes({ size });
}
