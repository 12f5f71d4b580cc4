// This folder tracks what the kernel holds of the tree (inodes, dentries, attributes, pages and sizes), and keeps that
// right while other nodes change it. This file decides what the kernel may cache, and takes it back.
import { constants } from 'node:os';
import { sleep, succeedsWithin, systemClock as clock } from '../../../base/clock';
import { type Attributes, SET_GID, SET_UID } from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import { allOf } from '../../../base/tasks';
import type { Validity, Watcher } from '../../../federal/file-system';
import type { FuseDevice } from '../addon';
import { NOTIFY } from '../protocol';
import { type AttributesReply, encodeEntryInvalidation, encodeInodeInvalidation, type EntryReply } from '../replies';
import type { CachedName, Inode, InodeLink } from './inode';
import type { InodeTable } from './inode-table';
import { MissTable } from './misses';
import type { Notifier } from './notifier';
import type { PageCache } from './page-cache';
import { RETRY_MS } from './stale-retries';
import type { InodeTrimmer } from './trimmer';

/** The kernel counts in ticks of up to 10 ms, rounds a timeout up, and honours it through its last tick. */
const TICK_SLACK_MS = 20;
/** The kernel starts a timeout only when the caller runs again, which on a busy host takes a while. */
const WAKING_SHARE = 1 / 6;
/** The timeout of a name that cannot be invalidated safely, such as a directory's. */
const BRIEF_MS = 10 + TICK_SLACK_MS;
/**
 * The timeout of a miss, and how long it counts as cached, since the caller may be slow to run again. A call that holds the
 * directory's lock may have to wait that out, as when nodes race to make one name.
 */
const MISS = { timeoutMs: 100, countedMs: 250 };
const LONGEST_MS = 60_000;
/** How long a call may take from passing a cached name to asking about its file. */
const DOUBT_SLACK_MS = 1000;
/** How long the callers that have been sent a new mode or owner get to run again. */
const NEW_RIGHTS_MS = 100;
/** How long a directory in which this mount has made a name counts as one in which it makes more. */
const MAKING_MS = 1000;

export const UNCACHEABLE: Validity = { nameUntilMs: 0, attributesUntilMs: 0 };

type Wait = Promise<unknown> | undefined;

function timeoutMs(untilMs: number, nowMs: number): number {
  const leftMs = untilMs - nowMs;
  return Math.max(leftMs - Math.max(TICK_SLACK_MS, leftMs * WAKING_SHARE), 0);
}

/** The kernel does not say when a directory is someone's working directory, or a FIFO is open. */
function mayBeInUseUnreported({ type }: Inode): boolean {
  return type !== 'file' && type !== 'symlink';
}

/**
 * An invalidation makes the kernel discard the replies that their callers have not yet taken, and check those callers by
 * the mode and owners that it had. So new ones are at first not cached, which leaves nothing to invalidate. The first
 * reply with them does not count: it may have crossed the invalidation that announced them.
 */
function noteRights(inode: Inode, { mode, uid, gid }: Attributes, nowMs: number): void {
  const old = inode.attributes;
  if (uid !== old.uid) (inode.formerOwners ??= new Set()).add(old.uid);
  if (mode !== old.mode || uid !== old.uid || gid !== old.gid) inode.rightsUnsureUntilMs = Infinity;
  else if (inode.rightsUnsureUntilMs === Infinity) inode.rightsUnsureUntilMs = nowMs + NEW_RIGHTS_MS;
}

function* linksBeneath(directory: Inode): Generator<InodeLink> {
  const directories = [directory];
  for (const { children } of directories) {
    for (const link of children?.values() ?? []) {
      if (link.inode.children) directories.push(link.inode);
      yield link;
    }
  }
}

