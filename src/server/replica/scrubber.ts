import { msOf, nsOf, Pacer, type Timer } from '../../base/clock';
import { ignoring, messageOf } from '../../base/errors';
import { isDirectory, typeOf } from '../../base/files/attributes';
import { join, ROOT } from '../../base/path';
import { statIfThere } from '../../store/store';
import type { Context } from '../../cluster/context';
import { checkCopies } from '../../net/rpc/messages/reports';
import type { NodeId } from '../../net/rpc/rpc';
import { useNow } from '../../store/in-use';
import { keepingTimes } from '../../store/owner-rights';
import { namesIn, walk } from '../../store/walk';
import type { Disk } from './disk';
import { isCopyName } from './hidden-names';
import type { ReplicaPeers } from './peers';
import type { FileMirror } from './primary/file-mirror';
import type { FolderMirror } from './primary/folder-mirror';
import type { ReplicationQueue } from './primary/replication-queue';
import { Copy, type Folder } from './records';

/** The share of a node's time that scrubbing may take. With many files, a round therefore outlasts `revalidate`. */
const DUTY = 0.02;
/** Checked in each period, however long that takes. A slow disk only makes the node wait, which costs it nothing. */
const MIN_RECORDS = 64;
const MIN_PERIOD_MS = 1000;
const MAX_PERIOD_MS = 2000;
/** Where the system cannot tell whether a half-made copy is still open, it counts as abandoned after a day. */
const ABANDONED_NS = 86_400_000_000_000n;

