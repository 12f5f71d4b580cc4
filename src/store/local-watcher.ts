import { constants, readFileSync } from 'node:fs';
import { msOf } from '../base/clock';
import { typeOf } from '../base/files/attributes';
import type { Name, Path } from '../base/path';
import type { CallScheduler } from './call-scheduler';
import { InnerMounts } from './inner-mounts';
import { type DiskKind, diskKindOf } from './disk-kind';
import {
  type Inspection,
  type LocalStat,
  OVERFLOW,
  type StoreFile,
  type StoreWatcher,
  type WatchListener,
} from './store';
import { errno, type System, valueOf } from './system';

const IN_MODIFY = 0x2;
const IN_ATTRIB = 0x4;
const IN_CLOSE_WRITE = 0x8;
const IN_OPEN = 0x20;
/** IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE and IN_DELETE. */
const IN_NAMES = 0x3c0;
/** IN_DELETE_SELF and IN_MOVE_SELF. */
const IN_SELF = 0xc00;
const IN_ONESHOT = 0x8000_0000;

/** Setting only the modification time gives IN_MODIFY, as does each write to a file in the directory. */
const DIRECTORY_ONCE = IN_ONESHOT | IN_MODIFY | IN_ATTRIB;
const DIRECTORY_LASTING = IN_NAMES | IN_SELF;
const FILE_ONCE = IN_ONESHOT | IN_MODIFY | IN_ATTRIB | IN_OPEN | IN_SELF;

/** An inode has one watch in each inotify instance, so each kind of watch has its own. An id's low bit tells which. */
const ONCE = 0;
const LASTING = 1;
type Queue = typeof ONCE | typeof LASTING;

// The layout of an `inotify_event`, in 32-bit words.
const NAME_LENGTH_AT = 3;
const NAME_AT = 4;
const EVENT_BUFFER_BYTES = 65_536;
/** Enough for a full queue of the usual length, with the longest names. */
const MAX_READS = 128;

/** Linux writes a dirty page back within 35 s by default. The next store to it faults, which moves the file's times. */
const DIRTY_MS = 60_000;

export const MORE_WATCHES =
  'raise the sysctl fs.inotify.max_user_watches, or declare trees that do not change immutable';

/** The user's limit of watches on this host, or in this user namespace if that is lower. */
export function watchLimit(): number {
  const limits = ['fs/inotify/max_user_watches', 'user/max_inotify_watches'].flatMap((name) => {
    try {
      return Number(readFileSync(`/proc/sys/${name}`, 'latin1'));
    } catch {
      return [];
    }
  });
  return limits.length === 0 ? 0 : Math.min(...limits);
}

type Holding = <T>(path: Path, use: (held: number, system: System) => Promise<T>) => Promise<T>;
type Armed = { -readonly [Key in keyof Inspection]: Inspection[Key] };

/** `StoreWatcher` on inotify. Its descriptors are not in the event loop, so no event wakes the process. */
export class LocalWatcher implements StoreWatcher {
  private readonly instances: (number | undefined)[] = [];
  private readonly kinds = new Map<bigint, DiskKind>();
  private mounts: InnerMounts | undefined;
  private events: Buffer | undefined;

  constructor(
    private readonly scheduler: CallScheduler,
    private readonly root: number,
    private readonly holding: Holding,
  ) {}

  limit(): number {
    return watchLimit();
  }

  inspect(path: Path, wantsWatches: boolean): Promise<Inspection> {
    return this.holding(path, async (held, system) => {
      const stat = valueOf(await system.fstat(held));
      const [kind, type] = [this.kindOf(stat, held), typeOf(stat.mode)];
      const found: Armed = { stat, once: undefined, lasting: undefined, isRefused: false, hasWriter: false };
      if (type === 'file') await this.inspectFile(system, held, found, kind, wantsWatches);
      else if (!wantsWatches || kind === 'other') return found;
      else if (type === 'directory') await this.arm(system, held, found, DIRECTORY_ONCE, DIRECTORY_LASTING);
      else await this.arm(system, held, found, FILE_ONCE & ~IN_OPEN);
      if (found.once !== undefined) found.stat = valueOf(await system.fstat(held));
      return found;
    });
  }

  isInMemory(stat: LocalStat): boolean {
    return typeOf(stat.mode) === 'file' && (this.kinds.get(stat.dev) ?? 'memory') === 'memory';
  }

