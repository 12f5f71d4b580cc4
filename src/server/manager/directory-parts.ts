import type { DirectoryStat } from '../../net/rpc/messages/fields';
import type { NodeId } from '../../net/rpc/rpc';

/** A part is one home's directory of a path. This is what the manager knows of it. */
export interface DirectoryPart {
  local: DirectoryStat;
  /** The version of its names that the manager has, to be shown to the home at the next reading. 0 for none. */
  stamp: number;
  /**
   * The names of a `listed` part are merged. A `large` one is read on demand, an `unreadable` one asked name by name.
   */
  readonly state: 'listed' | 'large' | 'unreadable';
  summaryId: number;
  /** Bounds on how far the home's wall clock is ahead of the manager's monotonic one. */
  readonly clock: { readonly minOffsetMs: number; readonly maxOffsetMs: number };
  /** It was unchanged when last read, so it probably will be next time. */
  isSteady?: boolean;
}

/** A directory's parts by home, with an index of those that are not listed, which every request asks for. */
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
