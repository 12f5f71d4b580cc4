import { posix } from 'node:path';
import { typeOf } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { asPath, type Bytes, ROOT, toBytes } from '../../../base/path';
import type { NfsCall } from '../call';
import { AUTH_SYS } from '../rpc/rpc';

const MAX_MOUNT_PATH_BYTES = 1024;

export async function mnt({ input, output, server }: NfsCall): Promise<void> {
  const path = asPath(posix.resolve(ROOT, input.bytes(MAX_MOUNT_PATH_BYTES)) as Bytes);
  const attributes = await server.fileSystem.stat(path);
  if (typeOf(attributes.mode) !== 'directory') throw new FsError('ENOTDIR');
  const flavorCount = 1;
  output.bytes(server.handles.handleOf({ path, attributes })).u32(flavorCount).u32(AUTH_SYS);
}

/** A mount is good on every node and through restarts, so no node could keep a true list of them. */
export function dump({ output }: NfsCall): void {
  output.boolean(false);
}

export function umnt({ input }: NfsCall): void {
  input.bytes(MAX_MOUNT_PATH_BYTES);
}

export function listExports({ output, server }: NfsCall): void {
  output.boolean(true).bytes(ROOT);
  for (const range of server.allow) output.boolean(true).bytes(toBytes(range));
  output.boolean(false).boolean(false);
}
