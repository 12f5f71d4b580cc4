// This folder builds a virtual directory from its parts. A dirmerge, in this file, asks each home for its names and
// takes their union (merged-names.ts). Where several homes have files of one name, it compares them (compare.ts) and
// decides which keeps the name (collisions.ts).
import { Pacer } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import { type FileType, isSameFile } from '../../../base/files/attributes';
import type { Name } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { DirectoryStat } from '../../../net/rpc/messages/fields';
import type { NodeId } from '../../../net/rpc/rpc';
import { type DirectoryPart, shareIdentity } from '../directory-parts';
import type { GrantedRange } from '../granted-ranges';
import type { VirtualDirectory } from '../virtual-directory';
import { MIN_HOMES_TO_NARROW } from './summaries';

/** About 800 MiB of the manager's memory. */
const MAX_NAMES = 8_000_000;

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
  const { scope, parts } = directory;
  const merge = new Merge(directory, evenIfLarge, Math.max(nodes.length, parts.size) >= MIN_HOMES_TO_NARROW, progress);
  try {
    await allFinished(nodes.map((home) => merge.readHome(home)));
    await shareIdentity(scope, parts);
  } finally {
    await recallOwed(directory, progress);
  }
}

async function recallOwed(directory: VirtualDirectory, progress: () => void): Promise<void> {
  const { tokens, owedRecalls } = directory;
  const owed = owedRecalls.take();
  if (!owed || !tokens.hasHolders) return;
  directory.idleReadings = 0;
  try {
    if (owed === 'all') {
      await endRanges(directory, tokens.ranges.writers(), progress);
      await tokens.recallAll();
      return;
    }
    // A range denies that other nodes have the names which it covers.
    await allFinished(
      owed.map((name) => (tokens.ranges.covering(name) ? directory.revalidate(name) : Promise.resolve())),
    );
    await tokens.recallNames(owed);
    if (directory.areRightsOutdated) {
      await tokens.recallAttributes();
      directory.rightsGiven = undefined;
    }
  } catch (error) {
    owedRecalls.addAll();
    directory.markStale([]);
    throw error;
  }
}

/**
 * Takes back the ranges of `homes`, or `only` some, and learns what they did. With `onlyIfIdle`, those that have not paused
 * keep theirs. Call with the directory's lock held for writing.
 */
export async function endRanges(
  directory: VirtualDirectory,
  homes: readonly NodeId[],
  progress: () => void,
  { only, onlyIfIdle = false }: { only?: readonly GrantedRange[]; onlyIfIdle?: boolean } = {},
): Promise<void> {
  const { tokens, scope, parts, owedRecalls } = directory;
  const merge = new Merge(directory, directory.wantsNames, false, progress);
  const end = async (home: NodeId) => {
    const busyMs = await tokens.recallRanges(home, only, onlyIfIdle);
    if (busyMs > 0) {
      tokens.ranges.noteActive(home, scope.nowMs() + busyMs);
      return;
    }
    await merge.readHome(home);
    tokens.ranges.end(home, only);
    // Its token was only good for the ranges, since other programs' changes there go unseen.
    if (parts.get(home)?.state === 'unreadable') owedRecalls.addAll();
  };
  await allFinished(homes.map(end));
}

/** One reading of a directory's homes. */
class Merge {
  private readonly pacer: Pacer;

  constructor(
    private readonly directory: VirtualDirectory,
    private readonly evenIfLarge: boolean,
    private readonly wantsSummary: boolean,
    private readonly progress: () => void,
  ) {
    this.pacer = new Pacer(directory.scope.context.clock);
  }

  async readHome(home: NodeId): Promise<void> {
    const { directory } = this;
    directory.askedHomes.add(home);
    // Before the request, since the report of the next change may overtake the answer.
    directory.staleHomes.delete(home);
    try {
      await this.read(home);
    } catch (error) {
      // It may have failed between two pages, and what the rest would have changed is then never recalled.
      if (directory.tokens.hasHolders) directory.owedRecalls.addAll();
      directory.markStale([home]);
      throw error;
    }
  }