  mayHideStores(stat: LocalStat): boolean {
    const mayBeDirty = msOf(stat.ctimeNs) + DIRTY_MS > this.scheduler.clock.wallMs();
    return (typeOf(stat.mode) === 'file' && mayBeDirty) || this.isInMemory(stat);
  }

  hasWriter({ fd }: Pick<StoreFile, 'fd'>, stat: LocalStat): boolean | undefined {
    const kind = fd === undefined ? 'other' : this.kindOf(stat, fd);
    if (fd === undefined || kind === 'other') return undefined;
    const writers = this.scheduler.inline.hasWriter(fd) as number;
    return writers > 0 || (writers === 0 && kind !== 'overlay') ? writers > 0 : undefined;
  }

  isShared({ fd }: StoreFile, stat: LocalStat): boolean {
    return fd !== undefined && this.kindOf(stat, fd) !== 'other' && (this.scheduler.inline.isShared(fd) as number) > 0;
  }

  unwatch(id: number): void {
    const instance = this.instances[id % 2];
    if (instance !== undefined) void this.scheduler.inline.removeWatch(instance, Math.floor(id / 2));
  }

  takeEvents(listener: WatchListener): void {
    if (this.mounts?.haveChanged()) listener(OVERFLOW.lasting, undefined);
    for (const [queue, instance] of this.instances.entries()) {
      for (let reads = 0; instance !== undefined && reads < MAX_READS; reads++) {
        const events = (this.events ??= Buffer.allocUnsafeSlow(EVENT_BUFFER_BYTES));
        const length = this.scheduler.inline.readEvents(instance, events) as number;
        if (length <= 0) break;
        decodeEvents(events, length, queue, listener);
      }
    }
  }

  close(): void {
    this.mounts?.close();
    this.mounts = undefined;
    for (const instance of this.instances.splice(0))
      if (instance !== undefined) void this.scheduler.inline.close(instance);
  }

  /** The watch comes after this open, which would spend it, and before the lease, so that no writer slips between them. */
  private async inspectFile(system: System, held: number, found: Armed, kind: DiskKind, wantsWatches: boolean) {
    found.hasWriter = undefined;
    const fd = kind === 'other' ? -1 : await system.reopen(held, constants.O_RDONLY | constants.O_NONBLOCK);
    if (fd < 0) return;
    if (wantsWatches && kind !== 'overlay')
      await this.arm(system, fd, found, FILE_ONCE, kind === 'memory' ? IN_CLOSE_WRITE : undefined);
    found.hasWriter = this.hasWriter({ fd }, found.stat);
    await system.close(fd);
  }

  /** Sets both watches or neither. */
  private async arm(system: System, fd: number, found: Armed, onceMask: number, lastingMask?: number): Promise<void> {
    const lasting = lastingMask === undefined ? undefined : await this.add(system, LASTING, fd, lastingMask);
    const once = lasting !== undefined && lasting < 0 ? lasting : await this.add(system, ONCE, fd, onceMask);
    if (once >= 0) Object.assign(found, { once, lasting });
    else if (lasting !== undefined && lasting >= 0) this.unwatch(lasting);
    found.isRefused = once < 0 && once !== errno('EACCES') && once !== errno('ENOTSUP');
  }

  private async add(system: System, queue: Queue, fd: number, mask: number): Promise<number> {
    const instance = this.instances[queue] ?? (this.scheduler.inline.openInotify() as number);
    if (instance < 0) return instance;
    this.instances[queue] = instance;
    this.mounts ??= new InnerMounts(this.scheduler.inline, this.root);
    const watch = await system.addWatch(instance, fd, mask);
    return watch < 0 ? watch : 2 * watch + queue;
  }

  private kindOf({ dev }: LocalStat, held: number): DiskKind {
    let kind = this.kinds.get(dev);
    if (!kind) this.kinds.set(dev, (kind = diskKindOf(held)));
    return kind;
  }
}

function decodeEvents(events: Buffer, length: number, queue: number, listener: WatchListener): void {
  const words = new Int32Array(events.buffer, 0, length / 4);
  for (let at = 0; at < words.length;) {
    const [watch = -1, nameBytes = 0] = [words[at], words[at + NAME_LENGTH_AT]];
    const start = 4 * (at + NAME_AT);
    const hasName = nameBytes > 0 && queue === LASTING;
    const name = hasName ? (events.toString('latin1', start, events.indexOf(0, start)) as Name) : undefined;
    if (watch >= 0) listener(2 * watch + queue, name);
    else listener(queue === ONCE ? OVERFLOW.once : OVERFLOW.lasting, undefined);
    at += NAME_AT + nameBytes / 4;
  }
}
