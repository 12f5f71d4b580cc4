import { type Clock, Pacer } from '../../../base/clock';
import type { FileType } from '../../../base/files/attributes';
import { LazySet } from '../../../base/lazy-collections';
import { NameIndex } from '../../../base/name-sets/name-index';
import { SortedNames } from '../../../base/name-sets/sorted-names';
import type { Name } from '../../../base/path';
import type { Binding } from '../../../net/rpc/messages/fields';
import type { NodeId } from '../../../net/rpc/rpc';

/** The homes that have one name. All names with the same homes and types share one object. */
interface NameLocations {
  /** In the order of node ids. */
  readonly copies: readonly { readonly home: NodeId; readonly type: FileType }[];
  /** Absent if the copies collide: there are several, and not all are directories. */
  readonly binding: Binding | undefined;
}

const MAX_SHARED_LOCATIONS = 4096;
const NAME_OVERHEAD_BYTES = 70;

/** The union of one directory's names over its homes. */
export class MergedNames {
  readonly index = new NameIndex<NameLocations>();
  readonly colliding = new LazySet<Name>();
  bytes = 0;
  private readonly sharedLocations = new Map<string, NameLocations>();
  /** By home: how many names it has, how many of them no other home has, and how many are directories. */
  private readonly counts = new Map<NodeId, { names: number; alone: number; subdirectories: number }>();
  private subdirectories = 0;
  /** Only a directory that is split into ranges needs its names in order. */
  private sorted: SortedNames<Name> | undefined;
  private lastChange: { before?: NameLocations; home: NodeId; type?: FileType; after?: NameLocations } | undefined;

  /** @param onChange Is called for each change that may concern a collision. */
  constructor(
    private readonly lost: readonly NodeId[],
    private readonly onChange: (name: Name) => void,
  ) {}

  typeAt(name: Name, home: NodeId): FileType | undefined {
    return this.index.get(name)?.copies.find((copy) => copy.home === home)?.type;
  }

  /** All of them, or those where it is of `type`. */
  homesOf(name: Name, type?: FileType): NodeId[] {
    const copies = this.index.get(name)?.copies ?? [];
    return (type ? copies.filter((copy) => copy.type === type) : copies).map((copy) => copy.home);
  }

  allAt(home: NodeId): Map<Name, FileType> {
    const found = new Map<Name, FileType>();
    for (const batch of this.countAt(home) === 0 ? [] : this.index.batches()) {
      for (const [name, { copies }] of batch)
        for (const copy of copies) if (copy.home === home) found.set(name, copy.type);
    }
    return found;
  }

  /** The names must not change meanwhile. */
  async withPrefix(prefix: string, clock: Clock): Promise<Iterable<Name>> {
    if (prefix === '') return this.all();
    if (!this.sorted) {
      const pacer = new Pacer(clock);
      this.sorted = new SortedNames();
      for (const batch of this.index.batches()) {
        for (const name of batch.keys()) this.sorted.add(name);
        if (pacer.isDue()) await pacer.rest();
      }
    }
    return this.sorted.withPrefix(prefix);
  }

  countAt(home: NodeId): number {
    return this.counts.get(home)?.names ?? 0;
  }

  /** How many names some other node has. */
  countBeyond(home: NodeId): number {
    return this.index.size - (this.counts.get(home)?.alone ?? 0);
  }

  subdirectoriesBeyond(home: NodeId | undefined): number {
    return this.subdirectories - (home === undefined ? 0 : (this.counts.get(home)?.subdirectories ?? 0));
  }

  /** Records that `home` has the name, or without `type` that it has not. @returns whether that changed anything. */
  set(name: Name, home: NodeId, type: FileType | undefined): boolean {
    const before = this.index.get(name);
    const oldType = before?.copies.find((copy) => copy.home === home)?.type;
    if (oldType === type) return false;
    const after = this.changed(before, home, type);
    this.index.set(name, after);
    if (!before) this.sorted?.add(name);
    if (!after) this.sorted?.delete(name);
    if (before) this.tally(name, before, -1);
    if (after) this.tally(name, after, 1);
    const count = this.countOf(home);
    count.names += Number(type !== undefined) - Number(oldType !== undefined);
    count.subdirectories += Number(type === 'directory') - Number(oldType === 'directory');
    if (this.colliding.size > 0 || (before && !before.binding)) this.onChange(name);
    return true;
  }

  private *all(): Generator<Name> {
    for (const batch of this.index.batches()) yield* batch.keys();
  }

  private tally(name: Name, { copies, binding }: NameLocations, step: 1 | -1): void {
    this.bytes += step * (NAME_OVERHEAD_BYTES + name.length) * (binding ? 1 : 4);
    if (!binding && step > 0) this.colliding.add(name);
    else if (!binding) this.colliding.delete(name);
    if (copies.some((copy) => copy.type === 'directory')) this.subdirectories += step;
    if (copies.length === 1 && copies[0]) this.countOf(copies[0].home).alone += step;
  }

  private countOf(home: NodeId) {
    let count = this.counts.get(home);
    if (!count) this.counts.set(home, (count = { names: 0, alone: 0, subdirectories: 0 }));
    return count;
  }

  /** Reuses the last result: a home's names tend to have the same locations, which are slow to build for many homes. */
  private changed(before: NameLocations | undefined, home: NodeId, type: FileType | undefined) {
    const last = this.lastChange;
    if (last && last.before === before && last.home === home && last.type === type) return last.after;
    const copies = before?.copies.filter((copy) => copy.home !== home) ?? [];
    if (type !== undefined) copies.push({ home, type });
    const after = copies.length === 0 ? undefined : this.locationsOf(copies);
    this.lastChange = { before, home, type, after };
    return after;
  }

  private locationsOf(copies: NameLocations['copies'][number][]): NameLocations {
    copies.sort((a, b) => a.home - b.home);
    const key = copies.map(({ home, type }) => `${home}${type}`).join();
    let locations = this.sharedLocations.get(key);
    if (!locations) {
      locations = { copies, binding: plainBinding(copies, this.lost) };
      if (this.sharedLocations.size >= MAX_SHARED_LOCATIONS) this.sharedLocations.clear();
      this.sharedLocations.set(key, locations);
    }
    return locations;
  }
}

function plainBinding(copies: NameLocations['copies'], lost: readonly NodeId[]): Binding | undefined {
  if (copies.every((copy) => copy.type === 'directory')) {
    // A subdirectory's own manager knows its homes. They are listed here only if all are lost, since then it has none.
    const homes = copies.every(({ home }) => lost.includes(home)) ? copies.map(({ home }) => home) : [];
    return { type: 'directory', homes, collides: false };
  }
  const [only] = copies;
  return only && copies.length === 1 ? { type: only.type, homes: [only.home], collides: false } : undefined;
}
