import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { type Inspection, OVERFLOW, type StoreWatcher } from '../../../store/store';
import type { SleepingFile, SleepingFiles } from './sleeping-files';

/** Each pins an inode, which with the watch takes about 1 KiB of the kernel's memory. */
const MAX_WATCHES = 262_144;
/** Of the user's limit, for all nodes on the host together. The rest is for editors, build tools and other jobs. */
const USER_SHARE = 0.5;
/** Files leave this share of the node's watches free, for the directories that come before the next round. */
const HEADROOM = 0.125;
/** When the system refuses a watch, others have taken theirs too. The node then keeps to this share of what it had. */
const KEPT_SHARE = 0.75;
/** In a round. Were it fast, a data set that is too large would lose each watch before the file is read again. */
const TURNOVER = 0.001;
const RETRY_MS = 10_000;
/** The kernel queues 16,384 events by default. The node reads them before its own work could fill that. */
const MAX_OWN_EVENTS = 4096;

/** A file or a directory. It need not be looked at while it has a `once` watch. */
export abstract class Watched {
  once: number | undefined;
  lasting: number | undefined;

  constructor(readonly path: Path) {}

  abstract get isDirectory(): boolean;
  /** It is to be looked at in the next round. */
  abstract wake(): void;
  /** Its lasting watch has told of a name. Without one, that watch has ended, and anything may have happened. */
  abstract hear(name: Name | undefined): void;
}

/** Files that keep their watches without being objects. */
export interface Sleepers {
  readonly sleeping: Pick<SleepingFiles, 'size' | 'hasWatch' | 'takeByWatch' | 'takeOldest'>;
  /** Makes it an object again, which has its watch. */
  rouse(sleeper: SleepingFile | undefined): Watched | undefined;
}

