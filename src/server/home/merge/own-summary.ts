import { Pacer } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import { DirectorySummary } from '../../../base/name-sets/summary';
import { type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { LocalStat, Store } from '../../../store/store';
import { walk } from '../../../store/walk';
import type { StoreInodes } from '../inodes';

/** Rebuilding takes at most this share of a node's time. */
const DUTY = 0.01;
const MIN_REBUILD_INTERVAL_MS = 10_000;
const FIRST_CAPACITY = 4096;

interface Built {
  readonly id: number;
  readonly summary: DirectorySummary;
  readonly startedAtWallMs: number;
  /** The large directories that were read to their end, by inode number. No manager asks about a small one. */
  readonly covered: ReadonlySet<number>;
}

/**
 * This node's summary: a Bloom filter of its directories, which spares a manager the reading of a large parent. It is
 * built in the background, from when a manager first has a use for it.
 */
export class OwnSummary {
  private built: Built | undefined;
  private building: Promise<void> | undefined;
  private nextBuildMs = -Infinity;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'log' | 'rpc'>,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
    private readonly maxSmallNames: number,
  ) {
    context.rpc.handle(toHomeNames.summary, () => ({
      id: this.built?.id ?? 0,
      bits: this.built?.summary.bytes ?? new Uint8Array(),
    }));
  }

  /** The summary that lists every subdirectory of this large directory, or 0 while there is none. */
  idFor(directory: LocalStat): number {
    const { built, inodes } = this;
    if (built?.covered.has(inodes.inoOf(directory)) && inodes.wasQuietAt(directory, built.startedAtWallMs))
      return built.id;
    if (!this.isClosed && this.context.clock.nowMs() >= this.nextBuildMs) this.building ??= this.rebuild();
    return 0;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.building;
  }

  private async rebuild(): Promise<void> {
    const { clock, log } = this.context;
    const startMs = clock.nowMs();
    try {
      for (let capacity = this.built?.summary.capacity ?? FIRST_CAPACITY; !this.isClosed;) {
        const { built, directories } = await this.build(capacity);
        if (directories <= built.summary.capacity) {
          this.built = built;
          break;
        }
        capacity = 2 * directories;
      }
    } catch (error) {
      log('warn', `The summary of this node's directories could not be built: ${messageOf(error)}`);
    }
    this.nextBuildMs = clock.nowMs() + Math.max(MIN_REBUILD_INTERVAL_MS, (clock.nowMs() - startMs) / DUTY);
    this.building = undefined;
  }

  private async build(capacity: number): Promise<{ built: Built; directories: number }> {
    const startedAtWallMs = this.context.clock.wallMs();
    const pacer = new Pacer(this.context.clock);
    const summary = DirectorySummary.sizedFor(capacity);
    const covered = new Set<number>();
    let directories = 0;
    let current: Path | undefined;
    let namesInCurrent = 0;
    for await (const { directory, stat, names, types } of walk(this.store, ROOT)) {
      if (this.isClosed) break;
      const ino = this.inodes.inoOf(stat);
      names.forEach((name, index) => {
        if (types[index] !== 'directory') return;
        summary.add(ino, name);
        directories++;
      });
      namesInCurrent = names.length + (directory === current ? namesInCurrent : 0);
      current = directory;
      if (namesInCurrent > this.maxSmallNames) covered.add(ino);
      if (pacer.isDue()) await pacer.rest();
    }
    return { built: { id: this.inodes.uniqueVersion(), summary, startedAtWallMs, covered }, directories };
  }
}
