import { looksLikeConflictName } from '../files/conflict-name';
import { hash32 } from '../hash';
import type { Name } from '../path';

/**
 * An exclusive token lets one node change a directory without asking the directory's manager. These are the names that
 * it leaves out, since other nodes have them. For every other name, and all beneath it, the holder's own store says
 * whether it exists. Manager and holder each keep this set.
 */
export class ForeignNames {
  private readonly atGrant: ReadonlySet<number>;
  /** Whole names: a hash added later could also take in a name that the holder has already changed. */
  private readonly later = new Set<Name>();

  constructor(hashes: readonly number[]) {
    this.atGrant = new Set(hashes);
  }

  static hashOf(name: Name): number {
    return hash32(name);
  }

  get size(): number {
    return this.atGrant.size + this.later.size;
  }

  has(name: Name): boolean {
    if (this.size === 0) return false;
    return this.later.has(name) || looksLikeConflictName(name) || this.atGrant.has(ForeignNames.hashOf(name));
  }

  add(name: Name): void {
    this.later.add(name);
  }
}
