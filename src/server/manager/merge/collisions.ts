import { conflictName, realNamesFor } from '../../../base/files/conflict-name';
import { NameIndex } from '../../../base/name-sets/name-index';
import type { Name, Path } from '../../../base/path';
import type { Binding } from '../../../net/rpc/messages/fields';
import type { ProvenFile } from '../../../net/rpc/messages/home-copies';
import type { NodeId } from '../../../net/rpc/rpc';
import { compare, type Comparison, type Depth, type Group } from './compare';
import type { MergedNames } from './merged-names';
import type { Term } from '../term';

const BATCH_NAMES = 256;

interface Verdict {
  readonly comparison: Comparison;
  /** One for each group but the first. */
  readonly aliases: readonly Name[];
  readonly checkedAtMs: number;
}

export interface Loser {
  readonly group: Group;
  readonly alias: Name;
}

const NO_ALIASES: readonly Name[] = [];

/** Which file keeps each name that several nodes have, and the aliases of the others. It changes no store. */
export class Collisions {
  readonly aliases = new NameIndex<Binding>();
  private readonly verdicts = new Map<Name, Verdict>();
  /** The names whose verdict rests on samples. */
  readonly sampled = new Set<Name>();
  /** Full comparisons made with no lock held, which save `judge` the reading while they still hold. */
  private readonly studied = new Map<Name, Comparison>();

  constructor(
    private readonly term: Term,
    private readonly directory: Path,
    private readonly names: MergedNames,
  ) {}

  /** What a name stands for, once any collision in it has been judged. */
  bindingOf(name: Name): Binding | undefined {
    const spread = this.names.index.get(name);
    if (!spread) return this.aliases.size === 0 ? undefined : this.aliases.get(name);
    if (spread.binding) return spread.binding;
    const winner = this.verdicts.get(name)?.comparison.groups[0];
    return winner && { type: winner.type, homes: winner.type === 'directory' ? [] : winner.homes, collides: true };
  }

  /** The groups that lost `name`, each with its alias. */
  losersOf(name: Name): Loser[] {
    const { comparison, aliases = [] } = this.verdicts.get(name) ?? {};
    return aliases.map((alias, index) => ({ group: comparison?.groups[index + 1] as Group, alias }));
  }

  /** Whether every copy of `name` has been proven the same, byte for byte, for a change. */
  isProven(name: Name): boolean {
    const comparison = this.verdicts.get(name)?.comparison;
    return comparison?.depth === 'proof' && comparison.groups.length <= 1;
  }

  hasTwins(name: Name): boolean {
    return this.verdicts.get(name)?.comparison.hasTwins === true;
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
    // No later comparison can match an empty fingerprint, so this holds for one change only.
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
  study(names: readonly Name[], depth: 'full' | 'proof', progress: () => void): Promise<void> {
    const earlierOf = (name: Name) => (depth === 'proof' ? undefined : this.latestOf(name));
    return this.inBatches(names, depth, progress, earlierOf, (name, comparison) => {
      if (this.names.colliding.has(name)) this.studied.set(name, comparison);
    });
  }

  /** Call while `names` cannot change. */
  judge(names: readonly Name[], depth: Depth, progress: () => void): Promise<void> {
    const checkedAtMs = this.term.nowMs();
    const earlierOf = (name: Name) => this.latestOf(name);
    return this.inBatches(names, depth, progress, earlierOf, (name, comparison) =>
      this.record(name, comparison, checkedAtMs),
    );
  }

  /** For a name whose copies have changed. A real name also displaces an alias. */
  forget(name: Name): void {
    const realName = this.aliases.size === 0 ? undefined : this.aliases.get(name)?.realName;
    for (const stale of realName === undefined ? [name] : [name, realName]) {
      for (const alias of this.verdicts.get(stale)?.aliases ?? NO_ALIASES) this.aliases.set(alias, undefined);
      this.verdicts.delete(stale);
      this.sampled.delete(stale);
      this.studied.delete(stale);
    }
  }

  private latestOf(name: Name): Comparison | undefined {
    return this.studied.get(name) ?? this.verdicts.get(name)?.comparison;
  }

  private record(name: Name, comparison: Comparison, checkedAtMs: number): void {
    this.forget(name);
    const losers = comparison.groups.slice(1);
    const aliases = losers.length === 0 ? NO_ALIASES : losers.map((group) => this.addAlias(name, group));
    this.verdicts.set(name, { comparison, aliases, checkedAtMs });
    if (comparison.depth === 'sample') this.sampled.add(name);
  }

  private async inBatches(
    names: readonly Name[],
    depth: Depth,
    progress: () => void,
    earlierOf: (name: Name) => Comparison | undefined,
    record: (name: Name, comparison: Comparison) => void,
  ): Promise<void> {
    for (let start = 0; start < names.length; start += BATCH_NAMES) {
      const contests = names.slice(start, start + BATCH_NAMES).map((name) => ({
        name,
        homes: this.names.homesOf(name),
        earlier: earlierOf(name),
      }));
      const comparisons = await compare(this.term, this.directory, contests, depth, progress);
      contests.forEach(({ name }, index) => record(name, comparisons[index] as Comparison));
    }
  }

  private addAlias(realName: Name, { type, homes }: Group): Name {
    const node = this.term.view.nameOf(Math.min(...homes));
    for (let attempt = 1; ; attempt++) {
      const alias = conflictName(realName, node, attempt);
      if (this.names.index.get(alias) ?? this.aliases.get(alias)) continue;
      this.aliases.set(alias, { type, homes, collides: true, realName });
      return alias;
    }
  }
}
