import { endianness } from 'node:os';
import { resolve } from 'node:path';
import { messageOf, SetupError } from '../core/errors';
import type { Log } from '../core/log';
import { ROOT } from '../core/path';
import type { FileSystem } from '../federal/file-system';
import { fuseAddon } from './addon';
import { Attachment } from './attachment';
import { Session } from './session';

export interface MountOptions {
  /** One of its own: the mount hears of every change but those made through it. */
  readonly fileSystem: FileSystem;
  /** Made if it is missing. */
  readonly mountPoint: string;
  /** The federation's, for `df` to show. */
  readonly name: string;
  /** The limit on the copies of pages that it keeps for writable mappings. */
  readonly cacheSizeBytes: number;
  readonly log: Log;
}

export interface Mount {
  /** Unmounts, even if programs still use the mount, and flushes what they wrote. */
  close(): Promise<void>;
  /** Resolves after `close`, or after someone else has unmounted it. */
  readonly closed: Promise<void>;
}

/**
 * Serves `fileSystem` to the kernel from this thread, which must never use the mount itself.
 * @throws SetupError, with nothing left mounted.
 */
export async function mountFileSystem(options: MountOptions): Promise<Mount> {
  try {
    return await mount(options);
  } catch (error) {
    const cause = messageOf(error).replace(/^The /, 'the ').replace(/\.$/, '');
    throw new SetupError(
      `Cannot mount ${options.mountPoint}: ${cause}; the library, NFS and commands such as "fedfs get" work without a mount.`,
    );
  }
}

async function mount({ fileSystem, mountPoint, name, cacheSizeBytes, log }: MountOptions): Promise<Mount> {
  if (endianness() !== 'LE') throw new Error('mounts need a little-endian machine');
  fuseAddon();
  const root = await fileSystem.stat(ROOT);
  const attachment = await Attachment.create(mountPoint, name, (message) => log('warn', message));
  let session: Session | undefined;
  let closing: Promise<void> | undefined;
  const close = () =>
    (closing ??= attachment
      .detach()
      .catch((error: unknown) => log('warn', `Unmounting ${mountPoint} failed: ${messageOf(error)}`))
      .then(() => session?.close()));

  try {
    session = new Session(attachment.fd, resolve(mountPoint), fileSystem, root, cacheSizeBytes, log);
    await session.ready;
    await attachment.widenReadahead();
  } catch (error) {
    await close();
    throw error;
  }
  const { disconnected } = session;
  let onClosing: () => void;
  const asked = new Promise<void>((resolve) => (onClosing = resolve));
  const closed = Promise.race([asked, disconnected]).then(close);
  return {
    closed,
    close() {
      onClosing();
      return closed;
    },
  };
}
