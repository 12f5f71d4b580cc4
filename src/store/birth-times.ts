import { lstatSync } from 'node:fs';
import { typeOf } from '../base/files/attributes';
import { type Clock, msOf, type Timer } from '../base/clock';
import { FsError } from '../base/errors';
import type { MountEntry } from '../base/host/mount-table';
import { WorkUnderWay } from '../base/tasks';
import { mountOfDevice } from './file-handle';
import type { LocalStat } from './store';
import { type Errno, O_PATH, type CallResult, type System, type SystemStat } from './system';

/** Longer than a tick of the clock that stamps files. */
const TICK_MS = 25;
const REUSING_NUMBERS = /^(ext[234]|xfs|nfs4?|overlay)$/;

/**
 * Where the kernel gives no file handles, or the addon is missing, a birth time tells apart the files that get one inode
 * number in turn. This makes sure that it does, and refuses the file systems on which it cannot.
 */
export class BirthTimes {
  private readonly mounts = new Map<bigint, MountEntry | undefined>();
  /** An inode that is held keeps its number, so the next file to get that is born in a later tick. */
  private readonly held = new Map<string, { readonly close: () => CallResult; readonly timer: Timer }>();
  private readonly closing = new WorkUnderWay();

  constructor(private readonly clock: Clock) {}

  /** `system`, whose `lstat` and `fstat` now throw ENOTSUP for a file that could be taken for another. */
  guard(system: System): System {
    const checked = (outcome: CallResult<SystemStat>, hold: () => CallResult): CallResult<SystemStat> => {
      if (outcome instanceof Promise) return outcome.then((stat) => checked(stat, hold));
      if (typeof outcome === 'number' || outcome.hasHandle) return outcome;
      this.checkDisk(outcome);
      return this.needsHolding(outcome) ? this.statAndHold(system, hold()) : outcome;
    };
    return {
      ...system,
      lstat: (root, path) => checked(system.lstat(root, path), () => system.open(root, path, O_PATH, 0)),
      fstat: (fd) => checked(system.fstat(fd), () => system.reopen(fd, O_PATH)),
    };
  }

  close(): Promise<void> {
    for (const key of this.held.keys()) this.release(key);
    return this.closing.finished();
  }

  private needsHolding(stat: LocalStat): boolean {
    const isYoung = Math.abs(this.clock.wallMs() - msOf(stat.birthtimeNs)) <= TICK_MS;
    return isYoung && !this.held.has(inodeKeyOf(stat));
  }

  /** Describes the file that is held, since the one seen before may have gone in between. */
  private async statAndHold(system: System, opening: CallResult): Promise<SystemStat | Errno> {
    const fd = await opening;
    if (fd < 0) return fd;
    const stat = await system.fstat(fd);
    // On a worker thread, Node warns if it is to close a descriptor that the addon has opened.
    const close = () => system.close(fd);
    if (typeof stat === 'number' || !this.needsHolding(stat)) await close();
    else {
      const key = inodeKeyOf(stat);
      this.held.set(key, { close, timer: this.clock.after(TICK_MS, () => this.release(key)) });
    }
    return stat;
  }

  private release(key: string): void {
    const held = this.held.get(key);
    if (!held) return;
    this.held.delete(key);
    held.timer.cancel();
    void this.closing.run(held.close);
  }

  /** Paths are looked up from the root down, so the first file seen on a disk is its topmost directory within the store. */
  private checkDisk(stat: LocalStat): void {
    const isNew = !this.mounts.has(stat.dev);
    const mount = isNew ? mountOfDevice(stat.dev) : this.mounts.get(stat.dev);
    if (mount && stat.birthtimeNs === 0n && REUSING_NUMBERS.test(mount.type)) {
      throw refusal(mount, 'records no birth times', 'build the sys addon');
    }
    if (isNew && mount?.type === 'overlay' && mayHaveLowerFiles(stat, mount)) {
      throw refusal(mount, 'changes birth times', 'use a new directory, or the sys addon on Linux 6.6 or later');
    }
    if (isNew) this.mounts.set(stat.dev, mount);
  }
}

export function inodeKeyOf({ dev, ino }: LocalStat): string {
  return `${dev}:${ino}`;
}

/** Copy-up gives a lower layer's file a new birth time. A directory that merges several layers reports one link. */
function mayHaveLowerFiles(top: LocalStat, { mountPoint }: MountEntry): boolean {
  if (typeOf(top.mode) !== 'directory' || top.nlink === 1) return true;
  return top.birthtimeNs < lstatSync(mountPoint, { bigint: true }).birthtimeNs;
}

function refusal({ type, mountPoint }: MountEntry, problem: string, remedy: string): FsError {
  const cause = `the ${type} file system on ${mountPoint} ${problem} and gives this process no file handles`;
  return new FsError('ENOTSUP', `${cause}, so its files cannot be told apart; ${remedy}`);
}
