import { posix } from 'node:path';
import { FsError } from '../../../base/errors';
import { isDirectory } from '../../../base/files/attributes';
import { asPath, type Bytes, ROOT, toBytes } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import { AUTH_SYS } from '../rpc/rpc';

const MAX_MOUNT_PATH_BYTES = 1024;

/** The MOUNT program, which gives a client its first handle. */
export function mountProcedures(fileSystem: FileSystem, handles: HandleCache, allow: readonly string[]) {
  async function mnt({ input, output }: NfsCall): Promise<void> {
    const path = asPath(posix.resolve(ROOT, input.bytes(MAX_MOUNT_PATH_BYTES)) as Bytes);
    const attributes = await fileSystem.stat(path);
    if (!isDirectory(attributes)) throw new FsError('ENOTDIR');
    const flavorCount = 1;
    output.bytes(handles.handleOf({ path, attributes })).u32(flavorCount).u32(AUTH_SYS);
  }

  /** A mount is good on every node and through restarts, so no node could keep a true list of them. */
  function dump({ output }: NfsCall): void {
    output.boolean(false);
  }

  function umnt({ input }: NfsCall): void {
    input.bytes(MAX_MOUNT_PATH_BYTES);
  }

  function listExports({ output }: NfsCall): void {
    output.boolean(true).bytes(ROOT);
    for (const range of allow) output.boolean(true).bytes(toBytes(range));
    output.boolean(false).boolean(false);
  }

  return { mnt, dump, umnt, listExports };
}
