import { type Attributes, isSameFile } from '../../../base/files/attributes';
import { FsError, ignoring } from '../../../base/errors';
import type { Path } from '../../../base/path';
import type { NfsCall } from '../call';
import type { LocatedFile } from '../search';

/** A step after the call took effect. It is tried again by itself, since the whole call would meet its own work. */
export function finishing<Result>({ server }: NfsCall, step: () => Promise<Result>): Promise<Result> {
  return step().catch((error: unknown) => server.patience.retry(error, 0, step));
}

/** The directory may have moved on since, or be one that the node's user can write but not open. */
export async function syncDirectory(call: NfsCall, path: Path): Promise<void> {
  const sync = () => call.server.fileSystem.syncDirectory(path);
  await finishing(call, sync).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'));
}

/** For a reply that can do without them. */
export async function attributesIfAny({ server }: NfsCall, path: Path): Promise<Attributes | undefined> {
  try {
    return await server.fileSystem.stat(path);
  } catch (error) {
    if (error instanceof FsError) return undefined;
    throw error;
  }
}

/** Puts a directory's changed names on disk, as RFC 1813 demands before the reply. @returns its new attributes. */
export async function settle(call: NfsCall, directory: LocatedFile): Promise<Attributes | undefined> {
  await syncDirectory(call, directory.path);
  const after = await attributesIfAny(call, directory.path);
  if (isSameFile(after, directory.attributes)) return after;
  // If a rename overtook the sync, the names are still to be saved.
  const { ino, generation } = directory.attributes;
  const moved = await call.server.fileSystem.locate({ ino, generation }, directory.path, false).catch(ignoring('EIO'));
  if (moved !== undefined && moved !== directory.path) await syncDirectory(call, moved);
  return undefined;
}