/** Shares out this node's watches, and brings their events to what they watch. */
export class Watches {
  sleepers: Sleepers | undefined;
  private readonly byId = new Map<number, Watched>();
  private ofFiles = 0;
  private allowance = 0;
  private retryMs = -Infinity;
  private ownEvents = 0;
  private deliveries = 0;
  private isDelivering = false;
  private inspections = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'membership' | 'rpc'>,
    private readonly watcher: StoreWatcher,
  ) {}

  get count(): number {
    return this.byId.size + (this.sleepers?.sleeping.size ?? 0);
  }

  hasRoomFor(watched: Watched): boolean {
    if (this.context.clock.nowMs() >= this.retryMs) this.allow(this.fairShare());
    if (watched.isDirectory && watched.lasting !== undefined) return true;
    return this.count + this.inspections < (watched.isDirectory ? this.allowance - 1 : this.filesAllowance);
  }

  /** Describes what is at the path now, with watches if there is room. Pass the result to `adopt` or `discard`. */
  async inspect(watched: Watched): Promise<Inspection | undefined> {
    const [wantsWatches, { deliveries }] = [this.hasRoomFor(watched), this];
    this.inspections += 2;
    const found = await this.watcher.inspect(watched.path, wantsWatches).catch(() => undefined);
    this.inspections -= 2;
    if (found?.isRefused) this.allow(Math.min(this.allowance, Math.floor(KEPT_SHARE * this.count)));
    // An event of the new watch may have been delivered already, to nobody.
    if (found?.once !== undefined && deliveries !== this.deliveries) watched.wake();
    return found;
  }

  adopt(watched: Watched, { once, lasting }: Pick<Inspection, 'once' | 'lasting'>): void {
    if (watched.once !== once) this.remove(watched.once);
    if (watched.lasting !== lasting) this.remove(watched.lasting);
    this.assign(once, watched);
    this.assign(lasting, watched);
    watched.once = once;
    watched.lasting = lasting;
  }

  discard(found: Inspection | undefined): void {
    for (const id of [found?.once, found?.lasting])
      if (id !== undefined && !this.byId.has(id) && !this.sleepers?.sleeping.hasWatch(id)) this.unwatch(id);
  }

  release(watched: Watched): void {
    this.remove(watched.once);
    this.remove(watched.lasting);
    this.deliverIfDue();
  }

  /** Leaves the watch itself as it is. */
  forget(id: number, watched: Watched): void {
    this.byId.delete(id);
    if (!watched.isDirectory) this.ofFiles--;
    if (watched.once === id) watched.once = undefined;
    else watched.lasting = undefined;
  }

  /** Call when the node has caused an event. */
  noteOwnEvent(): void {
    this.ownEvents++;
    this.deliverIfDue();
  }

  deliver(): void {
    this.ownEvents = 0;
    this.deliveries++;
    this.isDelivering = true;
    this.watcher.takeEvents(this.onEvent);
    this.isDelivering = false;
  }

  /**
   * Takes watches from files, the oldest first, until directories have room again.
   * @param areWanted Other files go without, so a few more make way.
   */
  shed(areWanted: boolean): void {
    const most = Math.floor(this.filesAllowance * (areWanted ? 1 - TURNOVER : 1));
    for (let oldest; this.count > most && (oldest = this.rouseOldest());) this.end(oldest);
    for (const watched of this.byId.values()) {
      if (this.count <= most || this.ofFiles === 0) return;
      if (!watched.isDirectory) this.end(watched);
    }
  }

  private ownerOf(id: number): Watched | undefined {
    return this.byId.get(id) ?? this.sleepers?.rouse(this.sleepers.sleeping.takeByWatch(id));
  }

  private rouseOldest(): Watched | undefined {
    return this.sleepers?.rouse(this.sleepers.sleeping.takeOldest());
  }

  private deliverIfDue(): void {
    if (this.ownEvents >= MAX_OWN_EVENTS && !this.isDelivering) this.deliver();
  }

  private get filesAllowance(): number {
    return Math.floor((1 - HEADROOM) * this.allowance);
  }

  private readonly onEvent = (id: number, name: Name | undefined): void => {
    const watched = this.ownerOf(id);
    if (!watched) this.checkOverflow(id);
    else if (name !== undefined) watched.hear(name);
    else if (id === watched.lasting) this.end(watched);
    else {
      this.forget(id, watched);
      watched.wake();
    }
  };

  private checkOverflow(id: number): void {
    if (id !== OVERFLOW.once && id !== OVERFLOW.lasting) return;
    for (const watched of this.byId.values()) {
      if (id === OVERFLOW.once) watched.wake();
      else if (watched.lasting !== undefined) this.end(watched);
    }
    for (let next; id === OVERFLOW.once && (next = this.rouseOldest());) next.wake();
  }

  private end(watched: Watched): void {
    const hadLasting = watched.lasting !== undefined;
    this.release(watched);
    watched.wake();
    if (hadLasting) watched.hear(undefined);
  }

  /** An inode that has come to another path keeps its watches' ids, which the old path then loses. */
  private assign(id: number | undefined, watched: Watched): void {
    const former = id === undefined ? watched : this.ownerOf(id);
    if (id === undefined || former === watched) return;
    if (former) {
      const wasLasting = former.lasting === id;
      this.forget(id, former);
      former.wake();
      if (wasLasting) former.hear(undefined);
    }
    this.byId.set(id, watched);
    if (!watched.isDirectory) this.ofFiles++;
  }

  private remove(id: number | undefined): void {
    const watched = id === undefined ? undefined : this.byId.get(id);
    if (id === undefined || !watched) return;
    this.forget(id, watched);
    this.unwatch(id);
  }

  /** The end of a watch is an event too. */
  private unwatch(id: number): void {
    this.watcher.unwatch(id);
    this.ownEvents++;
  }

  private allow(count: number): void {
    this.allowance = count;
    this.retryMs = this.context.clock.nowMs() + RETRY_MS;
  }

  private fairShare(): number {
    const { membership, rpc } = this.context;
    const host = membership.view.memberOf(rpc.self)?.address.host;
    const nodesHere = membership.view.members.filter(({ address }) => address.host === host).length;
    return Math.min(MAX_WATCHES, Math.floor((USER_SHARE * this.watcher.limit()) / Math.max(1, nodesHere)));
  }
}
