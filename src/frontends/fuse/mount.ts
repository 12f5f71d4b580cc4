// This folder makes the federation's tree a directory of this host, by speaking the FUSE protocol on /dev/fuse. This file
// mounts and unmounts; session.ts serves the kernel's requests in between. If this process dies, standby.ts sees to it
// that the mount gives errors rather than turning into the bare directory.
import { endianness } from 'node:os';
import { succeedsWithin, systemClock } from '../../base/clock';
import { messageOf, SetupError } from '../../base/errors';
import { type Attributes, TYPE_BITS } from '../../base/files/attributes';
import type { Address } from '../../base/host/address';
import { mountOn } from '../../base/host/mount-table';
import type { Log } from '../../base/log';
import { ROOT } from '../../base/path';
import { realPathOf } from '../../config/real-path';
import type { FileSystem } from '../../federal/file-system';
import { fuseAddon } from './addon';
import { KernelMount, type KernelMountOptions } from './kernel-mount';
import { FuseSession } from './session';

/** Names wait while nodes read the replica journal of a large store. The start does not. */
const ROOT_WAIT_MS = 1000;
const UNKNOWN_ROOT: Attributes = {
  ...{ ino: 1, generation: 0, version: 0, mode: TYPE_BITS.directory, nlink: 2, uid: 0, gid: 0, rdev: 0 },
  ...{ size: 0, blocks: 0, atimeNs: 0n, mtimeNs: 0n, ctimeNs: 0n, birthtimeNs: 0n },
};

export interface MountOptions extends Omit<KernelMountOptions, 'warn'> {
  /** One of its own: the mount hears of every change but those made through it. */
  readonly fileSystem: FileSystem;
  /** The limit on the copies of pages that it keeps for writable mappings. */
  readonly cacheSizeBytes: number;
  readonly log: Log;
}

export interface Mount {
  /**
   * Unmounts, even if programs still use the mount, and flushes what they wrote.
   * @param survivors The federation goes on, so the mount stays and gives errors: until none of these addresses takes
   * connections, or if there are none, until it is cleared.
   */
  close(survivors?: readonly Address[]): Promise<void>;
  /** It has taken the place of a dead mount of its federation. */
  readonly wasDead: boolean;
  /** Resolves after someone else has unmounted it. */
  readonly disconnected: Promise<void>;
}

/**
 * Serves `fileSystem` to the kernel from this thread, which must never use the mount itself.
 * @throws SetupError, with nothing newly mounted.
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

/** The kernel asks for the root's attributes before it uses them, so these are never shown. @throws if the tree cannot be served. */
async function rootOf(fileSystem: FileSystem): Promise<Attributes> {
  const asked = fileSystem.stat(ROOT);
  return (await succeedsWithin(systemClock, ROOT_WAIT_MS, Promise.allSettled([asked]))) ? asked : UNKNOWN_ROOT;
}

async function mount(options: MountOptions): Promise<Mount> {
  const { fileSystem, mountPoint, source, nodes, cacheSizeBytes, log } = options;
  if (endianness() !== 'LE') throw new Error('mounts need a little-endian machine');
  fuseAddon();
  const root = await rootOf(fileSystem);
  const wasDead = mountOn(realPathOf(mountPoint))?.source === source;
  const kernelMount = await KernelMount.create({ mountPoint, source, nodes, warn: (message) => log('warn', message) });
  let session: FuseSession | undefined;
  let closing: Promise<void> | undefined;
  const end = async (letGo: () => Promise<void> | void) => {
    try {
      await letGo();
    } catch (error) {
      log('warn', `Unmounting ${mountPoint} failed: ${messageOf(error)}`);
    }
    await Promise.all([kernelMount.close(), session?.close()]);
  };
  const close: Mount['close'] = (survivors) =>
    (closing ??= end(() => (survivors ? kernelMount.keep(survivors) : kernelMount.unmount())));

  try {
    session = new FuseSession(kernelMount, fileSystem, root, cacheSizeBytes, log);
    kernelMount.noteNegotiated(await session.ready);
    await kernelMount.widenReadahead();
  } catch (error) {
    await close(wasDead ? [] : undefined);
    throw error;
  }
  // A connection that was aborted leaves a dead mount, which must stay like any other.
  return { close, wasDead, disconnected: session.disconnected.then(() => (closing ??= end(() => undefined))) };
}
