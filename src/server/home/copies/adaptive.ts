import { LRUCache } from 'lru-cache';
import { messageOf } from '../../../base/errors';
import { type Path, toText } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { StoreInodes } from '../inodes';
import { BackgroundJob } from './background-job';
import type { Copier } from './copier';
import type { Migration } from './migration';

const PERIOD_MS = 250;
/** Traffic counts half after this. */
const HALF_LIFE_MS = 10_000;
/** A file is left alone for this long after its copies have changed. */
const REST_MS = 5000;
/** A copy is made only after traffic of this many times its cost, so a file that is read once stays where it is. */
const PAYBACK = 1.5;
/** A request costs about as much as this many bytes, and a copy as much as 16 requests beyond its contents. */
const REQUEST_BYTES = 4096;
const COPY_BYTES = 16 * REQUEST_BYTES;
/**
 * The share of a file's traffic that one node must make for the file to move there. It is above two thirds, which one
 * of two nodes that take turns can reach.
 */
const MIN_SHARE_TO_MOVE = 3 / 4;
const MAX_FILES = 50_000;

interface Traffic {
  reads: number;
  writes: number;
}

interface Usage {
  path: Path;
  size: number;
  readonly byNode: Map<NodeId, Traffic>;
  agedAtMs: number;
  restUntilMs: number;
  /** Its last change added a copy. Another one would undo nothing, and so need not wait for `restUntilMs`. */
  hasExpanded: boolean;
}

function priceOf({ size }: Usage): number {
  return PAYBACK * (size + COPY_BYTES);
}

