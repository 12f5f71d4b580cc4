import { LRUCache } from 'lru-cache';
import { andThen, orElse } from '../../../base/awaitable';
import type { Timer } from '../../../base/clock';
import { type Name, nameOf, parentOf, type Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { Notices } from '../../../cluster/notices';
import { isImmutable } from '../../../config/policies';
import { partTokens } from '../../../net/rpc/messages/parts';
import { statIfThere, type Store } from '../../../store/store';
import type { DirectoryWatch, StoreMonitor } from '../watch/monitor';

/** About 50 MiB. The manager of one that drops out is told that it may have changed. */
const MAX_PARTS = 131_072;
/** For one part, and for all together. Beyond them its manager is told only that names have changed. */
const MAX_TOUCHED_NAMES = 256;
const MAX_ALL_TOUCHED_NAMES = 65_536;
/** The pause between two rounds of reports, as a share of `revalidate`. The monitor takes up to a half. */
const PAUSE = 0.25;

interface WatchedPart {
  /** Identifies the manager's virtual directory. */
  attachment: number;
  readings: number;
  /** Of the last answer. A manager that shows another has missed that one. */
  stamp: number | undefined;
  /** Absent while the store has no such directory. */
  watch: Promise<DirectoryWatch> | undefined;
  /** What other programs may have made, replaced or removed since the last reading. Absent if that is not known. */
  touched: readonly Name[] | undefined;
  /** The manager has been told to read it again, and needs no more telling until it has. */
  isReported: boolean;
}

const NO_NAMES: readonly Name[] = [];

export interface PartReading {
  readonly touched: readonly Name[] | undefined;
  /** Call with the answer's stamp, or without one if there is no such directory. */
  end(stamp: number | undefined): void;
}

/**
 * The directories of this store that their managers have read in this view. When another program changes one, its manager
 * is told to read it again. The report holds no names, so it does no harm if it is repeated, or overtakes an answer.
 */
export class WatchedParts {
  private readonly parts = new LRUCache<Path, WatchedPart>({
    maxSize: MAX_PARTS,
    sizeCalculation: () => 1,
    dispose: (part, path, reason) => {
      if (reason === 'evict') this.report(path, part);
      this.stopWatching(part);
      this.setTouched(part, undefined);
      this.unlistMissing(path);
    },
  });
  /** By parent: the directories that are not there, and so have no watch. The parent's shows when they may have come. */
  private readonly missing = new Map<Path, Set<Path>>();
  private readonly mayHaveCome = new Set<Path>();
  private readonly unsent = new Set<Path>();
  private touchedNames = 0;
  private notices: ReturnType<WatchedParts['newNotices']>;
  private timer: Timer | undefined;
  private nextRoundMs = -Infinity;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc' | 'membership'>,
    private readonly store: Store,
    private readonly monitor: StoreMonitor,
  ) {
    const { rpc, membership } = context;
    this.notices = this.newNotices();
    membership.onView(() => {
      this.forgetAll();
      this.notices = this.newNotices();
    });
    rpc.handle(partTokens.release, ({ epoch, items }) => {
      for (const { directory, attachment } of epoch === membership.view.epoch ? items : [])
        if (this.parts.peek(directory)?.attachment === attachment) this.parts.delete(directory);
    });
  }

  /** Call before the directory is read for its manager. Every change from then on is reported. */
  async beginReading(path: Path, attachment: number, shownStamp: number): Promise<PartReading> {
    if (this.isClosed || isImmutable(this.context.config, path)) return { touched: NO_NAMES, end: () => undefined };
    const part = this.parts.get(path) ?? this.add(path);
    const touched = shownStamp === part.stamp ? part.touched : undefined;
    part.stamp = undefined;
    const reading = ++part.readings;
    part.attachment = Math.max(part.attachment, attachment);
    part.isReported = false;
    this.setTouched(part, NO_NAMES);
    this.unlistMissing(path);
    await (part.watch ??= this.monitor.watchDirectory(path, (names) => this.noteChange(path, part, names)));
    const end = (stamp: number | undefined) => {
      if (this.parts.peek(path) !== part || part.readings !== reading) return;
      part.stamp = stamp;
      if (stamp !== undefined) return;
      this.stopWatching(part);
      this.missing.set(parentOf(path), (this.missing.get(parentOf(path)) ?? new Set<Path>()).add(path));
      // The parent's watch may have shown its coming already.
      this.mayHaveCome.add(path);
      this.schedule();
    };
    return { touched, end };
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
    this.forgetAll();
  }

  private add(path: Path): WatchedPart {
    const part = {
      attachment: 0,
      readings: 0,
      stamp: undefined,
      watch: undefined,
      touched: undefined,
      isReported: false,
    };
    this.parts.set(path, part);
    return part;
  }

  private noteChange(path: Path, part: WatchedPart, names: readonly Name[] | undefined): void {
    this.setTouched(part, part.touched && names && [...new Set([...part.touched, ...names])]);
    this.report(path, part);
    const missing = this.missing.get(path);
    if (!missing) return;
    const named = names && new Set(names);
    for (const child of missing) if (named?.has(nameOf(child)) ?? true) this.mayHaveCome.add(child);
    this.schedule();
  }

  private setTouched(part: WatchedPart, names: readonly Name[] | undefined): void {
    this.touchedNames -= part.touched?.length ?? 0;
    const room = Math.min(MAX_TOUCHED_NAMES, MAX_ALL_TOUCHED_NAMES - this.touchedNames);
    part.touched = names && names.length <= room ? names : undefined;
    this.touchedNames += part.touched?.length ?? 0;
  }

  private report(path: Path, part: WatchedPart): void {
    if (part.isReported) return;
    part.isReported = true;
    this.unsent.add(path);
    this.schedule();
  }

  private schedule(): void {
    const { clock } = this.context;
    if (this.isClosed || this.unsent.size + this.mayHaveCome.size === 0) return;
    this.timer ??= clock.after(Math.max(0, Math.ceil(this.nextRoundMs - clock.nowMs())), () => void this.round());
  }

  private async round(): Promise<void> {
    const { clock, config, membership, rpc } = this.context;
    this.nextRoundMs = clock.nowMs() + PAUSE * config.revalidateMs;
    const suspects = [...this.mayHaveCome];
    this.mayHaveCome.clear();
    for (const path of suspects) {
      const mayBeThere = await orElse(andThen(statIfThere(this.store, path), Boolean), () => true);
      const part = this.parts.peek(path);
      if (mayBeThere && part && !part.watch) this.report(path, part);
    }
    for (const directory of this.unsent)
      this.notices.send(membership.view.managerOf(directory), { directory, home: rpc.self });
    this.unsent.clear();
    this.timer = undefined;
    this.schedule();
  }

  private stopWatching(part: WatchedPart): void {
    void part.watch?.then((watch) => watch.stop());
    part.watch = undefined;
  }

  private unlistMissing(path: Path): void {
    const siblings = this.missing.size === 0 ? undefined : this.missing.get(parentOf(path));
    if (siblings?.delete(path) && siblings.size === 0) this.missing.delete(parentOf(path));
  }

  private forgetAll(): void {
    this.notices.close();
    this.parts.clear();
    this.mayHaveCome.clear();
    this.unsent.clear();
  }

  private newNotices() {
    return new Notices(this.context, this.context.membership.view.epoch, partTokens.recall);
  }
}
