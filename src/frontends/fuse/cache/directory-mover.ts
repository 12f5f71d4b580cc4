import { Socket } from 'node:net';
import { LRUCache } from 'lru-cache';
import { type Awaitable, lastly, trying } from '../../../base/awaitable';
import { sleep, succeedsWithin, systemClock as clock } from '../../../base/clock';
import { KeyedMutex } from '../../../base/locks';
import { namesOf, type Path, toBytes } from '../../../base/path';
import { fuseAddon } from '../addon';
import { NOTIFY } from '../protocol';
import { encodeEntryInvalidation } from '../replies';
import type { DentryTable } from './dentry-table';
import type { Dentry, EntryName, Inode } from './inode';
import type { InodeResolver } from './inode-resolver';
import type { InodeTable } from './inode-table';
import type { Notifier } from './notifier';
import type { StaleRetries } from './stale-retries';

/** About 5 s. After that the directory is moved when it is next used. */
const MAX_ATTEMPTS = 250;
const MAX_PAUSE_MS = 20;
/** A wait that takes longer may be for a lock that the waiting call holds. */
const LOCK_WAIT_MS = 20;
const MAX_MOVE_WAIT_MS = 500;
const MAX_THREADS = 1024;

interface Walk {
  readonly directory: Inode;
  /** Where the lookup thread has been given the directory. Only the end of the walk tells whether the kernel has put it there. */
  place: EntryName | undefined;
  readonly ended: Promise<unknown>;
}

/** A change to directories through this mount. The kernel holds their locks meanwhile, and applies it to its dentries. */
interface OwnChange {
  readonly moved?: Inode | undefined;
  readonly to?: Path | undefined;
  readonly removed?: Inode | undefined;
}

/** Has the kernel look up and examine files in the mount, from a thread of its own: this one has to answer the lookups. */
export class LookupThread {
  /** The requests that it causes carry this. */
  threadId: number | undefined;
  private isClosed = false;
  private socket: Socket | undefined;
  private onResult: ((isFound: boolean) => void) | undefined;

  /** @param mountPoint Absolute. It may be a symbolic link. */
  constructor(private readonly mountPoint: string) {}

  /** One at a time. @returns whether the kernel found anything there. */
  walk(path: Path): Promise<boolean> {
    if (this.isClosed) return Promise.resolve(false);
    const names = Buffer.from([toBytes(`${this.mountPoint}/.`), ...namesOf(path), ''].join('\0'), 'latin1');
    const length = Buffer.alloc(2);
    length.writeUInt16LE(names.length);
    (this.socket ??= this.start()).write(Buffer.concat([length, names]));
    return new Promise((resolve) => (this.onResult = resolve));
  }

  close(): void {
    this.isClosed = true;
    this.socket?.destroy();
    this.onResult?.(false);
  }

  private start(): Socket {
    const [fd, threadId] = fuseAddon().startWalker();
    this.threadId = threadId;
    const socket = new Socket({ fd, readable: true, writable: true });
    socket.on('data', ([errno]) => this.onResult?.(errno === 0));
    socket.on('error', () => this.close());
    return socket;
  }
}

/**
 * Keeps the kernel's dentries where the federation has the directories. getcwd(2), `..` and /proc read the dentries
 * without asking the file system, and no notification moves one. A lookup of the new name does, so this makes one.
 */
export class DirectoryMover {
  /** By thread, if its latest lookup gave a directory's alias while the first dentry was being moved to that name. */
  readonly aliasesGiven = new LRUCache<number, { alias: Dentry; moved: Promise<void> }>({ max: MAX_THREADS });
  private readonly moves = new Map<Inode, Promise<void>>();
  private readonly wanted = new Set<Inode>();
  private readonly ownChanges = new Set<OwnChange>();
  private readonly walking = new KeyedMutex<undefined>();
  private walk: Walk | undefined;
  private isClosed = false;

  constructor(
    private readonly inodes: InodeTable,
    private readonly dentries: DentryTable,
    private readonly resolver: InodeResolver,
    private readonly retries: StaleRetries,
    private readonly lookupThread: LookupThread,
    private readonly notifier: Notifier,
  ) {}

  /** Resolves when the kernel has `directory` where it is now, or that cannot be done. */
  move(directory: Inode): Promise<void> {
    this.wanted.add(directory);
    let moving = this.moves.get(directory);
    if (!moving) this.moves.set(directory, (moving = this.moveWhileWanted(directory)));
    return moving;
  }

  directoryMoved(ino: number, to: Path | undefined): Promise<void> | undefined {
    this.resolver.movesHeard++;
    const directory = this.inodes.withIno(ino);
    const isOwn = [...this.ownChanges].some((change) => change.moved === directory && change.to === to);
    return directory?.dentries && !isOwn ? this.unlessDeadlocked(this.move(directory)) : undefined;
  }

  directoryRemoved(ino: number): Promise<void> | undefined {
    const directory = this.inodes.withIno(ino);
    if (!directory?.dentries || [...this.ownChanges].some(({ removed }) => removed === directory)) return undefined;
    this.inodes.removeDirectory(directory);
    return this.unlessDeadlocked(Promise.all(directory.dentries.map((dentry) => this.detach(dentry))));
  }

  /** The walk to a file ends with a stat(2), which is the only way to give the kernel new attributes unasked. */
  rightsChanged(ino: number): Promise<void> | undefined {
    const inode = this.inodes.withIno(ino);
    return inode && inode.lookups > 0 ? this.unlessDeadlocked(this.move(inode)) : undefined;
  }

