import { orElse } from '../../base/awaitable';
import { MAX_IO_BYTES, type Metadata, PERMISSION_MASK, TYPE_BITS } from '../../base/files/attributes';
import { asNoAnswer, hasCode, ignoring } from '../../base/errors';
import { type Comparable, ContentsComparer } from '../../base/files/contents-comparer';
import { extentsOf } from '../../base/files/extents';
import type { Path } from '../../base/path';
import { using } from '../../base/tasks';
import type { FileSystem, OpenFile } from '../../federal/file-system';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { Rpc } from '../../net/rpc/rpc';
import type { Readable } from './storage/format';

const OWNER_MAY_WRITE = 0o200;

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

export function contentsOfFile(file: OpenFile, attributes = file.attributes): VersionContents {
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

/** Compares a live file with the version at `storedAt`, byte for byte. Where they share a home, the bytes stay there. */
export async function hasSameBytes(
  rpc: Rpc,
  tree: FileSystem,
  { file, path }: { readonly file?: OpenFile | undefined; readonly path?: Path | undefined },
  storedAt: Path,
): Promise<boolean> {
  const version = file && (await orElse(tree.open(storedAt, { access: 'read' }), ignoring('ENOENT', 'EACCES')));
  if (!file || !version) return false;
  return using(version, async () => {
    if (path !== undefined && file.home === version.home) {
      const one = { path, ino: file.attributes.ino };
      const other = { path: storedAt, ino: version.attributes.ino };
      const reply = await rpc.call(file.home, toHomeFiles.compare, { one, other }).catch(asNoAnswer);
      if (reply) return reply.areEqual;
    }
    return new ContentsComparer().areEqual(comparable(version), comparable(file), () => undefined);
  });
}

function comparable(file: OpenFile): Comparable {
  return {
    metadata: file.attributes,
    read: (offset, length) => file.read(offset, length),
    seek: (offset, target) => file.seek(offset, target),
  };
}

/** Gives the regular file `to` the extended attributes of `from`, even if its mode forbids writing. */
export async function copyXattrs(tree: FileSystem, from: Path, to: Path): Promise<void> {
  const keys = (await tree.listXattrs(from).catch(ignoring('ENOTSUP', 'ENOENT'))) ?? [];
  if (keys.length === 0) return;
  const mode = (await tree.stat(to)).mode & PERMISSION_MASK;
  const isReadOnly = (mode & OWNER_MAY_WRITE) === 0;
  if (isReadOnly) await tree.setAttributes(to, { mode: mode | OWNER_MAY_WRITE });
  try {
    for (const key of keys) {
      const value = await tree.getXattr(from, key).catch(ignoring('ENODATA', 'ENOENT'));
      if (value) await tree.setXattr(to, key, value, 'any');
    }
  } finally {
    if (isReadOnly) await tree.setAttributes(to, { mode });
  }
}
