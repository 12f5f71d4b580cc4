// This folder builds a virtual directory from its parts. A dirmerge, in this file, asks each home for its names and
// takes their union (merged-names.ts). Where several homes have files of one name, it compares them (compare.ts) and
// decides which keeps the name (collisions.ts).
import { Pacer } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import type { FileType } from '../../../base/files/attributes';
import type { Name } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { CONTENDED_MS } from '../../../cluster/timing';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { branchesOf, directoryFingerprint, FAN_OUT, recheck } from '../../../net/rpc/messages/rechecks';
import type { NodeId } from '../../../net/rpc/rpc';
import { shareIdentity } from '../directory-parts';
import type { VirtualDirectory } from '../virtual-directory';

/** About 800 MiB of the manager's memory. */
const MAX_NAMES = 8_000_000;
/** If more names than this have changed, tokens are recalled whole. */
const MAX_RECALLED_NAMES = 256;
/** With fewer homes, asking them all about a subdirectory costs no more than fetching their summaries. */
const MIN_HOMES_TO_NARROW = 3;

/**
 * Asks `nodes` what they have of a directory, brings the union up to date, and recalls what has turned out wrong. A home
 * that has not changed says just that. Call with the directory's lock held for writing.
 */
export async function dirmerge(
  directory: VirtualDirectory,
  nodes: readonly NodeId[],
  evenIfLarge: boolean,
  progress: () => void,
): Promise<void> {
  const merge = new Merge(directory, evenIfLarge, nodes.length >= MIN_HOMES_TO_NARROW, progress);
  try {
    await merge.readAll(nodes);
    await shareIdentity(directory.scope, directory.parts);
  } finally {
    const { staleNames, mustRecallAll } = merge;
    if (mustRecallAll || staleNames.length > 0) {
      if (directory.tokens.exclusive) await endExclusive(directory, progress);
      else await (mustRecallAll ? directory.tokens.recallAllShared() : directory.tokens.recallNames(staleNames));
    }
  }
}

/**
 * Takes the exclusive token back and learns what its holder did. Call with the directory's lock held for writing.
 * @param forPeer Whose request this is for. If it is the holder's own, it is no sign of contention.
 */
export async function endExclusive(directory: VirtualDirectory, progress: () => void, forPeer?: number): Promise<void> {
  const { tokens, scope } = directory;
  const { exclusive } = tokens;
  if (!exclusive) return;
  if (forPeer !== exclusive.home && scope.nowMs() < exclusive.settledAtMs) {
    tokens.noExclusiveUntilMs = scope.nowMs() + CONTENDED_MS;
  }
  await tokens.stopExclusive();
  await new Merge(directory, directory.wantsNames, false, progress).readHome(exclusive.home);
  tokens.exclusive = undefined;
}

/** One reading of a directory's homes. */
class Merge {
  /** Names that a token's holder may have cached wrongly. */
  readonly staleNames: Name[] = [];
  mustRecallAll = false;
  private readonly pacer: Pacer;

  constructor(
    private readonly directory: VirtualDirectory,
    private readonly evenIfLarge: boolean,
    private readonly wantsSummary: boolean,
    private readonly progress: () => void,
  ) {
    this.pacer = new Pacer(directory.scope.context.clock);
  }

  /** Where many homes are likely to be unchanged, they ask each other, so that no node has to call them all. */
  async readAll(nodes: readonly NodeId[]): Promise<unknown> {
    const { scope, parts, path } = this.directory;
    const readEach = (homes: readonly NodeId[]) => allFinished(homes.map((home) => this.readIfChanged(home)));
    const steady = nodes.flatMap((home) => {
      const part = nodes.length > FAN_OUT ? parts.get(home) : undefined;
      return part?.isSteady ? { home, fingerprint: directoryFingerprint(part.stamp, part.local) } : [];
    });
    if (steady.length <= FAN_OUT) return readEach(nodes);
    const viaBranches = branchesOf(steady).map(async ({ first, homes }) => {
      const { changed } = await scope.ask(first, recheck, { epoch: scope.epoch, directory: path, homes });
      return allFinished(changed.map((home) => this.readHome(home)));
    });
    return allFinished([...viaBranches, readEach(nodes.filter((home) => !parts.get(home)?.isSteady))]);
  }

