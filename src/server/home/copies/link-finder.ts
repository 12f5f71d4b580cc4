import { orElse } from '../../../base/awaitable';
import { Pacer } from '../../../base/clock';
import { ignoring, messageOf } from '../../../base/errors';
import { ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { statIfThere } from '../../../store/store';
import { walk } from '../../../store/walk';
import type { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import { BackgroundJob } from './background-job';
import type { Copier } from './copier';

const DELAY_MS = 20;
/** It rests this many times as long as it walks. Links outside the store are never found, and could keep it busy. */
const REST_FACTOR = 4;

/**
 * Finds the other names of a file that had several hard links before it got copies, so that every holder has them all.
 * A file system cannot be asked for them, so it walks the store in the background, once for all files that wait.
 */
export class LinkFinder extends BackgroundJob {
  /** The files for the next walk and for this one, with their link counts. */
  private waiting = new Map<Copy, number>();
  private sought = new Map<Copy, number>();
  private restUntilMs = -Infinity;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'log'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'peers' | 'replication'>,
    private readonly copier: Pick<Copier, 'ensureRecord'>,
  ) {
    super(context.clock);
    replicas.replication.onLinked = (copy, links) => {
      if (!this.sought.has(copy)) this.waiting.set(copy, links);
      this.scheduleNext();
    };
  }

  get backlog(): number {
    return this.waiting.size + this.sought.size;
  }

  has(copy: Copy): boolean {
    return this.waiting.has(copy) || this.sought.has(copy);
  }

  protected scheduleNext(): void {
    if (this.waiting.size === 0 || this.replicas.peers.isClosed) return;
    this.runIn(Math.max(DELAY_MS, Math.ceil(this.restUntilMs - this.clock.nowMs())));
  }

  protected async run(): Promise<void> {
    const { context, replicas, clock } = this;
    const startMs = clock.nowMs();
    [this.sought, this.waiting] = [this.waiting, new Map<Copy, number>()];
    for (const copy of this.sought.keys())
      if (replicas.replication.wantedFor(copy) === 1 || this.isWhole(copy)) this.finish(copy);
    await this.search().catch((error: unknown) =>
      context.log('warn', `Looking for hard links failed: ${messageOf(error)}.`),
    );
    for (const copy of this.sought.keys()) this.finish(copy);
    this.restUntilMs = clock.nowMs() + REST_FACTOR * (clock.nowMs() - startMs);
  }

  private async search(): Promise<void> {
    const { store, catalog, disk, peers } = this.replicas;
    const pacer = new Pacer(this.clock);
    if (this.sought.size === 0) return;
    for await (const batch of walk(store, ROOT)) {
      for (const [index, type] of batch.types.entries()) {
        if (this.sought.size === 0 || peers.isClosed) return;
        const path = batch.pathOf(index);
        if (path === undefined || type === 'directory' || catalog.entryAt(path)) continue;
        const stat = await orElse(statIfThere(disk.store, path), ignoring('EACCES'));
        const copy = stat && catalog.copyOf(stat);
        if (copy && this.has(copy)) await this.copier.ensureRecord(path).catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR'));
        if (copy && this.sought.has(copy) && this.isWhole(copy)) this.finish(copy);
        if (pacer.isDue()) await pacer.rest();
      }
    }
  }

  private isWhole(copy: Copy): boolean {
    return !copy.isShown || copy.names.length >= (this.sought.get(copy) ?? 0);
  }

  private finish(copy: Copy): void {
    this.sought.delete(copy);
    this.replicas.replication.reconsider(copy);
  }
}
