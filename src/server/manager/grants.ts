// Gives out directory tokens, and with them ranges of names that a node may change without asking.
import { andThen, type Awaitable } from '../../base/awaitable';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { ALL_NAMES, NameRange, onlyName } from '../../base/name-sets/name-ranges';
import type { Name } from '../../base/path';
import { isImmutable } from '../../config/policies';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManager, WireRange } from '../../net/rpc/messages/manager';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { describeExactly, takeInShown } from './descriptions';
import { GrantedRange } from './granted-ranges';
import { dirmerge, endRanges } from './merge/dirmerge';
import { readyListing } from './queries';
import { MAX_FOREIGN_NAMES, type VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';
import { endIfPaused, haveWritersReport, interruptIfFew } from './writers';

/** Of one directory; about 16 MiB. Beyond it, the node with the most gives up all of its own. */
export const MAX_RANGES = 65_536;
/** A range is granted afresh once its holder has asked for this many of its foreign names, and for this share of them. */
const MIN_REGAINED_NAMES = 16;
const MIN_REGAINED_SHARE = 1 / 64;
/** After this many grants in a row to one node, the others are asked whether they have paused. */
const GRANTS_ALONE = 64;
/** The most names that come with the one that a node has asked for. */
const MAX_MORE_NAMES = 256;
const MAX_NAMES_TO_DROP = 8;
/** So few come with a reader's token, which saves a round trip. */
const MAX_UNASKED_NAMES = 128;

type Request = RequestOf<typeof toManager.acquire>;
type Grant = Omit<ReplyOf<typeof toManager.acquire>, 'merged'>;

const NO_TOKEN: Grant = { tokenId: 0 };

/** Gives a process a token for a directory, with the range of all names if it is the only one to need them. */
export async function acquire(visit: Visit, request: Request, from: PeerId) {
  const merged = visit.directories.peek(visit.path) === undefined;
  visit.isAhead = request.isAhead === true;
  const granted = await visit.run((directory) => {
    if (visit.isAhead && !mayGrantAhead(directory, request, from)) return NO_TOKEN;
    return directory.lock.writing<Grant | typeof AGAIN>(() =>
      directory.isRetired ? AGAIN : grant(directory, request, from, visit.progress),
    );
  });
  return { merged, ...granted };
}

async function grant(directory: VirtualDirectory, request: Request, from: PeerId, progress: () => void) {
  const { tokens } = directory;
  const { ranges } = tokens;
  const { toChange, incarnation, heldTokenId } = request;
  await takeInShown(directory, request.shownNs);
  if (!toChange) await interruptIfFew(directory, ranges.writers(from), progress);

  const mayHaveAll = () => !ranges.whole && mayActAlone(directory, toChange, from);
  if (directory.parts.size > 1 && mayHaveAll()) {
    // The names that others have must be known before the rest can be handed over.
    directory.wantsNames = true;
    await dirmerge(directory, directory.homesThatAre('large'), true, progress);
  }
  if (mayHaveAll()) await addWideRange(directory, ALL_NAMES, from);
  const range = ranges.whole?.home === from ? toWire(ranges.whole) : undefined;
  if (!range && directory.homesThatAre('unreadable').length > 0) return NO_TOKEN;

  const isCalm = !ranges.hasWriterBeyond(from) && (range !== undefined || !tokens.isContended);
  if (isCalm) await tokens.recallPresent(from);
  const tokenId = tokens.give(from, incarnation, heldTokenId);
  if (!isCalm) return { tokenId, range };
  if (!ranges.isWriter(from)) tokens.noteRead(from, { hasAllNames: true });
  const { description } = await describeExactly(directory, from);
  const isWanted = request.isAhead === true || (!toChange && directory.names.index.size <= MAX_UNASKED_NAMES);
  const listing = isWanted && !ranges.isWriter(from) ? readyListing(directory) : undefined;
  return { tokenId, range, description, nameCount: directory.nameCount, listing };
}

/**
 * The lock must be idle, so that it is taken in this turn and nothing changes in between. A request that the caller has
 * given up waiting for must not replace the token that a later one has brought.
 */
function mayGrantAhead({ lock, tokens }: VirtualDirectory, { heldTokenId }: Request, peer: PeerId): boolean {
  const isCalm = tokens.ranges.writerCount === 0 && !tokens.isPresentShown;
  return lock.isIdle && isCalm && tokens.isHeldBy(peer) === (heldTokenId !== 0);
}

/** A writer may take the directory from its readers; a reader gets it only if no other node has a part or a token. */
function mayActAlone(directory: VirtualDirectory, toChange: boolean, peer: PeerId): boolean {
  const { tokens, parts, names, chooser } = directory;
  if (!mayHoldRanges(directory, peer) || tokens.ranges.hasWriterBeyond(peer)) return false;
  if (names.countBeyond(peer) + directory.attached.size > MAX_FOREIGN_NAMES) return false;
  return toChange ? !chooser.isShared(ALL_NAMES) : parts.size === 1 && !tokens.isHeldBeyond(peer);
}

function mayHoldRanges(directory: VirtualDirectory, peer: PeerId): boolean {
  const { parts, names, tokens, scope, path } = directory;
  // Readers would lose every name for a range, and lose only one for a change by the manager, until those come too fast.
  if (names.index.size > MAX_NAMES_TO_DROP && tokens.hasAllNamesBeyond(peer) && !tokens.isContended) return false;
  if (!parts.has(peer) || scope.nowMs() < scope.graceEndMs || isImmutable(scope.context.config, path)) return false;
  return parts.size === 1 || directory.homesThatAre('unreadable').length === 0;
}

/**
 * Whether `home` can have a range that covers `name`, of which what is known must be exact.
 * @param toChange Without it, the node is only likely to change the name, which is not worth disturbing others for.
 */
export function mayHaveName(directory: VirtualDirectory, name: Name, home: NodeId, toChange: boolean): boolean {
  const { tokens, names } = directory;
  if (!tokens.isHeldBy(home) || !mayHoldRanges(directory, home)) return false;
  if (directory.attached.has(name) || looksLikeConflictName(name)) return false;
  if (names.homesOf(name).some((other) => other !== home)) return false;
  if (toChange) return true;
  if (names.typeAt(name, home) === 'directory' || tokens.ranges.around(name).some((it) => it.home !== home))
    return false;
  return !tokens.isReadBeyond(home) && !tokens.isNameCachedBeyond(name, home);
}

/**
 * Grants a range of just `name`, if that is the best and concerns no other name. Call with the name's lock held, after
 * `mayHaveName`.
 */
export function grantNameAlone(directory: VirtualDirectory, name: Name, home: NodeId) {
  const { tokens, chooser, grantsInARow } = directory;
  const { ranges } = tokens;
  const [around] = ranges.around(name);
  const isPlain =
    (around ? around.home === home && !isWornOut(around) : chooser.prefixFor(name, home) === onlyName(name)) &&
    ranges.isWriter(home) &&
    ranges.size < MAX_RANGES &&
    grantsInARow.count < GRANTS_ALONE &&
    !tokens.isReadBeyond(home);
  return isPlain ? addOneName(directory, name, home) : undefined;
}

/** Grants a range that covers `name`. Call with the directory's lock held for writing, after `mayHaveName`. */
export async function grantRange(directory: VirtualDirectory, name: Name, home: NodeId, progress: () => void) {
  const { tokens, chooser, grantsInARow } = directory;
  const { ranges } = tokens;
  await endAround(directory, name, home, progress);
  if (ranges.size >= MAX_RANGES) await endRanges(directory, [ranges.largestWriter], progress);
  if (grantsInARow.count >= GRANTS_ALONE) {
    grantsInARow.count = 0;
    await endIfPaused(directory, ranges.writers(home), progress);
  }
  if (ranges.soleWriter !== undefined && ranges.soleWriter !== home) {
    // It has shown the times of its own part, which the directory's must now keep ahead of.
    await tokens.recallForRange(home, { name });
    await haveWritersReport(directory, progress);
    directory.describe(undefined, true);
  }
  // Reading the writers' parts may have shown other programs' changes.
  if (!directory.isMerged || !mayHaveName(directory, name, home, true)) return undefined;
  const prefix = ranges.around(name).length > 0 ? onlyName(name) : chooser.prefixFor(name, home);
  const wide = prefix === onlyName(name) ? undefined : await addWideRange(directory, prefix, home);
  return wide ?? addOneName(directory, name, home);
}

/**
 * Grants `home` a range for each of some more files that it alone has, and that no other process has cached. Call with the
 * directory's lock held for writing.
 */
export function grantOwnNames(directory: VirtualDirectory, near: Name, home: NodeId): Name[] {
  const { names, tokens } = directory;
  const granted: Name[] = [];
  const room = tokens.ranges.isWriter(home) ? Math.min(MAX_MORE_NAMES, MAX_RANGES / 2 - tokens.ranges.size) : 0;
  for (const [name, { binding }] of names.index.batchOf(near)) {
    if (granted.length >= room) break;
    if (binding?.homes[0] !== home || tokens.ranges.covering(name) || !mayHaveName(directory, name, home, false))
      continue;
    tokens.ranges.add(new GrantedRange(home, onlyName(name), []));
    granted.push(name);
  }
  return granted;
}

export function toWire(range: NameRange): WireRange {
  return { prefix: range.prefix, foreign: range.foreignHashes() };
}

/** Splits a rival's range by ending it: when its holder asks again, each gets a part. */
async function endAround(directory: VirtualDirectory, name: Name, home: NodeId, progress: () => void) {
  const { tokens, chooser } = directory;
  const around = tokens.ranges.around(name);
  const holder = around[0]?.home;
  if (holder === undefined || (holder === home && !around.some(isWornOut))) return;
  if (holder !== home) for (const { prefix } of around) chooser.noteSplit(prefix);
  // A node that runs ahead has made the same wrong guess many times over.
  const only = holder !== home && chooser.isGuessingWrong ? tokens.ranges.wideOf(holder) : around;
  await endRanges(directory, [holder], progress, { only });
}

function isWornOut({ regainedCount, foreignCount }: GrantedRange): boolean {
  return regainedCount >= Math.max(MIN_REGAINED_NAMES, foreignCount * MIN_REGAINED_SHARE);
}

function addOneName(directory: VirtualDirectory, name: Name, home: NodeId): Awaitable<WireRange> {
  const { tokens } = directory;
  return andThen(tokens.recallForRange(home, { name }), () => {
    for (const range of tokens.ranges.around(name)) range.regainedCount++;
    return add(directory, new GrantedRange(home, onlyName(name), []));
  });
}

/** @returns `undefined` if too many names would be foreign. */
async function addWideRange(directory: VirtualDirectory, prefix: string, home: NodeId) {
  const { tokens, chooser } = directory;
  const foreign = await foreignNames(directory, prefix, home);
  if (!foreign) {
    chooser.noteCrowded(prefix);
    return undefined;
  }
  await tokens.recallForRange(home, { prefix });
  return add(directory, new GrantedRange(home, prefix, foreign));
}

function add({ tokens, grantsInARow }: VirtualDirectory, range: GrantedRange): WireRange {
  tokens.ranges.add(range);
  grantsInARow.count = grantsInARow.home === range.home ? grantsInARow.count + 1 : 1;
  grantsInARow.home = range.home;
  return toWire(range);
}

/** The hashes of the names with `prefix` that other nodes have, may make, or have cached something beneath. */
async function foreignNames({ names, attached, tokens, scope }: VirtualDirectory, prefix: string, home: NodeId) {
  const foreign = [...attached.keys()].filter((name) => name.startsWith(prefix));
  for (const range of tokens.ranges.within(prefix))
    if (range.home !== home) foreign.push(range.prefix.slice(0, -1) as Name);
  const candidates = names.countBeyond(home) === 0 ? [] : await names.withPrefix(prefix, scope.context.clock);
  for (const name of candidates) {
    if (names.homesOf(name).some((other) => other !== home)) foreign.push(name);
    if (foreign.length > MAX_FOREIGN_NAMES) return undefined;
  }
  return foreign.map((name) => NameRange.hashOf(name));
}
