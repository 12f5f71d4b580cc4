import { FsError, SetupError } from '../base/errors';
import { type NodeId, WITNESS } from '../net/rpc/rpc';
import type { Unreachable } from '../net/rpc/unreachable';
import { isMismatch, mismatchError, networkProblemIn } from './calls';
import { NodeMembership, type NodeMembershipOptions, storeOf } from './node-membership';
import { idsOf, membersOf, nameNodes, entryOf, votersOf, withAddress } from './roster';

/** A process with other settings that started after this one has this long to find that out and leave. */
const MISMATCH_GRACE_MS = 1000;
const FIRST_CONTACTS = 16;

export interface NodeJoinOptions extends NodeMembershipOptions {
  readonly startTimeoutMs: number;
}

/**
 * Resolves once this process is up in a view: the first, for which every listed node must answer, or a later one. A
 * running federation that has no node of its name takes it in as a new one.
 * @throws SetupError if that takes over `startTimeout`, if `signal` aborts, or if this node does not fit the others.
 */
export async function joinAsNode(options: NodeJoinOptions): Promise<NodeMembership> {
  const node = new NodeMembership(options);
  const onAbort = () => node.close();
  options.signal?.addEventListener('abort', onAbort);
  try {
    await awaitView(node, options);
    if (options.rpc.self === WITNESS) void stayWitness(node, options);
    return node;
  } catch (error) {
    node.close();
    throw error;
  } finally {
    options.signal?.removeEventListener('abort', onAbort);
  }
}

function apply(node: NodeMembership, options: NodeMembershipOptions): Promise<void> {
  const { rpc, own } = options;
  const applicant = { ...own, ...storeOf(options), dir: own.dir ?? '', incarnation: rpc.incarnation };
  return node.request({ kind: 'join', node: rpc.self === WITNESS ? WITNESS : node.roster.lastId, applicant });
}

/** A witness that has been voted out applies again, once its neighbours answer. */
async function stayWitness(witness: NodeMembership, options: NodeMembershipOptions): Promise<void> {
  const { waits, timing, failures } = witness;
  const isInTouch = () => !witness.neighbours(votersOf(witness.roster)).some((id) => failures.has(id));
  while (!waits.isClosed) {
    await waits.until(Infinity, () => !witness.isVoter && isInTouch());
    await apply(witness, options).catch(() => undefined);
    await waits.until(timing.heartbeatMs);
  }
}

/** A starting node's search for the others. Its `NodeMembership` acts on what it finds. */
async function awaitView(node: NodeMembership, options: NodeJoinOptions): Promise<void> {
  const { clock, startTimeoutMs, signal, keepsTrying } = options;
  const { present, failures } = node;
  const { pauseMs } = node.timing;
  const startMs = clock.nowMs();
  /** Nodes that have failed for another reason than a mismatch, and so must have started after this one. */
  const seenOtherwise = new Set<NodeId>();
  const mismatches = new Map<NodeId, { readonly sinceMs: number; readonly error: Unreachable }>();
  let formerMismatch: Unreachable | undefined;
  /** Why its last application to join failed. */
  let refusal: SetupError | undefined;

  for (let delayMs = 2; !signal?.aborted; delayMs = Math.min(2 * delayMs, pauseMs)) {
    const leftMs = startMs + startTimeoutMs - clock.nowMs();
    const overdue = leftMs > 0 ? undefined : ((node.isOnRoster ? undefined : refusal) ?? timeoutError());
    if (overdue && !keepsTrying?.(overdue)) throw overdue;
    // Towards the end it asks everyone, so as to name the missing.
    const isLate = leftMs < 5 * pauseMs;
    if (isLate || !node.isAwaitingDecision) {
      for (const id of contacts(isLate)) node.check(id);
      node.pollNodes();
    }
    if (node.roster.epoch > 0 && !node.isOnRoster && !node.hasView) await applyToJoin();
    const { roster } = node;
    const isOver = () => node.hasView || node.roster !== roster || fatalMismatch() !== undefined;
    await node.waits.until(overdue ? delayMs : Math.min(delayMs, leftMs), isOver);
    if (node.hasView && !signal?.aborted) return;
    const mismatch = fatalMismatch();
    if (mismatch) throw mismatchError(mismatch);
  }
  throw new SetupError('The start was cancelled while this node waited for the others.');

  async function applyToJoin(): Promise<void> {
    try {
      await apply(node, options);
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      // A majority may come back. If another process has just taken the name, this one is turned away as its duplicate.
      refusal = new SetupError(`The federation cannot take this node in, as ${error.detail}; see "fedfs status".`);
      if (error.code === 'ENOSPC') throw refusal;
    }
  }

  /** The first node asks all others, and they ask it and their neighbours, so a start makes O(N) connections. */
  function contacts(wantsAll: boolean): NodeId[] {
    const { roster } = node;
    const { self } = options.rpc;
    const first = idsOf(roster.entries.slice(0, 1));
    if (!wantsAll && first[0] !== self && entryOf(roster, self)) return [...node.neighbours(roster.entries), ...first];
    // In a running federation each would answer with the whole roster, so a few are tried first.
    const needsMany = wantsAll || (roster.epoch === 0 && clock.nowMs() >= startMs + pauseMs);
    const asked = membersOf(roster).slice(0, needsMany ? undefined : FIRST_CONTACTS);
    return idsOf(asked).filter((id) => !present.has(id));
  }

  /** Of two processes whose settings or secrets differ, the later gives up, unless it has found its federation. */
  function fatalMismatch(): Unreachable | undefined {
    const { roster } = node;
    const nowMs = clock.nowMs();
    for (const id of mismatches.keys()) if (!isMismatch(failures.get(id))) mismatches.delete(id);
    for (const [id, error] of failures) {
      if (!isMismatch(error)) {
        seenOtherwise.add(id);
        continue;
      }
      if (error.mismatch === 'duplicate') return error;
      formerMismatch = error;
      if (!mismatches.has(id)) mismatches.set(id, { sinceMs: nowMs, error });
    }
    if (roster.epoch > 0 || mismatches.size === 0) return undefined;
    const isAlone = present.size === 1;
    const hasAskedAround = contacts(false).every((id) => failures.has(id) || present.has(id));
    for (const [id, { sinceMs, error }] of mismatches) {
      const wasThereFirst = !seenOtherwise.has(id);
      if ((isAlone && hasAskedAround && wasThereFirst) || nowMs - sinceMs >= MISMATCH_GRACE_MS) return error;
    }
    return undefined;
  }

  function timeoutError(): SetupError {
    const { roster } = node;
    const within = `within ${startTimeoutMs / 1000} s`;
    const missing = idsOf(membersOf(roster)).filter((id) => !present.has(id));
    if (missing.length === 0) {
      return new SetupError(`The nodes did not agree on a view ${within}; check that each can reach all the others.`);
    }
    const problem = networkProblemIn([...failures.values()]);
    const cause = `No answer came from ${nameNodes(roster, missing, withAddress)} ${within}${problem}`;
    if (formerMismatch) return new SetupError(`${cause}, and earlier ${formerMismatch.detail}.`);
    return new SetupError(`${cause}; start every listed node, check the addresses, or raise startTimeout.`);
  }
}
