import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { newFileOfCaller } from '../frontends/library/caller';
import { mkdirWithParents } from '../frontends/library/names';
import { resolveFormerPath } from '../frontends/library/resolve';
import type { Tree } from '../frontends/library/tree';
import { MAX_IO_BYTES, type NewFile } from '../base/files/attributes';
import { codeOf, FsError } from '../base/errors';
import { type Bytes, parentOf, toBuffer, toText } from '../base/path';
import type { Caller } from '../base/files/permissions';
import { type VersionContents, contentsOfBytes } from '../policies/history/contents';
import type { History } from '../policies/history/history';
import type { VersionListing } from '../policies/history/versions';

/** As for `readFile`. */
const MAX_READ_BYTES = 2 ** 31 - 1;

/** History as the library and the commands use it: by paths that a user gave, which may be gone. */
export function historyOperations(history: History, tree: Tree, caller: Caller | undefined) {
  const versions = history.versions(caller);
  const pathOf = (bytes: Bytes) => resolveFormerPath(tree, bytes);
  const openVersion = async (bytes: Bytes, version: string) => versions.open(await pathOf(bytes), version);
  const resolveWith = async (bytes: Bytes, contents: VersionContents) =>
    history.resolve(await pathOf(bytes), { with: contents }, caller);
  const operations = {
    history: async (bytes: Bytes): Promise<VersionListing> => versions.list(await pathOf(bytes)),

    async readVersion(bytes: Bytes, version: string): Promise<Uint8Array> {
      const file = await openVersion(bytes, version);
      try {
        const { size } = file.attributes;
        if (size > MAX_READ_BYTES)
          throw new FsError('EFBIG', 'restore a version of 2 GiB or more to a path, and read that');
        const data = Buffer.alloc(size);
        for (let offset = 0; offset < size; offset += MAX_IO_BYTES)
          data.set(await file.read(offset, MAX_IO_BYTES), offset);
        return data;
      } finally {
        await file.close();
      }
    },

    async restore(bytes: Bytes, version: string, toBytes: Bytes): Promise<void> {
      if (toBytes.endsWith('/')) throw new FsError('EISDIR', 'the target must be the name of a file');
      const [path, to] = [await pathOf(bytes), await pathOf(toBytes)];
      // A restore that is refused must leave no directories behind.
      await (await versions.open(path, version)).close();
      // Nothing says who could enter a directory that is gone, and the file's own mode may have relied on it.
      await mkdirWithParents(tree, parentOf(to), newFileOfCaller('directory', to === path ? 0o700 : 0o777));
      await history.restore(path, version, to, caller);
    },

    resolveKeeping: async (bytes: Bytes, keep: string) => history.resolve(await pathOf(bytes), { keep }, caller),
    resolveWithBytes: (bytes: Bytes, data: Uint8Array) =>
      resolveWith(bytes, contentsOfBytes(data, newFileOfCaller('file', 0o666))),
    resolveWithFile: (bytes: Bytes, local: Bytes) =>
      withLocalFile(local, newFileOfCaller('file', 0o666), (contents) => resolveWith(bytes, contents)),
  };
  return { operations, openVersion };
}

async function withLocalFile(
  local: Bytes,
  { mode, uid, gid }: NewFile,
  use: (contents: VersionContents) => Promise<void>,
) {
  // Opening a pipe must not wait for a writer.
  const file = await open(toBuffer(local), constants.O_RDONLY | constants.O_NONBLOCK).catch((error: unknown) => {
    throw new FsError(codeOf(error), `the local file ${toText(local)}`);
  });
  try {
    const stats = await file.stat();
    if (!stats.isFile()) throw new FsError('EINVAL', `${toText(local)} is not a regular file`);
    const read = async (offset: number, length: number) => {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
      if (bytesRead < length) throw new FsError('EAGAIN', `${toText(local)} shrank while it was being read`);
      return buffer;
    };
    await use({ attributes: { size: stats.size, mode, uid, gid, mtimeNs: 0n }, read });
  } finally {
    await file.close();
  }
}
