import { NOTIFY } from '../protocol';
import { encodeEntryInvalidation, encodePrune } from '../replies';
import type { Inode } from './inode';
import type { InodeTable } from './inode-table';
import type { Notifier } from './notifier';

export const MAX_INODES = 100_000;
const BATCH = 512;

/** Left alone, the kernel forgets inodes only when memory runs short. This asks it to, oldest first. */
export class InodeTrimmer {
  /** Whether the kernel can drop just what is unused. If not, directories stay: one may be a working directory. */
  canPrune = false;
  private cursor: Iterator<Inode, undefined> | undefined;
  private isTrimming = false;
  private triedAtSize = 0;

  constructor(
    private readonly inodes: InodeTable,
    private readonly notifier: Notifier,
  ) {}

  /** Call after requests. */
  check(): void {
    const { size } = this.inodes;
    // A table that stands still above the limit is all in use.
    if (size <= MAX_INODES || this.isTrimming || size === this.triedAtSize) return;
    this.isTrimming = true;
    this.triedAtSize = size;
    void this.trim(this.nextBatch()).then(() => (this.isTrimming = false));
  }

  private nextBatch(): Inode[] {
    const batch = [];
    for (let seen = 0; seen < BATCH; seen++) {
      const inode = (this.cursor ??= this.inodes.all()).next().value;
      if (!inode) this.cursor = undefined;
      else if (!inode.handles && !inode.children?.size) batch.push(inode);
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
