import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { codeOf, FsError } from '../base/errors';
import { MAX_IO_BYTES } from '../base/files/attributes';
import type { Caller } from '../base/files/permissions';
import { type Bytes, parentOf, toBuffer, toText } from '../base/path';
import { using } from '../base/tasks';
import { newFileOfCaller } from '../frontends/library/caller';
import { mkdirWithParents } from '../frontends/library/names';
import { resolveFormerPath, type Tree } from '../frontends/library/resolve';
import type { VersionContents } from '../policies/history/contents';
import type { Service } from './service';

/** As for `readFile`. */
const MAX_READ_BYTES = 2 ** 31 - 1;

/** History as the library and the commands use it: by paths that a user gave, which may be gone. */
export function historyOperations(service: Pick<Service, 'history'>, tree: Tree, caller: Caller | undefined) {
  // `service.history` loads the history's code, so it is left alone until an operation is called.
  const versions = () => service.history.versions(caller);
  const restorer = () => service.history.restorer(caller);
  const pathOf = (bytes: Bytes) => resolveFormerPath(tree, bytes);
  const openVersion = async (bytes: Bytes, version: string) => versions().open(await pathOf(bytes), version);
  const resolveWith = async (bytes: Bytes, size: number, read: VersionContents['read']) => {
    const { mode, uid, gid } = newFileOfCaller('file', 0o666);
    const attributes = { size, mode, uid, gid, mtimeNs: 0n };
    await restorer().resolve(await pathOf(bytes), { with: { attributes, read } });
  };
  const operations = {
    history: async (bytes: Bytes) => versions().list(await pathOf(bytes)),

    readVersion: (bytes: Bytes, version: string): Promise<Uint8Array> =>
      using(openVersion(bytes, version), async (file) => {
        const { size } = file.attributes;
        if (size > MAX_READ_BYTES)
          throw new FsError('EFBIG', 'restore a version of 2 GiB or more to a path, and read that');
        const data = Buffer.alloc(size);
        for (let offset = 0; offset < size; offset += MAX_IO_BYTES)
          data.set(await file.read(offset, MAX_IO_BYTES), offset);
        return data;
      }),

    async restore(bytes: Bytes, version: string, toBytes: Bytes): Promise<void> {
      if (toBytes.endsWith('/')) throw new FsError('EISDIR', 'the target must be the name of a file');
      const [path, to] = [await pathOf(bytes), await pathOf(toBytes)];
      // A restore that is refused must leave no directories behind.
      await (await versions().open(path, version)).close();
      // Nothing says who could enter a directory that is gone, and the file's own mode may have relied on it.
      await mkdirWithParents(tree, parentOf(to), newFileOfCaller('directory', to === path ? 0o700 : 0o777));
      await restorer().restore(path, version, to);
    },

    resolveKeeping: async (bytes: Bytes, keep: string) => restorer().resolve(await pathOf(bytes), { keep }),
    resolveWithBytes: (bytes: Bytes, data: Uint8Array) =>
      resolveWith(bytes, data.length, (offset, length) => Promise.resolve(data.subarray(offset, offset + length))),
    resolveWithFile: (bytes: Bytes, local: Bytes) =>
      withLocalFile(local, (size, read) => resolveWith(bytes, size, read)),
  };
  return { operations, openVersion };
}

async function withLocalFile(local: Bytes, use: (size: number, read: VersionContents['read']) => Promise<void>) {
  // Opening a pipe must not wait for a writer.
  const opening = open(toBuffer(local), constants.O_RDONLY | constants.O_NONBLOCK).catch((error: unknown) => {
    throw new FsError(codeOf(error), `the local file ${toText(local)}`);
  });
  await using(opening, async (file) => {
    const stats = await file.stat();
    if (!stats.isFile()) throw new FsError('EINVAL', `${toText(local)} is not a regular file`);
    const read = async (offset: number, length: number) => {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset);
      if (bytesRead < length) throw new FsError('EAGAIN', `${toText(local)} shrank while it was being read`);
      return buffer;
    };
    await use(stats.size, read);
  });
}
