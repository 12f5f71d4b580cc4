// This folder is the home's side of a dirmerge, in which a manager takes the union of a directory's parts. This file
// tells the manager which names the store has, or what has changed since it last asked, and watched-parts.ts
// tells it when to ask again. examine.ts describes the files that collide with other nodes'.
import type { Timer } from '../../../base/clock';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { isDirectory, typeOf } from '../../../base/files/attributes';
import { hash53 } from '../../../base/hash';
import type { PathLocks } from '../../../base/locks';
import { type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import { patienceMsOf } from '../../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { type LocalStat, statIfThere } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';
import { InventoryScanner } from '../names/inventory-scanner';
import type { ChangeLogs } from './change-logs';
import { OwnSummary } from './own-summary';
import type { WatchedParts } from './watched-parts';

/** A directory with more names than this is listed only when the manager needs its names. */
const MAX_SMALL_NAMES = 1024;
const PAGE_NAMES = 4096;

type Request = RequestOf<typeof toHomeNames.readDirectory>;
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
 * trusted, the stamp is a hash of that; otherwise it names a place in a large directory's change log, or just this answer.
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
    private readonly watched: WatchedParts,
  ) {
    const { store } = replicas;
    this.summary = new OwnSummary(context, store, inodes, MAX_SMALL_NAMES);
    this.scanner = new InventoryScanner(context, replicas, inodes);
    const { rpc } = context;
    rpc.handle(toHomeNames.readDirectory, (request) =>
      request.attachment === undefined
        ? this.readDirectory(request)
        : this.published(this.readAndWatch(request, request.attachment)),
    );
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
    this.watched.close();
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

  private async readAndWatch(request: Request, attachment: number): Promise<Answer> {
    await this.enter(request.epoch);
    checkEpoch(this.context.membership, request.epoch);
    const reading = await this.watched.beginReading(request.directory, attachment, request.stamp);
    const answer = await this.readDirectory(request);
    reading.end(answer.local && answer.stamp);
    return { ...answer, touched: reading.touched };
  }

  private async readDirectory(request: Request): Promise<Answer> {
    const { epoch, directory, stamp, evenIfLarge, wantsSummary } = request;
    const isForHolder = request.attachment === undefined;
    const { store, publisher, replication, catalog } = this.replicas;
    const found = await this.look(epoch, directory);
    if (!found) return NO_DIRECTORY;

    const { stat, isQuiet, quietStamp } = found;
    const storeId = directory === ROOT ? `${store.diskId} ${stat.ino}` : undefined;
    const wallMs = Math.floor(this.context.clock.wallMs());
    const local = this.changeLogs.describe(directory, stat);
    const answer = { ...NO_DIRECTORY, local, stamp: quietStamp, storeId, wallMs };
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
      const moment = publisher.momentIn(directory);
      const small = await namesIn(store, directory, MAX_SMALL_NAMES + 1);
      if (small.names.length <= MAX_SMALL_NAMES) {
        if (!isForHolder && !publisher.noteListing(directory, small, moment))
          replication.review(catalog.folderAt(directory));
        if (!isForHolder) this.scanner.noteShown(directory, small);
        return { ...answer, stamp: quietStamp || this.inodes.uniqueVersion(), ...small };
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
      close: async () => reader.close(),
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
