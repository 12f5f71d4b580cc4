import type { FileType } from '../../../base/files/attributes';
import { Pacer } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import type { Name } from '../../../base/path';
import { CONTENDED_MS } from '../../../cluster/context';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { branchesOf, FAN_OUT, fingerprintOf, recheck } from '../../../net/rpc/messages/rechecks';
import type { NodeId } from '../../../net/rpc/rpc';
import { shareIdentity } from '../directory-identity';
import type { VirtualDirectory } from '../virtual-directory';

/** About 800 MiB of the manager's memory. */
const MAX_NAMES = 8_000_000;
/** With more news than this, tokens are recalled whole. */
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
    await merge.surveyAll(nodes);
    await shareIdentity(directory.term, directory.parts);
  } finally {
    const { news, isAllNews } = merge;
    if (isAllNews || news.length > 0) {
      if (directory.tokens.exclusive) await endExclusive(directory, progress);
      else await (isAllNews ? directory.tokens.recallAllShared() : directory.tokens.recallNames(news));
    }
  }
}

/** Takes the exclusive token back and learns what its holder did. Call with the directory's lock held for writing. */
export async function endExclusive(directory: VirtualDirectory, progress: () => void, forPeer?: number): Promise<void> {
  const { tokens, term } = directory;
  const { exclusive } = tokens;
  if (!exclusive) return;
  if (forPeer !== exclusive.home && term.nowMs() < exclusive.settledAtMs) {
    tokens.noExclusiveUntilMs = term.nowMs() + CONTENDED_MS;
  }
  await tokens.stopExclusive();
  await new Merge(directory, directory.wantsNames, false, progress).survey(exclusive.home);
  tokens.exclusive = undefined;
}

class Merge {
  /** Names that a token's holder may have cached wrongly. */
  readonly news: Name[] = [];
  isAllNews = false;
  private readonly pacer: Pacer;

  constructor(
    private readonly directory: VirtualDirectory,
    private readonly evenIfLarge: boolean,
    private readonly wantsSummary: boolean,
    private readonly progress: () => void,
  ) {
    this.pacer = new Pacer(directory.term.context.clock);
  }

  /** Where many homes are likely to be unchanged, they ask each other, so that no node has to call them all. */
  async surveyAll(nodes: readonly NodeId[]): Promise<void> {
    const { term, parts, path } = this.directory;
    const surveyEach = (homes: readonly NodeId[]) => allFinished(homes.map((home) => this.surveyIfChanged(home)));
    const steady = nodes.flatMap((home) => {
      const part = nodes.length > FAN_OUT ? parts.get(home) : undefined;
      return part?.isSteady ? { home, fingerprint: fingerprintOf(part.stamp, part.local) } : [];
    });
    if (steady.length <= FAN_OUT) {
      await surveyEach(nodes);
      return;
    }
    const viaBranches = branchesOf(steady).map(async ({ first, homes }) => {
      const { changed } = await term.ask(first, recheck, { epoch: term.epoch, directory: path, homes });
      return allFinished(changed.map((home) => this.survey(home)));
    });
    await allFinished([...viaBranches, surveyEach(nodes.filter((home) => !parts.get(home)?.isSteady))]);
  }

  private async surveyIfChanged(home: NodeId): Promise<unknown> {
    const { term, parts, path: directory } = this.directory;
    const part = parts.get(home);
    if (part?.state !== 'listed' || part.stamp === 0) return this.survey(home);
    const known = { directory, fingerprint: fingerprintOf(part.stamp, part.local) };
    return term.rechecks.call(home, known, () => this.survey(home).then(() => true));
  }

  async survey(home: NodeId): Promise<void> {
    const { term, parts, names, path } = this.directory;
    const known = parts.get(home);
    const { evenIfLarge, wantsSummary } = this;
    const request = {
      epoch: term.epoch,
      directory: path,
      stamp: known?.stamp ?? 0,
      evenIfLarge,
      wantsSummary,
      isPrivate: false,
    };
    const askedMs = term.nowMs();
    const answer = await term.ask(home, toHomeNames.survey, request);
    const { local, stamp, content, summaryId, storeId, wallMs, ...firstPage } = answer;
    // The home's reading was rounded down.
    const clock = { minOffsetMs: wallMs - term.nowMs(), maxOffsetMs: wallMs + 1 - askedMs };
    if (storeId !== undefined) term.checkStoreIsOwn(home, storeId);
    // Nobody can have cached the names of a home that was known and never listed.
    const isWatched = (known?.state ?? 'listed') === 'listed';
    if (!local) {
      await this.removeAllBut(new Set(), home, isWatched);
      parts.delete(home);
      return;
    }
    if (known && content === 'unchanged') {
      known.local = local;
      known.isSteady = true;
      return;
    }
    // Until it has been read to its end, it counts as not listed.
    parts.set(home, { local, stamp: 0, state: 'large', summaryId: 0, clock });
    const seen = content !== 'changes' && names.countAt(home) > 0 ? new Set<Name>() : undefined;
    for (let page = firstPage; ;) {
      page.names.forEach((name, index) => {
        seen?.add(name);
        this.set(name, home, page.types[index], isWatched);
      });
      if (names.index.size > MAX_NAMES) throw new FsError('EOVERFLOW', `a directory has at most ${MAX_NAMES} names`);
      if (page.cursor === undefined) break;
      this.progress();
      page = await term.ask(home, toHomeNames.surveyMore, { cursor: page.cursor });
    }
    if (seen) await this.removeAllBut(seen, home, isWatched && content === 'all');
    const state = content === 'large' || content === 'unreadable' ? content : 'listed';
    parts.set(home, { local, stamp, state, summaryId, clock });
    if (state !== 'listed' && isWatched) this.loseTrackOf(home);
  }

  private async removeAllBut(kept: ReadonlySet<Name>, home: NodeId, isWatched: boolean): Promise<void> {
    const { names } = this.directory;
    for (const batch of names.index.batches()) {
      if (names.countAt(home) === kept.size) return;
      for (const name of [...batch.keys()]) if (!kept.has(name)) this.set(name, home, undefined, isWatched);
      if (this.pacer.isDue()) await this.pacer.rest();
    }
  }

  private set(name: Name, home: NodeId, type: FileType | undefined, isWatched: boolean): void {
    const { names, tokens } = this.directory;
    if (!names.set(name, home, type) || !isWatched || !tokens.hasHolders) return;
    if (tokens.exclusive?.home === home && !tokens.exclusive.foreign.has(name)) return;
    if (this.news.length < MAX_RECALLED_NAMES) this.news.push(name);
    else this.isAllNews = true;
  }

  /** Changes on a home that is not listed go unseen, so no token can vouch for its names, unless its own does. */
  private loseTrackOf(home: NodeId): void {
    const { tokens } = this.directory;
    if (tokens.hasHolders && tokens.exclusive?.home !== home) this.isAllNews = true;
  }
}
