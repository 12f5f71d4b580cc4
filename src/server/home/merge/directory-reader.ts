// This folder is the home's side of a dirmerge, in which a manager takes the union of a directory's parts. This file
// tells the manager which names the store has, or what has changed since it last asked. examine.ts describes the files
// that collide with other nodes'.
import type { Timer } from '../../../base/clock';
import { asNoAnswer, FsError, hasCode, ignoring } from '../../../base/errors';
import { isDirectory, typeOf } from '../../../base/files/attributes';
import { hash53 } from '../../../base/hash';
import type { PathLocks } from '../../../base/locks';
import { type Path, ROOT } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { enterEpoch } from '../../../cluster/epochs';
import { patienceMsOf } from '../../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeBatches } from '../../../net/rpc/messages/batches';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { branchesOf, directoryFingerprint, recheck } from '../../../net/rpc/messages/rechecks';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import { type LocalStat, statIfThere } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';
import { InventoryScanner } from '../names/inventory-scanner';
import type { ChangeLogs } from './change-logs';
import { OwnSummary } from './own-summary';

/** A directory with more names than this is listed only when the manager needs its names. */
const MAX_SMALL_NAMES = 1024;
const PAGE_NAMES = 4096;

type Answer = ReplyOf<typeof toHomeNames.readDirectory>;
type Page = ReplyOf<typeof toHomeNames.readNextPage>;

const NO_DIRECTORY: Answer = { stamp: 0, content: 'all', names: [], types: [], summaryId: 0, wallMs: 0 };

interface Cursor {
  /** The next page; short at the end. */
  read(): Promise<Pick<Page, 'names' | 'types'>>;
  close(): Promise<void>;
}

/**
 * Each answer has a stamp, which the manager shows next time. If the directory's change time is old enough to be
 * trusted, the stamp is a hash of that; otherwise it names a place in the directory's change log.
 */
export class DirectoryReader {
  readonly scanner: InventoryScanner;
  private readonly summary: OwnSummary;
  private readonly cursors = new Map<number, { cursor: Cursor; expiry: Timer }>();
  private drainedEpoch = 0;

  constructor(
    private readonly context: Context,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'peers' | 'publisher' | 'replication'>,
    private readonly inodes: StoreInodes,
    private readonly pathLocks: PathLocks,
    private readonly changeLogs: ChangeLogs,
  ) {
    const { store } = replicas;
    this.summary = new OwnSummary(context, store, inodes, MAX_SMALL_NAMES);
    this.scanner = new InventoryScanner(context, replicas, inodes);
    const { rpc } = context;
    rpc.handle(toHomeNames.readDirectory, (request) =>
      request.isForHolder ? this.readDirectory(request) : this.published(this.readDirectory(request)),
    );
    rpc.handle(recheck, (request) => this.recheck(request));
    rpc.handle(toHomeBatches.recheck, async ({ epoch, directories }) => {
      const now = await Promise.all(
        directories.map((each) => this.fingerprint(epoch, each.directory).catch(asNoAnswer)),
      );
      return { areUnchanged: directories.map((known, index) => known.fingerprint === now[index]) };
    });
    rpc.handle(toHomeNames.readNextPage, ({ cursor }) => this.published(this.nextPage(this.take(cursor))));
    rpc.handle(toHomeNames.setIdentity, ({ part, knownAs }) => inodes.setIdentity(part, knownAs));
    rpc.handle(toHomeNames.probe, async ({ epoch, path }) => {
      await this.enter(epoch);
      const stat = await statIfThere(store, path);
      return { type: stat && typeOf(stat.mode) };
    });
    rpc.handle(toHomeNames.isEmpty, async ({ epoch, path }) => {
      await this.enter(epoch);
      // Where it cannot be read, rmdir(2) has the last word.
      const first = await namesIn(store, path, 1).catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EACCES'));
      return { isEmpty: !first?.names.length };
    });
  }

  async close(): Promise<void> {
    this.changeLogs.close();
    const closing = [this.summary.close(), this.scanner.close()];
    await Promise.allSettled([...closing, ...[...this.cursors.keys()].map((id) => this.take(id).close())]);
  }

  /** Waits for the changes of older epochs to end, before anything is said in this one. */
  private async enter(epoch: number): Promise<void> {
    await enterEpoch(this.context.membership, epoch);
    if (this.drainedEpoch === epoch) return;
    const { peers, disk } = this.replicas;
    await peers.recovered();
    await this.pathLocks.tree.writing(() => disk.withWriteLock(() => disk.unparkShown()));
    this.drainedEpoch = epoch;
  }

  /** Holds an answer back until the backup nodes know of its names, which must not look absent if this node is lost. */
  private async published<T>(answer: Promise<T>): Promise<T> {
    const result = await answer;
    await this.replicas.publisher.published();
    return result;
  }

  private async look(epoch: number, directory: Path) {
    await this.enter(epoch);
    const askedAtWallMs = this.context.clock.wallMs();
    // Under the lock, so as not to see the times that making a stand-in is about to set back.
    const stat = await this.pathLocks.tree.reading(() => statIfThere(this.replicas.store, directory));
    if (!stat || !isDirectory(stat)) return undefined;
    this.scanner.noteUse(directory);
    const isQuiet = this.inodes.wasQuietAt(stat, askedAtWallMs);
    const quietStamp = isQuiet ? hash53(`${stat.dev}:${stat.ino}:${stat.generation}:${stat.ctimeNs}`) : 0;
    return { stat, isQuiet, quietStamp };
  }

