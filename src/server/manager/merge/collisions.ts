import { conflictName, realNamesFor } from '../../../base/files/conflict-name';
import { LazyMap, LazySet } from '../../../base/lazy-collections';
import { NameIndex } from '../../../base/name-sets/name-index';
import type { Name, Path } from '../../../base/path';
import type { Binding } from '../../../net/rpc/messages/fields';
import type { ProvenFile } from '../../../net/rpc/messages/home-copies';
import type { NodeId } from '../../../net/rpc/rpc';
import type { EpochScope } from '../epoch-scope';
import { compare, type Comparison, type ComparisonDepth, type EqualFiles } from './compare';
import type { MergedNames } from './merged-names';

const BATCH_NAMES = 256;

/** How the files of one name compared, and when. */
interface Verdict {
  readonly comparison: Comparison;
  /** The conflict names: one for each group of equal files but the first. */
  readonly aliases: readonly Name[];
  readonly checkedAtMs: number;
}

export interface ConflictLoser {
  readonly group: EqualFiles;
  readonly alias: Name;
}

const NO_ALIASES: readonly Name[] = [];

/**
 * Decides which file keeps a name that several nodes have, and gives each other one an alias: a conflict name that
 * exists only in memory. It changes no store.
 */
export class Collisions {
  readonly aliases = new NameIndex<Binding>();
  private readonly verdicts = new LazyMap<Name, Verdict>();
  /** The names whose verdict rests on samples. */
  readonly sampled = new LazySet<Name>();
  /** Full comparisons made with no lock held. While the files stay the same, they spare `judge` the reading. */
  private readonly comparedAhead = new LazyMap<Name, Comparison>();

  constructor(
    private readonly scope: EpochScope,
    private readonly directory: Path,
    private readonly names: MergedNames,
  ) {}

  /** What a name stands for, once any collision in it has been judged. */
  bindingOf(name: Name): Binding | undefined {
    const locations = this.names.index.get(name);
    if (!locations) return this.aliases.size === 0 ? undefined : this.aliases.get(name);
    if (locations.binding) return locations.binding;
    const winner = this.verdicts.get(name)?.comparison.groups[0];
    return winner && { type: winner.type, homes: winner.type === 'directory' ? [] : winner.homes, collides: true };
  }

  /** The groups that lost `name`, each with its alias. */
  losersOf(name: Name): ConflictLoser[] {
    const { comparison, aliases = [] } = this.verdicts.get(name) ?? {};
    return aliases.map((alias, index) => ({ group: comparison?.groups[index + 1] as EqualFiles, alias }));
  }

  /** Whether every copy of `name` has been proven the same, byte for byte, for a change. */
  isProven(name: Name): boolean {
    const comparison = this.verdicts.get(name)?.comparison;
    return comparison?.depth === 'proof' && comparison.groups.length <= 1;
  }

  hasEqualBirthTimes(name: Name): boolean {
    return this.verdicts.get(name)?.comparison.hasEqualBirthTimes === true;
  }

  /** The file that has `name`, and then those that are proven equal to it. */
  provenFilesOf(name: Name): ProvenFile[] {
    const { groups: [winner] = [], ctimesNs } = this.verdicts.get(name)?.comparison ?? {};
    if (!winner || !ctimesNs || winner.type === 'directory') return [];
    return winner.homes.map((node) => ({ node, provenCtimeNs: ctimesNs.get(node) as bigint }));
  }

  /** Makes conflicts of files that equal the one that has `name`, but that a change must not reach. */
  separate(name: Name, homes: readonly NodeId[]): void {
    const verdict = this.verdicts.get(name);
    const [winner, ...losers] = verdict?.comparison.groups ?? [];
    if (!verdict || !winner || homes.length === 0) return;
    const { type } = winner;
    const groups = [
      { type, homes: winner.homes.filter((home) => !homes.includes(home)) },
      ...losers,
      ...homes.map((home) => ({ type, homes: [home] })),
    ];
    // No later comparison can match an empty fingerprint, so this verdict holds for one change only.
    this.record(name, { ...verdict.comparison, groups, fingerprint: '' }, -Infinity);
  }

