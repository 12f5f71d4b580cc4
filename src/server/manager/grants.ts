import { ForeignNames } from '../../base/name-sets/foreign-names';
import type { Name } from '../../base/path';
import { CONTENDED_MS } from '../../cluster/timing';
import { isImmutable } from '../../config/policies';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManager } from '../../net/rpc/messages/manager';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { dirmerge, endExclusive } from './merge/dirmerge';
import { readyListing } from './queries';
import type { VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';

/** An exclusive token lists the names that other nodes have, so with more than this none is given. */
const MAX_FOREIGN_NAMES = 262_144;
/** So few come with a reader's token, which saves a round trip. */
const MAX_UNASKED_NAMES = 128;

type Request = RequestOf<typeof toManager.acquire>;
type Grant = Omit<ReplyOf<typeof toManager.acquire>, 'merged'>;

const NO_TOKEN: Grant = { kind: 'none', tokenId: 0 };

/** Gives a process a token for a directory: shared to cache its names, or exclusive to change them without asking. */
export async function acquire(visit: Visit, request: Request, from: PeerId) {
  const merged = visit.directories.peek(visit.path) === undefined;
  visit.isAhead = request.isAhead === true;
  const granted = await visit.run((directory) => {
    if (visit.isAhead && !mayGrantAhead(directory, request, from)) return NO_TOKEN;
    // Refusing takes no lock, so that it does not hold up the changes that contend.
    if (!mayShare(directory) && !mayActAlone(directory, request, from)) return NO_TOKEN;
    return directory.lock.writing<Grant | typeof AGAIN>(() =>
      directory.isRetired ? AGAIN : grant(directory, request, from, visit.progress),
    );
  });
  return { merged, ...granted };
}

async function grant(directory: VirtualDirectory, request: Request, from: PeerId, progress: () => void) {
  const { tokens } = directory;
  const { heldTokenId } = request;
  if (tokens.exclusive?.home !== from) await endExclusive(directory, progress, from);

  let held: Pick<Grant, 'kind' | 'tokenId' | 'foreign'>;
  if (tokens.exclusive?.tokenId === heldTokenId) {
    held = { kind: 'exclusive', tokenId: heldTokenId };
  } else {
    await endExclusive(directory, progress, from);
    if (directory.parts.size > 1 && mayActAlone(directory, request, from)) {
      // The names that others have must be known before the rest can be handed over.
      directory.wantsNames = true;
      await dirmerge(directory, directory.homesThatAre('large'), true, progress);
    }
    if (mayActAlone(directory, request, from)) held = await grantExclusive(directory, request, from);
    else if (mayShare(directory)) {
      held = { kind: 'shared', tokenId: tokens.share(from, request.incarnation, heldTokenId) };
    } else return NO_TOKEN;
  }
  const isWanted = request.isAhead === true || (!request.toChange && directory.names.index.size <= MAX_UNASKED_NAMES);
  const listing = isWanted && held.kind === 'shared' ? readyListing(directory) : undefined;
  return { description: directory.describe(from), nameCount: directory.nameCount, listing, ...held };
}

/**
 * The lock must be idle, so that it is taken in this turn and nothing changes in between. A request that the caller has
 * given up waiting for must not replace the token that a later one has brought.
 */
function mayGrantAhead({ lock, tokens }: VirtualDirectory, { heldTokenId }: Request, peer: PeerId): boolean {
  return lock.isIdle && !tokens.exclusive && tokens.isHeldBy(peer) === (heldTokenId !== 0);
}

async function grantExclusive(directory: VirtualDirectory, { toChange, incarnation }: Request, home: NodeId) {
  const { tokens, scope } = directory;
  await tokens.recallAllShared(home);
  tokens.forget(home);
  const foreign = foreignNames(directory, home).map((name) => ForeignNames.hashOf(name));
  const tokenId = scope.nextId();
  const settledAtMs = toChange ? scope.nowMs() + CONTENDED_MS : -Infinity;
  tokens.exclusive = { home, incarnation, tokenId, foreign: new ForeignNames(foreign), settledAtMs };
  return { kind: 'exclusive', tokenId, foreign } as const;
}

function foreignNames({ names, attached }: VirtualDirectory, home: NodeId): Name[] {
  const foreign = [...attached.keys()];
  if (names.countBeyond(home) === 0) return foreign;
  for (const batch of names.index.batches()) {
    for (const [name, { copies }] of batch) if (copies.some((copy) => copy.home !== home)) foreign.push(name);
  }
  return foreign;
}

function mayShare(directory: VirtualDirectory): boolean {
  return !directory.tokens.isContended && directory.homesThatAre('unreadable').length === 0;
}

/**
 * Whether `peer` may have the exclusive token. A writer may take it from idle readers; a reader gets it only if no
 * other node has a part of the directory or holds a token for it.
 */
function mayActAlone(directory: VirtualDirectory, { toChange, incarnation }: Request, peer: NodeId): boolean {
  const { tokens, parts, names, scope } = directory;
  if (tokens.exclusive?.home === peer) return true;
  if (isImmutable(scope.context.config, directory.path)) return false;
  if (!parts.has(peer) || scope.nowMs() < Math.max(tokens.noExclusiveUntilMs, scope.graceEndMs)) return false;
  if (tokens.wasJustChangedByAnother(incarnation)) return false;
  if (names.countBeyond(peer) + directory.attached.size > MAX_FOREIGN_NAMES) return false;
  if (parts.size > 1) return toChange && directory.homesThatAre('unreadable').length === 0;
  return toChange || !tokens.isSharedBeyond(peer);
}