  private async readIfChanged(home: NodeId): Promise<unknown> {
    const { scope, parts, path: directory } = this.directory;
    const part = parts.get(home);
    if (part?.state !== 'listed' || part.stamp === 0) return this.readHome(home);
    const known = { directory, fingerprint: directoryFingerprint(part.stamp, part.local) };
    return scope.rechecks.call(home, known, () => this.readHome(home).then(() => true));
  }

  async readHome(home: NodeId): Promise<void> {
    const { scope, parts, names, tokens, path } = this.directory;
    const { epoch } = scope;
    const known = parts.get(home);
    const { evenIfLarge, wantsSummary } = this;
    const request = { epoch, directory: path, stamp: known?.stamp ?? 0, evenIfLarge, wantsSummary, isForHolder: false };
    const askedMs = scope.nowMs();
    const answer = await scope.ask(home, toHomeNames.readDirectory, request);
    const { local, stamp, content, summaryId, storeId, wallMs, ...firstPage } = answer;
    // The home's time was rounded down to a millisecond.
    const clock = { minOffsetMs: wallMs - scope.nowMs(), maxOffsetMs: wallMs + 1 - askedMs };
    if (storeId !== undefined) scope.sharedStores.checkId(home, storeId);
    // Nobody can have cached the names of a home that was known and never listed.
    const mayBeCached = (known?.state ?? 'listed') === 'listed';
    if (!local) {
      await this.removeAllBut(new Set(), home, mayBeCached);
      parts.delete(home);
      return;
    }
    if (known && content === 'unchanged') {
      known.local = local;
      known.isSteady = true;
      return;
    }
    // Until the last page has come, the part counts as not listed.
    parts.set(home, { local, stamp: 0, state: 'large', summaryId: 0, clock });
    const seen = content !== 'changes' && names.countAt(home) > 0 ? new Set<Name>() : undefined;
    for (let page = firstPage; ;) {
      page.names.forEach((name, index) => {
        seen?.add(name);
        this.set(name, home, page.types[index], mayBeCached);
      });
      if (names.index.size > MAX_NAMES) throw new FsError('EOVERFLOW', `a directory has at most ${MAX_NAMES} names`);
      if (page.cursor === undefined) break;
      this.progress();
      page = await scope.ask(home, toHomeNames.readNextPage, { cursor: page.cursor });
    }
    if (seen) await this.removeAllBut(seen, home, mayBeCached && content === 'all');
    const state = content === 'large' || content === 'unreadable' ? content : 'listed';
    parts.set(home, { local, stamp, state, summaryId, clock });
    // Changes to a part that is not listed go unseen, so every token must end but that home's own exclusive one.
    const isOutOfSight = state !== 'listed' && mayBeCached;
    if (isOutOfSight && tokens.hasHolders && tokens.exclusive?.home !== home) this.mustRecallAll = true;
  }

  private async removeAllBut(kept: ReadonlySet<Name>, home: NodeId, mayBeCached: boolean): Promise<void> {
    const { names } = this.directory;
    for (const batch of names.index.batches()) {
      if (names.countAt(home) === kept.size) return;
      for (const name of [...batch.keys()]) if (!kept.has(name)) this.set(name, home, undefined, mayBeCached);
      if (this.pacer.isDue()) await this.pacer.rest();
    }
  }

  private set(name: Name, home: NodeId, type: FileType | undefined, mayBeCached: boolean): void {
    const { names, tokens } = this.directory;
    if (!names.set(name, home, type) || !mayBeCached || !tokens.hasHolders) return;
    if (tokens.exclusive?.home === home && !tokens.exclusive.foreign.has(name)) return;
    if (this.staleNames.length < MAX_RECALLED_NAMES) this.staleNames.push(name);
    else this.mustRecallAll = true;
  }
}