/**
 * Lets the kernel cache names and attributes, and takes them back before they change.
 *
 * Attributes are simply invalidated, which takes no lock. Invalidating a name takes its directory's lock, which a call
 * that waits for the very change may hold. So no change waits for that; the name is made harmless through attributes,
 * which the kernel must renew before it checks any permission:
 *
 * - A closed file with one name becomes *doubted*, and loses its attributes. If the name has gone when the kernel asks
 *   for them it gets ESTALE, on which it looks the path up afresh. It gives ENOTDIR without asking, though, so the name
 *   is withdrawn too, with a wait that is brief unless a file of another type has taken it.
 * - fstat(2) would not try again, so any other name is *withdrawn*, and its directory loses its attributes. If the name
 *   has gone when the kernel asks for those, the answer waits until the name is invalidated or has expired. A directory's
 *   own name always expires, and soon: invalidating it would detach whatever is mounted or working there.
 * - The absence of a name is withdrawn too.
 */
export class KernelCache implements Watcher {
  /** Read it before asking the federation, and pass it on with the answer: a change between the two forbids caching. */
  changes = 0;
  /** By directory, each with a promise of the moment when the kernel no longer uses it. */
  private readonly withdrawn = new Map<Inode, Map<CachedName, Promise<unknown>>>();
  private readonly misses = new MissTable();

  constructor(
    private readonly inodes: InodeTable,
    private readonly pages: PageCache,
    private readonly device: FuseDevice,
    private readonly notifier: Notifier,
    private readonly trimmer: Pick<InodeTrimmer, 'noteChanged'>,
  ) {}

  /** What to tell the kernel of a name. It counts as one lookup of the inode, so the reply must be sent. */
  entryReply(
    parent: Inode,
    name: Name,
    attributes: Attributes,
    validity = UNCACHEABLE,
    changes = this.changes,
  ): EntryReply {
    const nowMs = clock.nowMs();
    const known = this.inodes.withIno(attributes.ino);
    // A doubted file that turns up under another name gets a new node id. Under the old id, these attributes would let the
    // kernel go on using the old name.
    if (known && known.doubtedUntilMs > nowMs && parent.children?.get(name)?.inode !== known) this.inodes.retire(known);

    const link = this.inodes.bind(parent, name, attributes);
    const { inode } = link;
    inode.lookups++;
    const mayCache = this.mayCacheIn(parent, changes, nowMs) && !inode.hasAliases;
    const longestMs = mayBeInUseUnreported(inode) && !validity.isFixed ? BRIEF_MS : LONGEST_MS;
    const untilMs = Math.min(validity.nameUntilMs, nowMs + longestMs);
    // link(2) goes by the set-ID bits that the kernel last saw, and only a lookup would show that they have gone.
    const isSetId = inode.type === 'file' && (attributes.mode & (SET_UID | SET_GID)) !== 0;
    const nameMs = mayCache && !isSetId ? timeoutMs(untilMs, nowMs) : 0;
    if (inode.doubtedUntilMs > 0) inode.doubtedUntilMs = link.untilMs = 0;
    if (nameMs > 0) link.untilMs = Math.max(link.untilMs, untilMs);
    const { attributesMs } = this.attributesReply(inode, attributes, validity.attributesUntilMs, changes);
    return { nodeId: inode.id, nameMs, attributes, attributesMs };
  }

  mayCacheMiss(parent: Inode, { nameUntilMs }: Validity, changes: number): boolean {
    const nowMs = clock.nowMs();
    const isWorthIt = parent.noMissCachingUntilMs <= nowMs && timeoutMs(nameUntilMs, nowMs) > 0;
    return isWorthIt && this.mayCacheIn(parent, changes, nowMs);
  }

  /** For how long the kernel may believe that `name` is not there. */
  missMs(parent: Inode, name: Name, validity: Validity, changes: number): number {
    if (!this.mayCacheMiss(parent, validity, changes)) return 0;
    const nowMs = clock.nowMs();
    const untilMs = Math.min(validity.nameUntilMs, nowMs + MISS.countedMs);
    return this.misses.add(parent, name, untilMs, nowMs)
      ? Math.min(MISS.timeoutMs, timeoutMs(validity.nameUntilMs, nowMs))
      : 0;
  }

  /**
   * For a name that was made through this mount. The kernel looks it up first, and replaces the miss by itself. Where
   * that goes on, misses are not worth caching, and their invalidation would have to wait for the directory's lock.
   */
  noteMade(parent: Inode, name: Name): void {
    this.misses.take(parent, name);
    parent.noMissCachingUntilMs = clock.nowMs() + MAKING_MS;
  }