/** Checks the records against the disk in the background. A file touched by another program stops being a copy. */
export class Scrubber {
  private timer: Timer | undefined;
  private round: Iterator<Copy | Folder> | undefined;
  /** The round has outlasted its period. */
  private isBehind = false;
  private working: Promise<void>;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'log' | 'rpc'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly replication: ReplicationQueue,
    private readonly mirror: FileMirror,
    private readonly folders: FolderMirror,
  ) {
    this.working = this.run(() => this.removeLeftovers());
    context.rpc.handle(checkCopies, (_request, { progress }) => this.checkAll(progress));
  }

  async close(): Promise<void> {
    this.timer?.cancel();
    await this.working;
  }

  private get periodMs(): number {
    return Math.max(MIN_PERIOD_MS, Math.min(MAX_PERIOD_MS, this.context.config.revalidateMs));
  }

  private async run(work: () => Promise<void>): Promise<void> {
    const { context, peers } = this;
    await work().catch((error: unknown) => context.log('debug', `Checking the copies failed: ${messageOf(error)}.`));
    if (peers.isClosed) return;
    this.timer = context.clock.after(this.periodMs, () => void (this.working = this.run(() => this.advance())));
  }

  /** Removes half-made copies that a killed node has left. A live node, of any federation, keeps its own open. */
  private async removeLeftovers(): Promise<void> {
    const { context, disk, peers } = this;
    const startedAtNs = nsOf(context.clock.wallMs());
    for await (const { directory, names } of walk(disk.store, ROOT, false)) {
      if (peers.isClosed) return;
      for (const path of names.filter(isCopyName).map((name) => join(directory, name))) {
        await disk.withWriteLock(async () => {
          const stat = await disk.store.lstat(path);
          if (!stat || stat.ctimeNs > startedAtNs || this.disk.catalog.copyOf(stat)) return;
          const use = typeOf(stat.mode) === 'file' ? await useNow(disk.store, path, stat) : 'unknown';
          if (use === 'open' || (use === 'unknown' && stat.ctimeNs > startedAtNs - ABANDONED_NS)) return;
          await keepingTimes(disk.store, [ROOT], () => disk.store.unlink(path)).catch(ignoring('ENOENT', 'EISDIR'));
        });
      }
    }
  }

  private *records(): Generator<Copy | Folder> {
    yield* this.disk.catalog.copies.values();
    yield* this.disk.catalog.allFolders();
  }

  private async advance(): Promise<void> {
    const untilMs = this.context.clock.nowMs() + DUTY * this.periodMs;
    let checked = 0;
    const isSpent = () => checked >= MIN_RECORDS && this.context.clock.nowMs() >= untilMs;
    for (; !this.disk.catalog.isEmpty && !this.peers.recovering && !this.peers.isClosed && !isSpent(); checked++) {
      const next = (this.round ??= this.records()).next();
      if (next.done) {
        [this.round, this.isBehind] = [undefined, false];
        return;
      }
      await this.check(next.value);
      if (next.value instanceof Copy && (this.isBehind || hasFailedOver(next.value)))
        await this.separateIfUnwanted(next.value);
    }
    this.isBehind = this.round !== undefined && isSpent();
  }

  /** A whole round at once. */
  private async checkAll(progress: () => void): Promise<void> {
    const pacer = new Pacer(this.context.clock);
    for (const record of this.records()) {
      await this.peers.recovered(progress);
      if (this.peers.isClosed) return;
      // As in the background, one record that cannot be checked must not hold up the others.
      await this.check(record).catch(ignoring('ENOENT', 'EACCES'));
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
  }

  private check(record: Copy | Folder): Promise<void> {
    return record instanceof Copy ? this.checkCopy(record) : this.checkFolder(record);
  }

  private async checkCopy(copy: Copy): Promise<void> {
    const { disk, peers } = this;
    // A secondary changes only under the disk's lock, so it can be checked while its file is open.
    const isAtRest = () =>
      copy.role === 'secondary' ? !copy.isDirty || copy.names.length > 0 : copy.role === 'primary' && !copy.isDirty;
    const find = async () => {
      const stat = isAtRest() ? await disk.check(copy) : undefined;
      const isLinked = stat && copy.role === 'secondary' && stat.nlink > copy.names.length;
      return isAtRest() && (!stat || !copy.isAsLeft(stat) || isLinked) ? { stat } : undefined;
    };
    const found = await disk.withReadLock(find);
    if (!found) return;
    if (copy.role === 'primary') {
      if (found.stat) return this.mirror.dropIfOverwritten(copy, found.stat);
      await this.mirror.drop(copy, copy.secondaries, 'keep');
    }
    await disk.withWriteLock(async () => {
      if (!(await find())) return;
      if (copy.role === 'secondary') peers.reportMissing(copy.group);
      await disk.release(copy);
    });
  }

  /**
   * Equal files of the user's were made copies of each other, though no replicas are asked for. That is safe only while
   * the scrubber keeps up and their change times tell of other programs' writes, which a failover ends. So now they
   * become ordinary files again, which are checked whenever their name is used.
   */
  private async separateIfUnwanted(copy: Copy): Promise<void> {
    // Files with several links could not be made copies of each other again.
    const isUnwanted = () => !copy.isDirty && copy.names.length === 1 && this.replication.wantedFor(copy) === 1;
    const isFound = (node: NodeId) => copy.holderAt(node)?.origin === 'found';
    if (!isUnwanted()) return;
    if (copy.role === 'primary') return this.mirror.drop(copy, copy.secondaries.filter(isFound), 'keep');
    if (!isFound(this.context.rpc.self)) return;
    await this.disk.withWriteLock(async () => {
      if (copy.role !== 'secondary' || !isUnwanted()) return;
      await this.disk.release(copy);
      this.peers.reportMissing(copy.group);
    });
  }

  private async checkFolder(folder: Folder): Promise<void> {
    const { disk, replication } = this;
    const isGone = await disk.withReadLock(async () => {
      if (folder.isRemoved || folder.isPending || !folder.parent) return false;
      const stat = await statIfThere(disk.store, folder.path);
      if (!stat || !isDirectory(stat)) return !folder.isPending;
      if (folder.isOwn || stat.ctimeNs === folder.checkedCtimeNs) return false;
      if (msOf(stat.ctimeNs) + this.periodMs < this.context.clock.wallMs()) {
        folder.checkedCtimeNs = stat.ctimeNs;
      }
      if ((await namesIn(disk.store, folder.path)).names.every((name) => folder.entries.has(name))) return false;
      disk.reveal(folder);
      replication.reconsider(folder);
      return false;
    });
    if (!isGone) return;
    folder.detach();
    await this.folders.withdraw(folder, 0, true);
    disk.catalog.removeFolder(folder);
  }
}

function hasFailedOver({ role, term, holders }: Copy): boolean {
  return role === 'primary' && (term > 0 || holders.some(({ readmitted }) => readmitted));
}
