import { LazyMap } from '../../base/lazy-collections';
import { ALL_NAMES, NameRange, NameRanges, onlyName } from '../../base/name-sets/name-ranges';
import { SortedNames } from '../../base/name-sets/sorted-names';
import type { Name } from '../../base/path';
import type { NodeId } from '../../net/rpc/rpc';

const BYTES_PER_RANGE = 250;
const BYTES_PER_FOREIGN_NAME = 40;

export class GrantedRange extends NameRange {
  /** How many of its foreign names its holder has been given back, one at a time. */
  regainedCount = 0;

  constructor(
    readonly home: NodeId,
    prefix: string,
    foreign: readonly number[],
  ) {
    super(prefix, foreign);
  }
}

interface Writer {
  readonly ranges: Set<GrantedRange>;
  wideCount: number;
  /** Until then it is known to be at work, so there is no point in asking whether it has paused. */
  activeUntilMs: number;
}

/**
 * The manager's record of the ranges of one directory. A writer is a node that may have changed its part of the directory
 * unseen. It stays one when its last name is taken from it, until its part has been read.
 */
export class GrantedRanges {
  private readonly ranges = new NameRanges<GrantedRange>();
  private readonly prefixes = new SortedNames();
  private readonly byHome = new LazyMap<NodeId, Writer>();

  get size(): number {
    return this.ranges.size;
  }

  get foreignCount(): number {
    return this.ranges.foreignCount;
  }

  get bytes(): number {
    return this.size * BYTES_PER_RANGE + this.foreignCount * BYTES_PER_FOREIGN_NAME;
  }

  get writerCount(): number {
    return this.byHome.size;
  }

  get soleWriter(): NodeId | undefined {
    return this.byHome.size === 1 ? this.byHome.keys().next().value : undefined;
  }

  get whole(): GrantedRange | undefined {
    return this.ranges.get(ALL_NAMES);
  }

  isWriter(node: NodeId): boolean {
    return this.byHome.has(node);
  }

  hasWriterBeyond(node: NodeId): boolean {
    return this.byHome.size > Number(this.byHome.has(node));
  }

  writers(except?: NodeId): NodeId[] {
    return [...this.byHome.keys()].filter((home) => home !== except);
  }

  /** The writer with the most ranges. */
  get largestWriter(): NodeId {
    return [...this.byHome].reduce((one, other) => (other[1].ranges.size > one[1].ranges.size ? other : one))[0];
  }

  activeUntilMs(home: NodeId): number {
    return this.byHome.get(home)?.activeUntilMs ?? -Infinity;
  }

  noteActive(home: NodeId, untilMs: number): void {
    const writer = this.byHome.get(home);
    if (writer) writer.activeUntilMs = untilMs;
  }

  hasWide(home: NodeId): boolean {
    return (this.byHome.get(home)?.wideCount ?? 0) > 0;
  }

  /** Those of more than one name. */
  wideOf(home: NodeId): GrantedRange[] {
    return [...(this.byHome.get(home)?.ranges ?? [])].filter((range) => !range.isOneName);
  }

  covering(name: Name): GrantedRange | undefined {
    return this.ranges.covering(name);
  }

  /** They are all one node's, since a range never lies within another node's unless it is of one name. */
  around(name: Name): GrantedRange[] {
    return this.ranges.around(name);
  }

  *within(prefix: string): Generator<GrantedRange> {
    for (const each of this.prefixes.withPrefix(prefix)) yield this.ranges.get(each) as GrantedRange;
  }

  add(range: GrantedRange): void {
    const writer = this.byHome.get(range.home) ?? { ranges: new Set(), wideCount: 0, activeUntilMs: -Infinity };
    this.byHome.set(range.home, writer);
    writer.ranges.add(range);
    if (!range.isOneName) writer.wideCount++;
    this.ranges.add(range);
    this.prefixes.add(range.prefix);
  }

  takeOut(name: Name): void {
    const single = this.ranges.get(onlyName(name));
    if (single) this.delete(single);
    this.ranges.takeOut(name);
  }

  /** Call once the part of `home` has been read, after the recall of `ended` or else of all its ranges. */
  end(home: NodeId, ended?: readonly GrantedRange[]): void {
    const writer = this.byHome.get(home);
    for (const range of ended ?? [...(writer?.ranges ?? [])]) this.delete(range);
    if (writer?.ranges.size === 0) this.byHome.delete(home);
  }

  private delete(range: GrantedRange): void {
    const writer = this.byHome.get(range.home);
    if (!writer?.ranges.delete(range)) return;
    if (!range.isOneName) writer.wideCount--;
    this.ranges.delete(range.prefix);
    this.prefixes.delete(range.prefix);
  }
}