  /** Withdraws the absence of `names`, or by default of every name. */
  takeBackMisses(directory: Inode, names: readonly Name[] = this.misses.namesIn(directory)): Wait {
    return allOf(
      names.map((name) => {
        const miss = this.misses.take(directory, name);
        const leftMs = (miss?.untilMs ?? 0) - clock.nowMs();
        if (!miss || leftMs <= 0) return undefined;
        return this.withdraw(miss, succeedsWithin(clock, leftMs, this.invalidateName(miss, true)));
      }),
    );
  }

  attributesReply(inode: Inode, attributes: Attributes, untilMs: number, changes: number): AttributesReply {
    const nowMs = clock.nowMs();
    noteRights(inode, attributes, nowMs);
    const mayCache =
      changes === this.changes &&
      inode.rightsUnsureUntilMs <= nowMs &&
      inode.doubtedUntilMs <= nowMs &&
      this.inodes.isCurrent(inode) &&
      !inode.hasAliases &&
      !this.withdrawn.has(inode) &&
      !(inode.handles && this.pages.wouldStayStale(inode, attributes));
    this.pages.noteReply(inode, attributes);
    inode.attributes = attributes;
    const cappedMs = Math.min(untilMs, nowMs + LONGEST_MS);
    const attributesMs = mayCache ? timeoutMs(cappedMs, nowMs) : 0;
    if (attributesMs > 0) inode.attributesUntilMs = Math.max(inode.attributesUntilMs, cappedMs);
    return { attributes, attributesMs };
  }

  isDoubted(inode: Inode): boolean {
    return inode.doubtedUntilMs > 0 && inode.doubtedUntilMs > clock.nowMs();
  }

  /** A lookup has shown that `link` is still right, so its file is no longer doubted. */
  confirm(link: InodeLink, untilMs: number, changes: number): void {
    if (changes === this.changes && untilMs >= link.untilMs) link.inode.doubtedUntilMs = 0;
  }

  /** Stops caching names in `directory` for as long as a retry may last, so that what it finds does not become doubted. */
  suspendNameCaching(directory: Inode): void {
    directory.noNameCachingUntilMs = clock.nowMs() + RETRY_MS;
  }

  /** Takes back all that is cached in a directory that has just got an alias, since changes reach only one of its ids. */
  takeBackFrom(directory: Inode): Wait {
    const links = [...(directory.children?.values() ?? [])];
    const misses = this.takeBackMisses(directory);
    return allOf([this.invalidateAttributes(directory), misses, ...links.map((link) => this.takeBack(link))]);
  }

  withdrawnFrom(directory: Inode): ReadonlyMap<CachedName, Promise<unknown>> | undefined {
    return this.withdrawn.get(directory);
  }

  /** For a doubted file that has just been opened: fstat(2) must not get ESTALE, so its names are withdrawn instead. */
  withdrawInstead(inode: Inode): Wait {
    inode.doubtedUntilMs = 0;
    return allOf(inode.links.map((link) => this.takeBack(link)));
  }

  /** After a rename through this mount: the kernel keeps the names' timeouts, but no token covers their new paths. */
  moved(link: InodeLink): Wait {
    this.noteMade(link.parent, link.name);
    return allOf([this.takeBack(link, true), this.takeBackBeneath(link.inode, true)]);
  }

  names(directory: Path, names: readonly Name[]): Promise<void> | undefined {
    this.changes++;
    const parent = this.inodes.at(directory);
    if (!parent) return undefined;
    const links = names.flatMap((name) => parent.children?.get(name) ?? []);
    for (const link of links) this.trimmer.noteChanged(link.inode);
    const misses = this.takeBackMisses(parent, names);
    return allOf([this.invalidateAttributes(parent), misses, ...links.map((link) => this.takeBack(link))]);
  }

  tree(directory: Path): Promise<void> | undefined {
    return this.takeBackBeneath(this.inodes.at(directory), false);
  }