  private async fingerprint(epoch: number, directory: Path): Promise<number | undefined> {
    const found = await this.look(epoch, directory);
    const now = found?.isQuiet
      ? directoryFingerprint(found.quietStamp, this.inodes.directoryOf(found.stat))
      : undefined;
    await this.replicas.publisher.published();
    return now;
  }

  /**
   * Tells a manager which homes of a directory have changed. Each passes the question on to some others, as a tree. No
   * home counts as unchanged without its own answer, so one that is out of reach fails the whole request.
   */
  private async recheck({ epoch, directory, homes: [own, ...others] }: RequestOf<typeof recheck>) {
    const { rpc, membership } = this.context;
    if (own?.home !== rpc.self) throw new FsError('EINVAL', 'a recheck goes to the first home that it names');
    await enterEpoch(membership, epoch);
    const here = this.fingerprint(epoch, directory).then((now) => (now === own.fingerprint ? [] : [own.home]));
    const beneath = branchesOf(others).map(async ({ first, homes }) => {
      try {
        return (await rpc.call(first, recheck, { epoch, directory, homes })).changed;
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
        membership.recover(epoch, first).catch(() => undefined);
        throw new FsError('ESTALE', error.detail);
      }
    });
    return { changed: (await allFinished<readonly NodeId[]>([here, ...beneath])).flat() };
  }

  private async readDirectory(request: RequestOf<typeof toHomeNames.readDirectory>): Promise<Answer> {
    const { epoch, directory, stamp, evenIfLarge, wantsSummary, isForHolder } = request;
    const { store, publisher, replication, catalog } = this.replicas;
    const found = await this.look(epoch, directory);
    if (!found) return NO_DIRECTORY;

    const { stat, isQuiet, quietStamp } = found;
    const storeId = directory === ROOT ? `${store.diskId} ${stat.ino}` : undefined;
    const wallMs = Math.floor(this.context.clock.wallMs());
    const answer = { ...NO_DIRECTORY, local: this.inodes.directoryOf(stat), stamp: quietStamp, storeId, wallMs };
    const summaryId = () => (wantsSummary ? this.summary.idFor(stat) : 0);
    const large = (stamp: number): Answer => ({ ...answer, stamp, content: 'large', summaryId: summaryId() });
    if (isQuiet && stamp === quietStamp) return { ...answer, content: 'unchanged' };
    if (isQuiet && stamp === largeStamp(quietStamp) && !evenIfLarge) return large(stamp);

    const logged = await this.changeLogs.since(directory, stamp, stat);
    if (logged) {
      if (logged.found.names.length > 0 && publisher.noteUnlisted(directory))
        publisher.noteListing(directory, logged.found);
      const [names, types] = [[...logged.changes.keys()], [...logged.changes.values()]];
      const cursor: Cursor = {
        read: () => Promise.resolve({ names: names.splice(0, PAGE_NAMES), types: types.splice(0, PAGE_NAMES) }),
        close: () => Promise.resolve(),
      };
      return { ...answer, stamp: logged.stamp, content: 'changes', ...(await this.nextPage(cursor)) };
    }

    try {
      const { moment } = publisher;
      const small = await namesIn(store, directory, MAX_SMALL_NAMES + 1);
      if (small.names.length <= MAX_SMALL_NAMES) {
        if (!isForHolder && !publisher.noteListing(directory, small, moment))
          replication.review(catalog.folderAt(directory));
        if (!isForHolder) this.scanner.noteShown(directory, small);
        return { ...answer, ...small };
      }
      const isTracked = !isForHolder && publisher.noteUnlisted(directory);
      if (!evenIfLarge) return large(largeStamp(quietStamp));
      return { ...answer, ...(await this.readLarge(directory, stat, isTracked)) };
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP')) return NO_DIRECTORY;
      if (!hasCode(error, 'EACCES')) throw error;
      if (!isForHolder) publisher.noteUnlisted(directory);
      return { ...answer, stamp: 0, content: 'unreadable' };
    }
  }

  private async readLarge(directory: Path, stat: LocalStat, isTracked: boolean): Promise<Page & { stamp: number }> {
    const stamp = await this.changeLogs.begin(directory, stat);
    const reader = await this.replicas.store.openDirectory(directory);
    const cursor: Cursor = {
      read: async () => {
        await this.context.clock.yield();
        const page = await reader.read(PAGE_NAMES);
        if (isTracked) this.replicas.publisher.noteListing(directory, page);
        return page;
      },
      close: () => reader.close(),
    };
    return { stamp, ...(await this.nextPage(cursor)) };
  }

  private async nextPage(cursor: Cursor): Promise<Page> {
    let id: number | undefined;
    try {
      const { names, types } = await cursor.read();
      if (names.length === PAGE_NAMES) id = this.park(cursor);
      return { names, types, cursor: id };
    } finally {
      if (id === undefined) await cursor.close();
    }
  }

  private park(cursor: Cursor): number {
    const id = this.inodes.uniqueVersion();
    const abandon = () => void Promise.allSettled([this.take(id).close()]);
    this.cursors.set(id, { cursor, expiry: this.context.clock.after(patienceMsOf(this.context.config), abandon) });
    return id;
  }

  private take(id: number): Cursor {
    const parked = this.cursors.get(id);
    if (!parked) throw new FsError('ESTALE', 'a listing was left for too long');
    this.cursors.delete(id);
    parked.expiry.cancel();
    return parked.cursor;
  }
}

/** The stamp for an answer that said only "large", which must differ from that of a full listing. */
function largeStamp(quietStamp: number): number {
  return quietStamp === 0 ? 0 : quietStamp - 1;
}
