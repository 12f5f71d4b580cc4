// An exclusive token lets one node change a range of a directory's names without asking the directory's manager. For each
// name that the range covers, and all beneath it, the holder's own store says whether it exists. Manager and holder keep
// the same record of it, in these classes.
import { looksLikeConflictName } from '../files/conflict-name';
import { hash32 } from '../hash';
import { LazyMap } from '../lazy-collections';
import type { Name } from '../path';

/** The prefix of the range that has every name. */
export const ALL_NAMES = '';

/** The prefix of the range that has only `name`. No name has a slash, so it can stand for the name's end. */
export function onlyName(name: Name): string {
  return `${name}/`;
}

/** The names that begin with `prefix`, less the foreign ones: those that other nodes have or use. */
export class NameRange {
  /** Hashes of the names that were foreign when it was granted. */
  private readonly foreign: ReadonlySet<number> | undefined;
  /** Whole names: a hash added later could also take in a name that the holder has already changed. */
  private takenOut: Set<Name> | undefined;

  constructor(
    readonly prefix: string,
    foreign: readonly number[],
  ) {
    this.foreign = foreign.length > 0 ? new Set(foreign) : undefined;
  }

  static hashOf(name: Name): number {
    return hash32(name);
  }

  get isOneName(): boolean {
    return this.prefix.endsWith('/');
  }

  get foreignCount(): number {
    return (this.foreign?.size ?? 0) + (this.takenOut?.size ?? 0);
  }

  /** Whether the whole directory is the holder's alone. */
  get isEverything(): boolean {
    return this.prefix === ALL_NAMES && this.foreignCount === 0;
  }

  /** @param name One that has the prefix. */
  covers(name: Name): boolean {
    if (this.isEverything) return true;
    return !looksLikeConflictName(name) && !this.takenOut?.has(name) && !this.foreign?.has(NameRange.hashOf(name));
  }

  /** For a holder that lacks the range. If a hash makes one more name foreign there, it asks the manager about that. */
  foreignHashes(): number[] {
    return [...(this.foreign ?? []), ...Array.from(this.takenOut ?? [], (name) => NameRange.hashOf(name))];
  }

  takeOut(name: Name): void {
    (this.takenOut ??= new Set()).add(name);
  }
}

/** Ranges of one directory, by prefix. One may lie within another. */
export class NameRanges<Range extends NameRange = NameRange> {
  /** Over all ranges. */
  foreignCount = 0;
  private readonly byPrefix = new LazyMap<string, Range>();
  /** How many ranges of more than one name have a prefix of each length. There are few lengths, however many ranges. */
  private readonly lengths = new LazyMap<number, number>();

  get size(): number {
    return this.byPrefix.size;
  }

  get(prefix: string): Range | undefined {
    return this.byPrefix.get(prefix);
  }

  covering(name: Name): Range | undefined {
    for (const length of this.lengths.keys()) {
      const range = this.byPrefix.get(name.slice(0, length));
      if (range?.covers(name)) return range;
    }
    return this.byPrefix.size === 0 ? undefined : this.byPrefix.get(onlyName(name));
  }

  /** The ranges of more than one name whose prefix `name` has, even if it is foreign there. */
  around(name: Name): Range[] {
    return [...this.lengths.keys()].flatMap(
      (length) => (length <= name.length ? this.byPrefix.get(name.slice(0, length)) : undefined) ?? [],
    );
  }

  add(range: Range): void {
    this.delete(range.prefix);
    this.byPrefix.set(range.prefix, range);
    this.count(range, 1);
  }

  delete(prefix: string): void {
    const range = this.byPrefix.get(prefix);
    if (!range) return;
    this.byPrefix.delete(prefix);
    this.count(range, -1);
  }

  /** Afterwards no range covers the name. */
  takeOut(name: Name): void {
    this.delete(onlyName(name));
    for (const range of this.around(name)) {
      this.foreignCount -= range.foreignCount;
      range.takeOut(name);
      this.foreignCount += range.foreignCount;
    }
  }

  private count({ prefix, isOneName, foreignCount }: Range, step: 1 | -1): void {
    this.foreignCount += step * foreignCount;
    if (isOneName) return;
    const count = (this.lengths.get(prefix.length) ?? 0) + step;
    if (count === 0) this.lengths.delete(prefix.length);
    else this.lengths.set(prefix.length, count);
  }
}
