import assert from 'node:assert';
import type { Address } from '../base/host/address';
import { FsError, hasCode, messageOf, type SetupError } from '../base/errors';
import { announce, propose, type Roster, type MemberChange } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import { Unreachable } from '../net/rpc/unreachable';
import type { MemberChangeKind, ChangeOptions, Membership, View } from './membership';
import {
  emptyRoster,
  entryOf,
  isMajority,
  isUp,
  type ListedNode,
  LOST,
  membersOf,
  noMajority,
  viewOf,
  votersOf,
} from './roster';
import { isInEffect } from './next-roster';
import { Waits } from './waits';
import type { Context } from './context';

const TIMEOUTS_TO_REQUEST = 4;

export interface MembershipOptions extends Pick<Context, 'clock' | 'log' | 'random' | 'rpc'> {
  /** The nodes that the configuration lists. */
  readonly nodes: readonly ListedNode[];
  readonly failureTimeoutMs: number;
  /** Aborts the wait for a first view. */
  readonly signal?: AbortSignal | undefined;
  /** Asked before each new try once the time to join is up, with the error that would end it. If true, it goes on. */
  readonly keepsTrying?: ((error: SetupError) => boolean) | undefined;
}

function timingOf(failureTimeoutMs: number) {
  return {
    heartbeatMs: Math.min(failureTimeoutMs / 5, 1000),
    /** How long to wait for an answer that one can do without, and between tries. */
    pauseMs: Math.min(failureTimeoutMs / 10, 200),
  };
}

/** How late an idle client may hear of a view: it asks two nodes at the next heartbeat, and then the others. */
export function newsDelayMsOf(failureTimeoutMs: number): number {
  const { heartbeatMs, pauseMs } = timingOf(failureTimeoutMs);
  return heartbeatMs + 2 * pauseMs;
}

/** What nodes and clients have in common: they learn of views, and wait for them. */
export abstract class BaseMembership<Options extends MembershipOptions = MembershipOptions> implements Membership {
  /** The latest roster that is known to be agreed. */
  roster: Roster;
  abstract readonly dismissed: Promise<void>;
  readonly waits: Waits;
  readonly timing: ReturnType<typeof timingOf>;
  /** The nodes without which there is no majority; empty while there is one. */
  protected missing: readonly NodeId[] = [];
  private current: View | undefined;
  /** The configuration's addresses, by name. */
  private readonly listed: Map<string, Address>;
  private readonly listeners: ((view: View) => void)[] = [];

  constructor(protected readonly options: Options) {
    this.roster = emptyRoster(options.nodes);
    this.listed = new Map(options.nodes.map(({ name, address }) => [name, address]));
    this.waits = new Waits(options.clock);
    this.timing = timingOf(options.failureTimeoutMs);
    options.rpc.handle(announce, ({ roster }) => this.learn(roster));
    options.rpc.onBehind(() => this.pollNodes());
  }

  get isCutOff(): boolean {
    return this.missing.length > 0;
  }

  get isDispensable(): boolean {
    return isMajority(votersOf(this.roster), (node) => node !== this.options.rpc.self);
  }

  get view(): View {
    assert(this.current, 'a membership is handed out with its first view');
    return this.current;
  }

  onView(listener: (view: View) => void): void {
    this.listeners.push(listener);
  }

  async reach(epoch: number): Promise<void> {
    const { clock, failureTimeoutMs } = this.options;
    const endMs = clock.nowMs() + failureTimeoutMs;
    const isReached = () => this.view.epoch >= epoch;
    while (!isReached()) {
      this.checkOpen();
      if (clock.nowMs() >= endMs) throw new FsError('EIO', `no node in reach knows the view of epoch ${epoch}`);
      this.pollNodes();
      await this.waits.until(this.timing.pauseMs, isReached);
    }
  }

  async recover(epoch: number, suspect?: NodeId): Promise<void> {
    const isNewer = () => this.view.epoch > epoch;
    if (isNewer()) return;
    this.checkOpen();
    // An earlier finding that there is no majority may be out of date, so it counts only after one more pause.
    const earlier = this.missing;
    this.pollNodes(suspect);
    const isFoundCutOff = () => this.missing !== earlier && this.missing.length > 0;
    await this.waits.until(this.timing.pauseMs, () => isNewer() || isFoundCutOff());
    if (isNewer()) return;
    this.checkOpen();
    if (this.missing.length > 0) throw this.cutOffError();
  }

