import { looksLikeConflictName } from '../files/conflict-name';
import { hash32 } from '../hash';
import type { Name } from '../path';

/**
 * The names that an exclusive directory token leaves with the manager. Every other name, with all that lies beneath it,
 * is the holder's: its own store says whether it exists. Manager and holder each keep one of these.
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
