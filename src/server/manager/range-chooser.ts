import type { Clock } from '../../base/clock';
import { LazySet } from '../../base/lazy-collections';
import { ALL_NAMES, onlyName } from '../../base/name-sets/name-ranges';
import type { Name } from '../../base/path';
import type { NodeId } from '../../net/rpc/rpc';
import type { GrantedRanges } from './granted-ranges';

/** A node that has asked for this many names with a prefix gets it in any case. A split then adds little to their cost. */
const SURE_NAMES = 16;
/** With more of other nodes' names in use under a prefix, it is nobody's own. */
const MAX_RIVALS = 2;
/** Names such as `out-0003-17` cause a split at each field before the rank. */
const HARMLESS_SPLITS = 3;
const REMEMBERED_SPLITS = 16;
const SPLIT_MEMORY_MS = 60_000;
const MAX_CROWDED = 1024;

const SEPARATOR = /[^0-9A-Za-z\x80-\xff]/;

/**
 * Guesses which names a node will use next. Ranks tell their files apart by a field of the name, so the guess is the
 * shortest prefix that ends with a separator and that no other node uses. A wrong guess costs a split, and the more of those
 * a directory has seen, the more names a node must ask for before it gets their prefix.
 */
export class RangeChooser {
  /** The prefixes of the last ranges that rivals have split. */
  private splits: string[] = [];
  private lastSplitMs = -Infinity;
  private readonly crowded = new LazySet<string>();

  constructor(
    private readonly clock: Clock,
    private readonly ranges: GrantedRanges,
  ) {}

  /** Whether ever new prefixes are being split, as with `file.STEP.RANK`. */
  get isGuessingWrong(): boolean {
    return new Set(this.recentSplits).size > HARMLESS_SPLITS;
  }

  noteSplit(prefix: string): void {
    this.splits = [...this.recentSplits, prefix].slice(-REMEMBERED_SPLITS);
    this.lastSplitMs = this.clock.nowMs();
  }

  /** Call when other nodes have too many names with the prefix for a range to list, so that they are not counted again. */
  noteCrowded(prefix: string): void {
    if (this.crowded.size >= MAX_CROWDED) this.crowded.clear();
    this.crowded.add(prefix);
  }

  /** The first node to split the whole directory may only be its next user. */
  isShared(prefix: string): boolean {
    return this.recentSplits.filter((split) => split === prefix).length > Number(prefix === ALL_NAMES);
  }

  /** The prefix of the range for `home`. No range of more than one name may lie around `name`. */
  prefixFor(name: Name, home: NodeId): string {
    const wrongGuesses = new Set(this.recentSplits).size - HARMLESS_SPLITS;
    const forField = wrongGuesses > 0 ? 2 ** (wrongGuesses - 1) : Number(this.ranges.hasWide(home));
    for (let length = 0; length < name.length; length++) {
      const prefix = name.slice(0, length);
      if (this.crowded.has(prefix)) continue;
      const isField = (length === 0 || SEPARATOR.test(name.charAt(length - 1))) && !this.isShared(prefix);
      const evidence = this.evidenceFor(prefix, home);
      if (evidence >= (isField ? Math.min(forField, SURE_NAMES) : SURE_NAMES)) return prefix;
      if (evidence === 0 && !SEPARATOR.test(name.slice(length))) break;
    }
    return onlyName(name);
  }

  private get recentSplits(): readonly string[] {
    return this.clock.nowMs() < this.lastSplitMs + SPLIT_MEMORY_MS ? this.splits : [];
  }

  /** How many ranges `home` has with the prefix, less `SURE_NAMES` for each name that another node has. */
  private evidenceFor(prefix: string, home: NodeId): number {
    let [own, rivals] = [0, 0];
    for (const range of this.ranges.within(prefix)) {
      if (range.home === home) own++;
      else if (!range.isOneName || ++rivals > MAX_RIVALS) return -Infinity;
    }
    return own - rivals * SURE_NAMES;
  }
}