  change(node: NodeId, change: MemberChangeKind, { force = false, drainTargets }: ChangeOptions = {}): Promise<void> {
    return this.request({ kind: force && change === 'remove' ? 'force' : change, node, drainTargets });
  }

  /** Has some node that votes propose `change`, and resolves once it is in effect. */
  async request(change: MemberChange): Promise<void> {
    const endMs = this.options.clock.nowMs() + TIMEOUTS_TO_REQUEST * this.options.failureTimeoutMs;
    const tried = new Set<NodeId>();
    // It asks even if this process's roster agrees, since that may be old.
    do {
      this.checkOpen();
      const untried = membersOf(this.roster).filter((entry) => isUp(entry) && !tried.has(entry.id));
      const rankOf = (id: NodeId) => (id === change.node ? 2 : this.isInTouchWith(id) ? 0 : 1);
      const [node] = untried.map(({ id }) => id).sort((a, b) => rankOf(a) - rankOf(b));
      if (this.options.clock.nowMs() >= endMs) throw new FsError('EIO', 'no node that votes has answered');
      if (node === undefined) {
        tried.clear();
        this.pollNodes();
        // A node that admits an applicant ends its session as a client, so the new roster may come in place of a reply.
        const { roster } = this;
        await this.waits.until(this.timing.pauseMs, () => this.roster !== roster);
        continue;
      }
      tried.add(node);
      try {
        this.learn((await this.options.rpc.call(node, propose, { change })).roster);
        return;
      } catch (error) {
        if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE')) throw error;
      }
    } while (!isInEffect(this.roster, change));
  }

  close(): void {
    this.waits.close();
  }

  /** Takes `roster` in place of its own, if it is newer. */
  learn(roster: Roster | undefined): void {
    if (!roster || roster.epoch <= this.roster.epoch || this.waits.isClosed) return;
    const isRefounded = roster.founded !== this.roster.founded;
    if (isRefounded && roster.viewEpoch <= this.roster.epoch) return;
    const wereUp = isRefounded ? [] : votersOf(this.roster);
    this.roster = roster;
    this.missing = [];
    const nodes = roster.entries.map((entry) => {
      const address = entry.isListed ? this.listed.get(entry.name) : undefined;
      return address && (address.host !== entry.address.host || address.port !== entry.address.port)
        ? { ...entry, address }
        : entry;
    });
    this.options.rpc.useNumbering({ founded: roster.founded, epoch: roster.epoch, nodes, self: this.ownId() });
    this.adopted(isRefounded);
    // A call that began just before the vote would hold its caller for another `failureTimeout`.
    for (const { id } of wereUp) if (entryOf(roster, id)?.incarnation === LOST) this.options.rpc.giveUpIfSilent(id);
    this.waits.notify();
  }

  /** Asks other nodes for a newer view, and has `suspect` checked. */
  protected abstract pollNodes(suspect?: NodeId): void;

  /**
   * Called after each change of `roster`.
   * @param isRefounded All nodes have started afresh, so ids may mean other nodes than before.
   */
  protected abstract adopted(isRefounded: boolean): void;

  /** What this process is called under `roster`. */
  protected abstract ownId(): NodeId;

  protected abstract isInTouchWith(node: NodeId): boolean;

  protected cutOffError(): FsError {
    return noMajority(this.roster, this.missing);
  }

  get hasView(): boolean {
    return this.current !== undefined;
  }

  /** @returns whether it is a new view. */
  protected publish(roster: Roster): boolean {
    if (roster.viewEpoch === this.current?.epoch) return false;
    const view = (this.current = viewOf(roster));
    for (const listener of this.listeners) {
      try {
        listener(view);
      } catch (error) {
        this.options.log('error', `Entering epoch ${view.epoch} failed: ${messageOf(error)}`);
      }
    }
    return true;
  }

  protected checkOpen(): void {
    if (this.waits.isClosed) throw new FsError('EIO', 'this process has left the federation');
  }
}