  file(ino: number): Promise<void> | undefined {
    this.changes++;
    const inode = this.inodes.withIno(ino);
    if (inode) this.trimmer.noteChanged(inode);
    return inode && allOf([this.invalidateAttributes(inode), this.pages.recall(inode)]);
  }

  invalidateAttributes(inode: Inode): Wait {
    return this.tryInvalidatingAttributes(inode) ? undefined : this.retryInvalidatingAttributes(inode);
  }

  private mayCacheIn(directory: Inode, changes: number, nowMs: number): boolean {
    return changes === this.changes && directory.noNameCachingUntilMs <= nowMs && !directory.hasAliases;
  }

  /** Fails while the kernel lacks the inode: it has yet to take the reply that makes it, or its FORGET is yet to be read. */
  private tryInvalidatingAttributes(inode: Inode): boolean {
    if (inode.attributesUntilMs <= clock.nowMs() || (inode.lookups <= 0 && inode !== this.inodes.root)) return true;
    const result = this.device.send(0, NOTIFY.invalidateInode, encodeInodeInvalidation(inode.id, -1));
    if (result === -constants.errno.ENOENT) return false;
    inode.attributesUntilMs = 0;
    return true;
  }

  private async retryInvalidatingAttributes(inode: Inode): Promise<void> {
    const { attributesUntilMs } = inode;
    do await sleep(clock, 1);
    while (!this.tryInvalidatingAttributes(inode) && clock.nowMs() < attributesUntilMs);
  }

  private takeBackBeneath(top: Inode | undefined, isOwnRename: boolean): Promise<void> | undefined {
    this.changes++;
    if (top?.type !== 'directory') return undefined;
    const waits = [this.invalidateAttributes(top), this.takeBackMisses(top)];
    for (const link of linksBeneath(top)) {
      waits.push(this.takeBack(link, isOwnRename));
      if (link.inode.type === 'directory')
        waits.push(this.invalidateAttributes(link.inode), this.takeBackMisses(link.inode));
    }
    return allOf(waits);
  }

  private takeBack(link: InodeLink | undefined, isOwnRename = false): Wait {
    const leftMs = (link?.untilMs ?? 0) - clock.nowMs();
    if (!link || leftMs <= 0) return undefined;
    const { inode } = link;
    if (mayBeInUseUnreported(inode)) return this.withdraw(link, sleep(clock, leftMs));
    const mayDoubt = !inode.handles && inode.links.length === 1 && inode.attributes.nlink === 1;
    if (mayDoubt && inode.doubtedUntilMs === link.untilMs + DOUBT_SLACK_MS) return this.invalidateAttributes(inode);
    // A dropped name shows as deleted in /proc, which loses a running program its own path. An expired one does not, but
    // a reply that is still on its way can revive it.
    const expireOnly = mayDoubt || isOwnRename || inode.findHandle(({ executes }) => executes) !== undefined;
    const invalidated = this.invalidateName(link, expireOnly);
    if (mayDoubt) inode.doubtedUntilMs = link.untilMs + DOUBT_SLACK_MS;
    const doubting = mayDoubt ? this.invalidateAttributes(inode) : undefined;
    return allOf([doubting, this.withdraw(link, succeedsWithin(clock, leftMs, invalidated))]);
  }

  private invalidateName({ parent, name }: CachedName, expireOnly: boolean): Promise<unknown> {
    return Promise.all(
      (parent.dentries ?? [{ nodeId: parent.id }]).map(({ nodeId }) =>
        this.notifier.send(NOTIFY.invalidateEntry, encodeEntryInvalidation(nodeId, name, expireOnly)),
      ),
    );
  }

  private withdraw(link: CachedName, gone: Promise<unknown>): Wait {
    const { parent } = link;
    const links = this.withdrawn.get(parent) ?? new Map<CachedName, Promise<unknown>>();
    this.withdrawn.set(parent, links.set(link, gone));
    void gone.then(() => {
      if (links.get(link) === gone && links.delete(link) && links.size === 0) this.withdrawn.delete(parent);
    });
    return this.invalidateAttributes(parent);
  }
}