/** `migration: adaptive`: counts who reads and writes each of this node's files, and puts copies where they save traffic. */
export class AdaptiveMigration extends BackgroundJob {
  private readonly files = new LRUCache<number, Usage>({ max: MAX_FILES });
  private readonly active = new Set<number>();
  private isUrgent = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'log' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'mirror' | 'peers' | 'replication'>,
    private readonly inodes: StoreInodes,
    private readonly tokens: FileTokens,
    private readonly copier: Copier,
    private readonly migration: Migration,
  ) {
    super(context.clock);
  }

  noteOpen(ino: number, path: Path, size: number): void {
    const usage = this.files.get(ino);
    const agedAtMs = this.clock.nowMs();
    if (usage) Object.assign(usage, { path, size });
    else this.files.set(ino, { path, size, byNode: new Map(), agedAtMs, restUntilMs: -Infinity, hasExpanded: false });
  }

  noteRename(ino: number, path: Path): void {
    const usage = this.files.peek(ino);
    if (usage) usage.path = path;
  }

  /** @param end How far into the file it went. */
  note(ino: number, node: NodeId, kind: keyof Traffic, bytes: number, end: number): void {
    const usage = this.files.get(ino);
    if (!usage) return;
    const traffic = usage.byNode.get(node) ?? { reads: 0, writes: 0 };
    usage.byNode.set(node, traffic);
    const hadPaid = traffic.reads > priceOf(usage);
    traffic[kind] += Math.max(bytes, REQUEST_BYTES);
    usage.size = Math.max(usage.size, end);
    this.active.add(ino);
    // A fast reader would fetch the file several times more within one period.
    if (!hadPaid && traffic.reads > priceOf(usage) && node !== this.context.rpc.self) this.isUrgent = true;
    this.scheduleNext();
  }

  protected scheduleNext(): void {
    if (this.active.size > 0 && !this.replicas.peers.isClosed) this.runIn(this.isUrgent ? 0 : PERIOD_MS);
  }

  protected async run(): Promise<void> {
    this.isUrgent = false;
    const { context, replicas, clock } = this;
    const inos = [...this.active];
    this.active.clear();
    for (const ino of inos) {
      const usage = this.files.peek(ino);
      if (!usage || replicas.peers.isClosed) continue;
      // A file that has moved back here finds its old usage, which knows nothing of that move.
      const arrivedMs = replicas.catalog.copies.get(ino)?.grace?.tokensUntilMs ?? -Infinity;
      const isResting = clock.nowMs() < Math.max(usage.restUntilMs, arrivedMs + REST_MS);
      if (isResting && !usage.hasExpanded) continue;
      const hasChanged = await this.judge(ino, usage, isResting).catch((error: unknown) => {
        usage.hasExpanded = false;
        context.log('debug', `${toText(usage.path)} stays as it is: ${messageOf(error)}.`);
        return true;
      });
      if (!hasChanged) continue;
      usage.byNode.clear();
      usage.restUntilMs = clock.nowMs() + REST_MS;
    }
  }

  /** @returns whether it changed the file's copies. */
  private async judge(ino: number, usage: Usage, mayOnlyExpand: boolean): Promise<boolean> {
    const { replicas, tokens } = this;
    const { self } = this.context.rpc;
    const known = replicas.catalog.copies.get(ino);
    if (known && known.role !== 'primary') return this.files.delete(ino);
    this.age(usage);
    if (known) await this.countServed(known, usage);
    const of = (node: NodeId) => usage.byNode.get(node) ?? { reads: 0, writes: 0 };
    const sum = (kind: keyof Traffic) =>
      [...usage.byNode.values()].reduce((total, traffic) => total + traffic[kind], 0);
    const [reads, writes] = [sum('reads'), sum('writes')];
    const price = priceOf(usage);
    const holders = known?.holders ?? [{ node: self, origin: 'found' }];
    const idle = () => undefined;
    /** What a copy on the node saves, less what it costs to keep up. */
    const gainAt = (node: NodeId) => of(node).reads - (writes - of(node).writes);
    const busiest = (nodes: readonly NodeId[], measure: (node: NodeId) => number) =>
      nodes.toSorted((a, b) => measure(b) - measure(a))[0];
    const totalAt = (node: NodeId) => of(node).reads + of(node).writes;
    const { peers } = replicas;
    const users = peers.candidates(holders.map(({ node }) => node)).filter((node) => usage.byNode.has(node));
    const outsiders = await peers.withRoom(users);

    if (!mayOnlyExpand) usage.hasExpanded = false;

    // Drop a copy that costs more in writes than it saves in reads.
    const spare =
      known && holders.length > replicas.replication.wantedFor(known)
        ? holders.find(({ node, origin }) => origin === 'made' && -gainAt(node) > price)
        : undefined;
    if (known && spare && !mayOnlyExpand) {
      const successor = busiest(known.secondaries, totalAt);
      if (spare.node !== self) await tokens.changing(ino, undefined, () => replicas.mirror.drop(known, [spare.node]));
      else if (successor !== undefined)
        await this.migration.move(await this.pathOf(ino, usage), successor, 'made', idle);
      return true;
    }

    // Move a file's only copy to the node that writes it and makes most of its traffic.
    const user = busiest(outsiders, totalAt);
    const origin = holders.length === 1 ? holders[0]?.origin : undefined;
    const isMovable = origin && origin !== 'placed' && replicas.replication.wantedAt(usage.path, known?.wanted) === 1;
    const dominates = (node: NodeId) =>
      totalAt(node) > MIN_SHARE_TO_MOVE * (reads + writes) && 2 * totalAt(node) - reads - writes > price;
    if (isMovable && !mayOnlyExpand && user !== undefined && dominates(user) && of(user).writes > 0)
      return this.migration.move(await this.pathOf(ino, usage), user, origin, idle);

    // Add a copy on the node that would gain most.
    const reader = busiest(outsiders, gainAt);
    if (reader === undefined || gainAt(reader) <= price) return false;
    await this.copier.add(await this.copier.ensureRecord(await this.pathOf(ino, usage)), reader, 'made', idle);
    // Readers learn of the copy with their next token.
    await tokens.changing(ino, undefined, idle);
    usage.hasExpanded = true;
    return true;
  }

  private age(usage: Usage): void {
    const nowMs = this.clock.nowMs();
    const share = 0.5 ** ((nowMs - usage.agedAtMs) / HALF_LIFE_MS);
    usage.agedAtMs = nowMs;
    for (const traffic of usage.byNode.values()) {
      traffic.reads *= share;
      traffic.writes *= share;
    }
  }

  /** Adds the reads that secondaries have served. They matter only once the file is written, when a copy has a cost. */
  private async countServed(copy: Copy, { byNode }: Usage): Promise<void> {
    if (![...byNode.values()].some(({ writes }) => writes > 0)) return;
    for (const node of copy.secondaries) {
      const { bytes } = await this.context.rpc.call(node, toSecondary.served, { ino: copy.ino });
      const traffic = byNode.get(node) ?? { reads: 0, writes: 0 };
      byNode.set(node, { ...traffic, reads: traffic.reads + bytes });
    }
  }

  private async pathOf(ino: number, { path }: Usage): Promise<Path> {
    const stat = await this.replicas.store.lstat(path);
    if (!stat || this.inodes.inoOf(stat) !== ino) throw new Error('it has been renamed');
    return path;
  }
}