  /** Those of `names` that collide and have not been judged since `sinceMs`. */
  dueOf(names: Iterable<Name>, sinceMs: number): Name[] {
    const isDue = (name: Name) => {
      const verdict = this.verdicts.get(name);
      return !verdict || verdict.checkedAtMs < sinceMs;
    };
    return [...names].filter((name) => this.names.colliding.has(name) && isDue(name));
  }

  /** The names whose files must be compared in full to tell what `alias` stands for. */
  dueForAlias(alias: Name, sinceMs: number): Name[] {
    const isDue = (name: Name) => this.sampled.has(name) || this.dueOf([name], sinceMs).length > 0;
    return realNamesFor(alias, this.names.colliding).filter(isDue);
  }

  unjudged(): Name[] {
    const { colliding } = this.names;
    return colliding.size === this.verdicts.size ? [] : this.dueOf(colliding, -Infinity);
  }

  /** Reads colliding files in full, which may take long, so that `judge` need not do it under a lock. */
  compareAhead(names: readonly Name[], depth: 'full' | 'proof', progress: () => void): Promise<void> {
    return this.inBatches(names, depth, depth === 'proof', progress, (name, comparison) => {
      if (this.names.colliding.has(name)) this.comparedAhead.set(name, comparison);
    });
  }

  /** Compares the files of each name and records the verdict. Call with a lock that keeps `names` from changing. */
  judge(names: readonly Name[], depth: ComparisonDepth, progress: () => void): Promise<void> {
    const nowMs = this.scope.nowMs();
    return this.inBatches(names, depth, false, progress, (name, comparison) => this.record(name, comparison, nowMs));
  }

  /** Call when a name's copies have changed. If it was an alias, a real file has now taken it. */
  forget(name: Name): void {
    const realName = this.aliases.size === 0 ? undefined : this.aliases.get(name)?.realName;
    for (const stale of realName === undefined ? [name] : [name, realName]) {
      for (const alias of this.verdicts.get(stale)?.aliases ?? NO_ALIASES) this.aliases.set(alias, undefined);
      this.verdicts.delete(stale);
      this.sampled.delete(stale);
      this.comparedAhead.delete(stale);
    }
  }

  private record(name: Name, comparison: Comparison, checkedAtMs: number): void {
    this.forget(name);
    const losers = comparison.groups.slice(1);
    const aliases = losers.length === 0 ? NO_ALIASES : losers.map((group) => this.addAlias(name, group));
    this.verdicts.set(name, { comparison, aliases, checkedAtMs });
    if (comparison.depth === 'sample') this.sampled.add(name);
  }

  /** @param isAfresh No earlier comparison is trusted, even if the files look unchanged. */
  private async inBatches(
    names: readonly Name[],
    depth: ComparisonDepth,
    isAfresh: boolean,
    progress: () => void,
    record: (name: Name, comparison: Comparison) => void,
  ): Promise<void> {
    for (let start = 0; start < names.length; start += BATCH_NAMES) {
      const collisions = names.slice(start, start + BATCH_NAMES).map((name) => ({
        name,
        homes: this.names.homesOf(name),
        earlier: isAfresh ? undefined : (this.comparedAhead.get(name) ?? this.verdicts.get(name)?.comparison),
      }));
      const comparisons = await compare(this.scope, this.directory, collisions, depth, progress);
      collisions.forEach(({ name }, index) => record(name, comparisons[index] as Comparison));
    }
  }

  private addAlias(realName: Name, { type, homes }: EqualFiles): Name {
    const node = this.scope.view.nameOf(Math.min(...homes));
    for (let attempt = 1; ; attempt++) {
      const alias = conflictName(realName, node, attempt);
      if (this.names.index.get(alias) ?? this.aliases.get(alias)) continue;
      this.aliases.set(alias, { type, homes, collides: true, realName });
      return alias;
    }
  }
}