  /** Runs `work`, which makes `change`. */
  during<T>(change: OwnChange, work: () => Awaitable<T>): Awaitable<T> {
    this.ownChanges.add(change);
    return lastly(trying(work), () => this.ownChanges.delete(change));
  }

  isLookupThread(threadId: number): boolean {
    return threadId === this.lookupThread.threadId;
  }

  /** Counts a lookup by the lookup thread. @returns the dentry that the kernel is to move, if that is what the walk is for. */
  offer(directory: Inode, place: EntryName): Dentry | undefined {
    const dentry = directory.dentries?.[0];
    if (this.walk?.directory !== directory || !dentry) return undefined;
    this.walk.place = place;
    dentry.lookups++;
    return dentry;
  }

  isWalkingTo(directory: Inode): boolean {
    return this.walk?.directory === directory;
  }

  /** A wait, if it is not known just now where the kernel has `directory`. */
  arrivalOf(directory: Inode): Promise<unknown> | undefined {
    const { walk } = this;
    return walk?.directory === directory && walk.place ? succeedsWithin(clock, LOCK_WAIT_MS, walk.ended) : undefined;
  }

  /**
   * Before a request for attributes. If it follows the lookup of an alias at once, the thread is about to enter or open
   * that directory and holds no lock, so it can wait to learn whether the alias stays.
   * @throws ESTALE if the alias has been detached, since getcwd(2) would fail there.
   */
  checkAlias(nodeId: number, threadId: number): Promise<void> | undefined {
    const given = this.aliasesGiven.size === 0 ? undefined : this.aliasesGiven.get(threadId);
    if (given) this.aliasesGiven.delete(threadId);
    if (given?.alias.nodeId !== nodeId) return undefined;
    return succeedsWithin(clock, MAX_MOVE_WAIT_MS, given.moved).then(() => {
      if (this.dentries.at(given.alias.place) !== given.alias) this.retries.retryOnce(threadId, given.alias.inode);
    });
  }

  close(): void {
    this.isClosed = true;
    this.lookupThread.close();
  }

  /**
   * Waits for `work` on behalf of another node's change. `work` needs kernel locks, which a change through this mount may
   * hold while it waits for that node's mount in turn. So the wait ends early while there is such a change.
   */
  private async unlessDeadlocked(work: Promise<unknown>): Promise<void> {
    while (!(await succeedsWithin(clock, LOCK_WAIT_MS, work)) && this.ownChanges.size === 0);
  }

  private async moveWhileWanted(directory: Inode): Promise<void> {
    // The reply that has called for this move must reach the kernel first.
    await clock.yield();
    for (let failures = 0; this.wanted.delete(directory) && failures < MAX_ATTEMPTS && !this.isClosed;) {
      // A directory on a lost node is looked for again when that is back.
      if (await this.tryMoving(directory).catch(() => true)) continue;
      this.wanted.add(directory);
      await sleep(clock, Math.min(failures++, MAX_PAUSE_MS));
    }
    this.moves.delete(directory);
  }

  /** @returns whether nothing is left to do. */
  private async tryMoving(directory: Inode): Promise<boolean> {
    if (directory.lookups <= 0) return true;
    if (!(await this.resolver.find(directory))) {
      for (const dentry of directory.dentries ?? []) this.dentries.vacate(dentry);
      return true;
    }
    // From the top down, since the kernel refuses to move a dentry beneath itself.
    let first = directory;
    for (let link = directory.links.at(-1); link; link = link.parent.links.at(-1)) {
      if (isMisplaced(link.inode)) first = link.inode;
    }
    await this.dropIfUnused(first);
    return (await this.walking.holding(undefined, () => this.walkTo(first))) && first === directory;
  }

  /** Moving the first dentry detaches the alias that has its place, so that is done only if something uses the first. */
  private async dropIfUnused(directory: Inode): Promise<void> {
    const [first, alias] = directory.dentries ?? [];
    if (!first || !alias || !isMisplaced(directory)) return;
    await this.detach(first);
    // The kernel has queued its FORGET by now.
    await sleep(clock, 1);
  }

  private async walkTo(directory: Inode): Promise<boolean> {
    const path = this.inodes.pathOf(directory);
    if (path === undefined) return false;
    const ended = this.lookupThread.walk(path).then((isFound) => {
      const place = this.walk?.place;
      const dentry = directory.dentries?.[0];
      this.walk = undefined;
      if (isFound && place && dentry) this.dentries.move(dentry, place);
      return isFound && (place !== undefined || !isMisplaced(directory));
    });
    this.walk = { directory, place: undefined, ended };
    return ended;
  }

  private async detach(dentry: Dentry): Promise<void> {
    const { place } = dentry;
    if (this.dentries.at(place) !== dentry) return;
    this.dentries.vacate(dentry);
    await this.notifier.send(NOTIFY.invalidateEntry, encodeEntryInvalidation(place.parentId, place.name, false));
    // Another directory may have got the name before the kernel acted.
    const successor = this.dentries.at(place);
    if (successor) void this.move(successor.inode);
  }
}

function isMisplaced({ dentries, links }: Inode): boolean {
  const [place, link] = [dentries?.[0]?.place, links.at(-1)];
  return !!place && !!link && (place.parentId !== link.parent.id || place.name !== link.name);
}
