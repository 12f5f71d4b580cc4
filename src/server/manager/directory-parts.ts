import type { DirectoryStat } from '../../net/rpc/messages/fields';
import type { NodeId } from '../../net/rpc/rpc';

/** What the manager knows of one home's directory. */
export interface DirectoryPart {
  local: DirectoryStat;
  stamp: number;
  /** `listed`: its names are in the union. The others are asked name by name, or merged when names are needed. */
  readonly state: 'listed' | 'large' | 'unreadable';
  summaryId: number;
  /** Bounds on how far the home's wall clock is ahead of the manager's monotonic one. */
  readonly clock: { readonly minOffsetMs: number; readonly maxOffsetMs: number };
  /** Its last survey found it unchanged, so the next probably will. */
  isSteady?: boolean;
}

/** A directory's parts by home. Every request asks for those that are not listed, and must not have to go through all. */
export class DirectoryParts extends Map<NodeId, DirectoryPart> {
  private readonly unlisted = new Set<NodeId>();

  get areAllListed(): boolean {
    return this.unlisted.size === 0;
  }

  override set(home: NodeId, part: DirectoryPart): this {
    if (part.state === 'listed') this.unlisted.delete(home);
    else this.unlisted.add(home);
    return super.set(home, part);
  }

  override delete(home: NodeId): boolean {
    this.unlisted.delete(home);
    return super.delete(home);
  }

  thatAre(state: 'large' | 'unreadable'): [NodeId, DirectoryPart][] {
    const found: [NodeId, DirectoryPart][] = [];
    for (const home of this.unlisted) {
      const part = this.get(home);
      if (part?.state === state) found.push([home, part]);
    }
    return found;
  }
}
