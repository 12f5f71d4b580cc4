import { FsError, SetupError } from '../base/errors';
import { type NodeId, WITNESS } from '../net/rpc/rpc';
import type { Unreachable } from '../net/rpc/unreachable';
import { isMismatch, mismatchError, networkProblemIn } from './calls';
import type { Membership } from './membership';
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
export async function joinAsNode(options: NodeJoinOptions): Promise<Membership> {
  const node = new NodeMembership(options);
  const onAbort = () => node.close();
  options.signal?.addEventListener('abort', onAbort);
  try {
    await new NodeSearch(node, options).wait();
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
class NodeSearch {
  private readonly startMs: number;
  /** Nodes that have failed for another reason than a mismatch, and so must have started after this one. */
  private readonly seenOtherwise = new Set<NodeId>();
  private readonly mismatches = new Map<NodeId, { readonly sinceMs: number; readonly error: Unreachable }>();
  private formerMismatch: Unreachable | undefined;
  /** Why its last application to join failed. */
  private refusal: SetupError | undefined;

  constructor(
    private readonly node: NodeMembership,
    private readonly options: NodeJoinOptions,
  ) {
    this.startMs = options.clock.nowMs();
  }

  async wait(): Promise<void> {
    const { node } = this;
    const { clock, startTimeoutMs, signal, keepsTrying } = this.options;
    const { pauseMs } = node.timing;
    for (let delayMs = 2; !signal?.aborted; delayMs = Math.min(2 * delayMs, pauseMs)) {
      const leftMs = this.startMs + startTimeoutMs - clock.nowMs();
      const overdue = leftMs > 0 ? undefined : ((node.isOnRoster ? undefined : this.refusal) ?? this.timeoutError());
      if (overdue && !keepsTrying?.(overdue)) throw overdue;
      // Towards the end it asks everyone, so as to name the missing.
      const isLate = leftMs < 5 * pauseMs;
      if (isLate || !node.isAwaitingDecision) {
        for (const id of this.contacts(isLate)) node.check(id);
        node.pollNodes();
      }
      if (node.roster.epoch > 0 && !node.isOnRoster && !node.hasView) await this.applyToJoin();
      const { roster } = node;
      const isOver = () => node.hasView || node.roster !== roster || this.fatalMismatch() !== undefined;
      await node.waits.until(overdue ? delayMs : Math.min(delayMs, leftMs), isOver);
      if (node.hasView && !signal?.aborted) return;
      const mismatch = this.fatalMismatch();
      if (mismatch) throw mismatchError(mismatch);
    }
    throw new SetupError('The start was cancelled while this node waited for the others.');
  }

  private async applyToJoin(): Promise<void> {
    try {
      await apply(this.node, this.options);
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      // A majority may come back. If another process has just taken the name, this one is turned away as its duplicate.
      this.refusal = new SetupError(`The federation cannot take this node in, as ${error.detail}; see "fedfs status".`);
      if (error.code === 'ENOSPC') throw this.refusal;
    }
  }

  /** The first node asks all others, and they ask it and their neighbours, so a start makes O(N) connections. */
  private contacts(wantsAll: boolean): NodeId[] {
    const { roster, present, timing } = this.node;
    const { self } = this.options.rpc;
    const first = idsOf(roster.entries.slice(0, 1));
    if (!wantsAll && first[0] !== self && entryOf(roster, self))
      return [...this.node.neighbours(roster.entries), ...first];
    // In a running federation each would answer with the whole roster, so a few are tried first.
    const needsMany = wantsAll || (roster.epoch === 0 && this.options.clock.nowMs() >= this.startMs + timing.pauseMs);
    const asked = membersOf(roster).slice(0, needsMany ? undefined : FIRST_CONTACTS);
    return idsOf(asked).filter((id) => !present.has(id));
  }

  /** Of two processes whose settings or secrets differ, the later gives up, unless it has found its federation. */
  private fatalMismatch(): Unreachable | undefined {
    const { failures, present, roster } = this.node;
    const nowMs = this.options.clock.nowMs();
    for (const id of this.mismatches.keys()) if (!isMismatch(failures.get(id))) this.mismatches.delete(id);
    for (const [id, error] of failures) {
      if (!isMismatch(error)) {
        this.seenOtherwise.add(id);
        continue;
      }
      if (error.mismatch === 'duplicate') return error;
      this.formerMismatch = error;
      if (!this.mismatches.has(id)) this.mismatches.set(id, { sinceMs: nowMs, error });
    }
    if (roster.epoch > 0 || this.mismatches.size === 0) return undefined;
    const isAlone = present.size === 1;
    const hasAskedAround = this.contacts(false).every((id) => failures.has(id) || present.has(id));
    for (const [id, { sinceMs, error }] of this.mismatches) {
      const wasThereFirst = !this.seenOtherwise.has(id);
      if ((isAlone && hasAskedAround && wasThereFirst) || nowMs - sinceMs >= MISMATCH_GRACE_MS) return error;
    }
    return undefined;
  }

  private timeoutError(): SetupError {
    const { roster, present, failures } = this.node;
    const within = `within ${this.options.startTimeoutMs / 1000} s`;
    const missing = idsOf(membersOf(roster)).filter((id) => !present.has(id));
    if (missing.length === 0) {
      return new SetupError(`The nodes did not agree on a view ${within}; check that each can reach all the others.`);
    }
    const problem = networkProblemIn([...failures.values()]);
    const cause = `No answer came from ${nameNodes(roster, missing, withAddress)} ${within}${problem}`;
    if (this.formerMismatch) return new SetupError(`${cause}, and earlier ${this.formerMismatch.detail}.`);
    return new SetupError(`${cause}; start every listed node, check the addresses, or raise startTimeout.`);
  }
}
