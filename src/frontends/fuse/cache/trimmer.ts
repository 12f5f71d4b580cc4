import { getHeapStatistics } from 'node:v8';
import { type Shrinkable, shrinkWhenIdle } from '../../../base/shrinking';
import { NOTIFY } from '../protocol';
import { encodeEntryInvalidation, encodePrune } from '../replies';
import type { Inode } from './inode';
import type { InodeTable } from './inode-table';
import type { Notifier } from './notifier';

export const MAX_INODES = 100_000;
/** Beside the tokens of a million files there is room for fewer. A token saves a message, and an inode only a request. */
export const CROWDED = { heapBytes: 160 << 20, inodes: 20_000 };
/**
 * Up to this many stay through a pause, and with them the kernel's pages; about 40 MiB. A job that uses more has many
 * tokens too, which need the room, so then only a few stay.
 */
export const IDLE_INODES = { most: 50_000, keptOfMore: 4096 };
const BATCH = 512;
/** How long the kernel gets to look a file up again, after another node has changed it. */
const RECHECK_MS = 1000;

/**
 * Left alone, the kernel forgets inodes only when memory runs short. This asks it to forget those that other nodes
 * have changed, and beyond a limit the oldest.
 */
export class InodeTrimmer {
  /** Whether the kernel can drop just what is unused. If not, directories stay: one may be a working directory. */
  canPrune = false;
  private cursor: Iterator<Inode, undefined> | undefined;
  private isTrimming = false;
  private triedAtSize = 0;
  private wasCrowded = false;
  /** Each with its count of lookups at the time. */
  private changed = new Map<Inode, number>();

  constructor(
    private readonly inodes: InodeTable,
    private readonly notifier: Notifier,
    private readonly heapBytes = () => getHeapStatistics().used_heap_size,
  ) {
    shrinkWhenIdle(this);
  }

  /** Call after requests. */
  check(): void {
    const { size } = this.inodes;
    // A table that stands still above the limit is all in use.
    if (size <= CROWDED.inodes || this.isTrimming || size === this.triedAtSize) return;
    this.triedAtSize = size;
    const isCrowded = this.heapBytes() > CROWDED.heapBytes;
    this.wasCrowded ||= isCrowded;
    if (isCrowded || size > MAX_INODES) void this.trimOldest(BATCH);
  }

  shrinkables(): Shrinkable[] {
    return [this];
  }

  async shrink(): Promise<void> {
    const { size } = this.inodes;
    const isDue = size > IDLE_INODES.most || this.wasCrowded;
    this.wasCrowded = false;
    if (isDue && !this.isTrimming) await this.trimOldest(size - IDLE_INODES.keptOfMore);
  }

  /** It may have been removed, which the kernel learns only if a program asks for it again. */
  noteChanged(inode: Inode): void {
    if (this.changed.size === 0) setTimeout(() => void this.trimChanged(), RECHECK_MS).unref();
    this.changed.set(inode, inode.lookups);
  }

  private async trimChanged(): Promise<void> {
    const unasked = [...this.changed].flatMap(([inode, lookups]) => (inode.lookups === lookups ? inode : []));
    this.changed = new Map();
    for (let start = 0; start < unasked.length; start += BATCH)
      await this.trim(unasked.slice(start, start + BATCH).filter(isUnused));
  }

  private async trimOldest(count: number): Promise<void> {
    this.isTrimming = true;
    for (let left = count; left > 0; left -= BATCH) await this.trim(this.nextBatch());
    this.isTrimming = false;
  }

  private nextBatch(): Inode[] {
    const batch = [];
    for (let seen = 0; seen < BATCH; seen++) {
      const inode = (this.cursor ??= this.inodes.all()).next().value;
      if (!inode) this.cursor = undefined;
      else if (isUnused(inode)) batch.push(inode);
    }
    return batch;
  }

  private trim(batch: Inode[]): Promise<unknown> {
    if (this.canPrune) return this.notifier.send(NOTIFY.prune, encodePrune(batch.map(({ id }) => id)));
    const links = batch.filter(({ type }) => type !== 'directory').flatMap(({ links }) => links);
    const bodies = links.map(({ parent, name }) => encodeEntryInvalidation(parent.id, name, false));
    return Promise.all(bodies.map((body) => this.notifier.send(NOTIFY.invalidateEntry, body)));
  }
}

function isUnused({ handles, children }: Inode): boolean {
  return !handles && !children?.size;
}