  private async read(home: NodeId): Promise<void> {
    const { directory } = this;
    const { scope, parts, names, path, id: attachment } = directory;
    const { epoch } = scope;
    const known = parts.get(home);
    const { evenIfLarge, wantsSummary } = this;
    const request = { epoch, directory: path, stamp: known?.stamp ?? 0, evenIfLarge, wantsSummary, attachment };
    const askedMs = scope.nowMs();
    const answer = await scope.ask(home, toHomeNames.readDirectory, request);
    const { local, stamp, content, summaryId, storeId, wallMs, touched, ...firstPage } = answer;
    // The home's time was rounded down to a millisecond.
    const clock = { minOffsetMs: wallMs - scope.nowMs(), maxOffsetMs: wallMs + 1 - askedMs };
    if (storeId !== undefined) scope.sharedStores.checkId(home, storeId);
    // Nobody can have cached the names of a home that was known and never listed.
    const mayBeCached = (known?.state ?? 'listed') === 'listed';
    if (isRedescribed(known?.local, local, directory.tokens.ranges.isWriter(home))) this.owed?.addAttributes();
    if (!local) {
      await this.removeAllBut(new Set(), home, mayBeCached);
      parts.delete(home);
      return;
    }
    if (known && content === 'unchanged') {
      known.local = local;
      if (known.mayHideReplacements) this.noteTouched(home, known, touched);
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
    const part: DirectoryPart = { local, stamp, state, summaryId, clock };
    parts.set(home, part);
    if (known?.state === 'listed' && state === 'listed')
      this.noteTouched(home, part, isSameFile(known.local.attributes, local.attributes) ? touched : undefined);
    // Changes to a part that is not listed go unseen, so every token must end, unless that home has it to itself.
    if (state !== 'listed' && mayBeCached && !directory.isLeftTo(home)) this.owed?.addAll();
    if (state !== 'listed' && mayHideSubdirectories(known, part))
      for (const name of directory.attached.keys()) directory.tellSubdirectory(name, home);
  }

  private get owed() {
    return this.directory.tokens.hasHolders ? this.directory.owedRecalls : undefined;
  }

  /** A name that looks the same may stand for another file. */
  private noteTouched(home: NodeId, part: DirectoryPart, touched: readonly Name[] | undefined): void {
    const { names } = this.directory;
    part.mayHideReplacements = touched !== undefined;
    if (!touched && !this.directory.isLeftTo(home)) this.owed?.addAll();
    for (const name of touched ?? []) if (names.typeAt(name, home)) this.noteWrong(name, home);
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
    if (this.directory.learn(name, home, type) && mayBeCached) this.noteWrong(name, home);
  }

  private noteWrong(name: Name, home: NodeId): void {
    if (this.directory.tokens.ranges.covering(name)?.home !== home) this.owed?.addName(name);
  }
}

/** Whether a part has changed in a way that shows in the description. Nobody caches a writer's times. */
function isRedescribed(before: DirectoryStat | undefined, after: DirectoryStat | undefined, isHolders: boolean) {
  if (!before || !after) return before !== after;
  const differs = (key: keyof DirectoryStat['attributes']) => before.attributes[key] !== after.attributes[key];
  if ((['ino', 'generation', 'mode', 'uid', 'gid'] as const).some(differs)) return true;
  return !isHolders && (['nlink', 'mtimeNs', 'ctimeNs'] as const).some(differs);
}

/**
 * Whether an unlisted part may have subdirectories whose managers have never asked its home. Those that have asked hear of
 * them from the home.
 */
function mayHideSubdirectories(before: DirectoryPart | undefined, after: DirectoryPart): boolean {
  if (before?.state !== 'large' || after.state !== 'large') return true;
  return before.summaryId !== 0 && before.summaryId !== after.summaryId;
}
