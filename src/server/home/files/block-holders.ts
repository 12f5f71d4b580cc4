import { type Attributes, isUniqueVersion } from '../../../base/files/attributes';
import { lruCache } from '../../../base/lru';
import type { Context } from '../../../cluster/context';
import { type NodeId, type PeerId, WITNESS } from '../../../net/rpc/rpc';

/** About 25 MiB, for 100 GiB of files. */
const MAX_BLOCKS = 100_000;
const MAX_HOLDERS = 8;
const MAX_FRESH_FILES = 10_000;

/** Which nodes have which blocks of this home's files. These are hints: nobody reports an eviction. */
export class BlockHolders {
  /** For each block: the node that got it from this home, and then the latest of those that were referred to others. */
  private readonly holders = lruCache<string, NodeId[]>(MAX_BLOCKS);
  private readonly fresh = lruCache<number, Attributes>(MAX_FRESH_FILES);
  private lastTurn = 0;

  constructor(private readonly context: Context) {}

  /**
   * The data version names a file's contents in other nodes' caches, and is normally its version. But a file that
   * changed a moment ago has a new version in every answer, since another program could change it again within the same
   * tick. The first of those then serves until `noteChange`, which comes when such a change is due to show.
   */
  dataVersionOf(attributes: Attributes) {
    const { ino, version, ctimeNs, size } = attributes;
    const turn = ++this.lastTurn;
    const first = this.fresh.get(ino);
    if (first?.ctimeNs === ctimeNs && first.size === size) return { id: first.version, turn };
    if (isUniqueVersion(version)) this.fresh.set(ino, attributes);
    return { id: version, turn };
  }

  noteChange(ino: number): void {
    if (this.fresh.size > 0) this.fresh.delete(ino);
  }

  /** Counts `reader` among the block's holders from now on. @returns the others, in the order to try them. */
  refer(ino: number, dataVersion: number, index: number, reader: PeerId, missed: readonly NodeId[]): NodeId[] {
    const { membership, random, rpc } = this.context;
    const key = `${ino}:${dataVersion}:${index}`;
    const isWorthAsking = (node: NodeId) => !missed.includes(node) && membership.view.memberOf(node)?.state === 'up';
    const others = (this.holders.get(key) ?? []).filter((node) => node !== reader && isWorthAsking(node));
    // A client accepts no connections, so it cannot pass a block on.
    const all = reader < WITNESS && reader !== rpc.self ? [...others, reader] : others;
    this.holders.set(key, all.length > MAX_HOLDERS ? all.toSpliced(1, 1) : all);
    // A random start makes a tree of the readers. Always the first would make a star, and always the last a chain.
    const start = Math.floor(random.fraction() * others.length);
    return [...others.slice(start), ...others.slice(0, start)];
  }
}
