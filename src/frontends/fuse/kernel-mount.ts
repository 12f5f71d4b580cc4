import { readSync } from 'node:fs';
import { mkdir, mkdtemp, realpath, rmdir, stat, writeFile } from 'node:fs/promises';
import type { Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { codeOf } from '../../base/errors';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { type Address, formatAddress } from '../../base/host/address';
import { type MountEntry, mountOn, mountTable } from '../../base/host/mount-table';
import { realPathOf } from '../../config/real-path';
import { fuseAddon } from './addon';
import { announceServer, isDead } from './dead-mounts';
import { FEATURE } from './protocol';
import { decodeArguments } from './requests';
import { type NegotiatedInit, probeNodes, Standby, StandbyHandover } from './standby';
import { isRoot, MOUNT_TYPE, mountFuse, unmountAll, unmountFuse } from './system-mount';

const MAX_DEAD_MOUNTS = 8;

export interface KernelMountOptions {
  /** Made if it is missing. */
  readonly mountPoint: string;
  /** The federation's name in the mount table, by which its dead mounts are known. */
  readonly source: string;
  /** Where the federation's other nodes take TCP connections. */
  readonly nodes: readonly Address[];
  readonly warn: (message: string) => void;
}

/** A mount in the kernel's table. If this process dies it stays there, and gives errors. */
export class KernelMount {
  private readonly device: string;
  private readonly standby: Standby;
  private readonly announcement: Server;

  private constructor(
    /** For notifications. Requests are read from a clone, whose closing fails those that it has left unanswered. */
    readonly connection: number,
    readonly path: string,
    private readonly options: KernelMountOptions,
    /** Known from the start if the connection was taken over from a server that has gone. */
    public negotiated?: NegotiatedInit,
  ) {
    this.device = mountOn(path)?.device ?? '';
    this.standby = new Standby(connection, options.warn);
    this.announcement = announceServer(this.device);
    if (negotiated) this.noteNegotiated(negotiated);
  }

  /** @throws an error whose message gives the cause and the remedy. */
  static async create(options: KernelMountOptions): Promise<KernelMount> {
    const { mountPoint, source } = options;
    const point = realPathOf(mountPoint);
    for (let count = 0; count < MAX_DEAD_MOUNTS; count++) {
      const dead = mountOn(point);
      if (!dead || !(await isDead(dead))) break;
      const handover = await StandbyHandover.begin(dead.device);
      if (dead.source !== source) await clearForeign(dead, handover, options.nodes);
      else if (handover)
        return new KernelMount(await handover.takeConnection(), point, options, handover.instructions.negotiated);
      else if (isRoot()) return new KernelMount(await mountOver(dead), point, options);
      else {
        options.warn(`The dead mount on ${point} has lost its standby, so the directory beneath shows for a moment.`);
        await unmountAll(dead);
      }
    }
    const path = await prepare(mountPoint);
    return new KernelMount(await mountFuse(path, source), path, options);
  }

  /** From now on the standby can answer in this process's place. */
  noteNegotiated(negotiated: NegotiatedInit): void {
    this.negotiated = negotiated;
    this.instructStandby(this.options.nodes, false);
  }

  /** The protocol can only lower the kernel's 128 KiB, and only root can raise it. */
  async widenReadahead(): Promise<void> {
    const setting = `/sys/class/bdi/${this.device}/read_ahead_kb`;
    if (isRoot()) await writeFile(setting, String(MAX_IO_BYTES / 1024)).catch(() => undefined);
  }

  /** Succeeds on a busy mount, and on one that someone else has unmounted. */
  async unmount(): Promise<void> {
    const top = mountOn(this.path);
    if (top?.source === this.options.source && top.device === this.device) await unmountAll(top);
  }

  /** Leaves the mount to its standby, which unmounts it once none of `nodes` takes connections, if there are any. */
  keep(nodes: readonly Address[]): void {
    this.instructStandby(nodes, nodes.length > 0);
    this.standby.activate();
  }

  /** Ends the standby too, unless the mount was left to it. */
  async close(): Promise<void> {
    this.announcement.close();
    fuseAddon().close(this.connection);
    await this.standby.dismiss();
  }

  private instructStandby(nodes: readonly Address[], endsWithNodes: boolean): void {
    const { path, device, negotiated } = this;
    if (negotiated) this.standby.instruct({ path, device, negotiated, nodes, endsWithNodes });
  }
}

/** Another federation's programs would take this one's tree for theirs, so its dead mount goes only if it has ended. */
async function clearForeign(
  dead: MountEntry,
  handover: StandbyHandover | undefined,
  own: readonly Address[],
): Promise<void> {
  if (handover) {
    const ownAddresses = new Set(own.map(formatAddress));
    const { nodes } = handover.instructions;
    if (!nodes.some((node) => ownAddresses.has(formatAddress(node))) && (await probeNodes(nodes)).includes('listens')) {
      handover.cancel();
      throw new Error(
        `${dead.source} is still running and has lost its mount there, so stop that or choose another mount point`,
      );
    }
    fuseAddon().close(await handover.takeConnection());
  }
  await unmountAll(dead);
}

/** Mounts on top of a dead mount. Any others beneath are unmounted, so that they do not pile up. */
async function mountOver({ mountPoint, source }: MountEntry): Promise<number> {
  const stack = mountTable().filter((each) => each.mountPoint === mountPoint && each.source === source);
  for (let depth = stack.length; depth > 1; depth--) await unmountFuse(mountPoint);
  return mountFuse(mountPoint, source);
}

/** Makes the directory. @returns its real path. */
async function prepare(mountPoint: string): Promise<string> {
  const occupant = mountOn(realPathOf(mountPoint));
  if (occupant?.type === MOUNT_TYPE) {
    throw new Error(`${occupant.source} is mounted there, so stop that or choose another mount point`);
  }
  await mkdir(mountPoint, { recursive: true }).catch((error: unknown) => {
    if (codeOf(error) === 'EEXIST') return;
    throw new Error(`the directory cannot be made (${codeOf(error)}), so choose another mount point`);
  });
  const path = await realpath(mountPoint);
  if (!(await stat(path)).isDirectory()) throw new Error('it is not a directory, so choose another mount point');
  return path;
}

export interface KernelOffer {
  readonly protocol: string;
  readonly hasPassthrough: boolean;
}

/**
 * Mounts on a folder of its own, for just long enough to hear the kernel's first request.
 * @throws an error whose message gives the cause and the remedy.
 */
export async function tryMounting(): Promise<KernelOffer> {
  fuseAddon();
  const folder = await mkdtemp(join(tmpdir(), 'fedfs-trial-')).catch((error: unknown) => {
    throw new Error(`no folder can be made in ${tmpdir()} (${codeOf(error)}), so set TMPDIR to another`);
  });
  try {
    const options = { mountPoint: folder, source: 'trial', nodes: [], warn: () => undefined };
    const kernelMount = await KernelMount.create(options);
    try {
      const request = Buffer.alloc(MAX_IO_BYTES);
      const { major, minor, features } = decodeArguments('init', request, readSync(kernelMount.connection, request));
      return { protocol: `${major}.${minor}`, hasPassthrough: (features & FEATURE.passthrough) !== 0n };
    } finally {
      await kernelMount.unmount().finally(() => kernelMount.close());
    }
  } finally {
    await rmdir(folder);
  }
}
