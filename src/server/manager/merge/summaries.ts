import { LRUCache } from 'lru-cache';
import { DirectorySummary } from '../../../base/name-sets/summary';
import type { Name } from '../../../base/path';
import { allFinished, SingleFlight } from '../../../base/tasks';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { NodeId } from '../../../net/rpc/rpc';
import type { DirectoryPart, DirectoryParts } from '../directory-parts';
import type { EpochScope } from '../epoch-scope';

const MAX_BYTES = 32 << 20;
/** With fewer homes, asking them all about a subdirectory costs no more than fetching their summaries. */
export const MIN_HOMES_TO_NARROW = 3;

/**
 * Other nodes' summaries, fetched on demand. A summary is a Bloom filter of a node's directories, which tells who may
 * have a subdirectory without the reading of a large parent.
 */
export class Summaries {
  private readonly cached = new LRUCache<NodeId, { id: number; summary: DirectorySummary }>({
    maxSize: MAX_BYTES,
    sizeCalculation: ({ summary }) => summary.bytes.length,
  });
  private readonly fetching = new SingleFlight<NodeId, void>();

  constructor(private readonly scope: EpochScope) {}

  /** Gets the summaries that the large ones of `parts` name, where it can. */
  fetchFor(parts: DirectoryParts): Promise<unknown> {
    const isLacking = (home: NodeId, id: number) => id !== 0 && this.cached.get(home)?.id !== id;
    const lacking = parts.thatAre('large').filter(([home, part]) => isLacking(home, part.summaryId));
    return allFinished(lacking.map(([home]) => this.fetching.run(home, () => this.load(home))));
  }

  /** Whether the home's directory may have this subdirectory. A "no" is exact. */
  mayHave(home: NodeId, part: DirectoryPart, name: Name): boolean {
    const held = this.cached.get(home);
    return held?.id !== part.summaryId || held.summary.mayContain(part.local.attributes.ino, name);
  }

  private async load(home: NodeId): Promise<void> {
    const { id, bits } = await this.scope.ask(home, toHomeNames.summary, {});
    if (id !== 0) this.cached.set(home, { id, summary: DirectorySummary.fromBytes(bits) });
  }
}
