import { SetupError } from '../base/errors';
import { raiseEpoch, heartbeat } from '../net/rpc/messages/membership';
import { CLIENT, type NodeId } from '../net/rpc/rpc';
import { BaseMembership, type MembershipOptions } from './base-membership';
import { ask, isMismatch, mismatchError, networkProblemIn } from './calls';
import type { Membership } from './membership';
import { idsOf, incarnationIn, LOST, membersOf, nameNodes, entryOf, withAddress } from './roster';

export interface ClientMembershipOptions extends MembershipOptions {
  /** The node to ask first. */
  readonly preferred: NodeId;
}

/** No node is serving. */
export class NoViewError extends SetupError {}

/**
 * Resolves with the view of the first node that has one.
 * @throws SetupError if no node answers, none has a view within `failureTimeout`, or this client does not fit them.
 */
export async function joinAsClient(options: ClientMembershipOptions): Promise<Membership> {
  const client = new ClientMembership(options);
  try {
    await client.join();
    return client;
  } catch (error) {
    client.close();
    throw error;
  }
}

/** What came of asking one node. */
type Finding =
  | { readonly state: 'serving' }
  /** It is starting, is voted out, or lacks a majority. */
  | { readonly state: 'waiting'; readonly missing: readonly NodeId[] }
  | { readonly state: 'failed'; readonly error: unknown };

/** A client follows one node, which tells it of each view, and looks for another when that one does not serve. */
class ClientMembership extends BaseMembership<ClientMembershipOptions> {
  readonly dismissed = new Promise<void>(() => undefined);
  private contact: NodeId;
  private release: () => void;
  private readonly findings = new Map<NodeId, Finding>();
  private readonly asked = new Set<NodeId>();
  private isSearching = false;
  private suspect: NodeId | undefined;

  constructor(options: ClientMembershipOptions) {
    super(options);
    this.contact = options.preferred;
    this.release = options.rpc.retain(this.contact);
    options.rpc.onPeerGone((peer) => {
      if (peer === this.contact && this.hasView) this.pollNodes();
    });
  }

  private get errors(): unknown[] {
    return [...this.findings.values()].flatMap((found) => (found.state === 'failed' ? [found.error] : []));
  }

  async join(): Promise<void> {
    const { clock, failureTimeoutMs, signal, keepsTrying } = this.options;
    const startMs = clock.nowMs();
    const isHopeless = () => this.errors.length === this.roster.entries.length;
    for (let delayMs = 2; !this.hasView; delayMs = Math.min(2 * delayMs, this.timing.pauseMs)) {
      const waitedMs = clock.nowMs() - startMs;
      const isOver = isHopeless() || waitedMs >= failureTimeoutMs;
      const mismatch = this.errors.find(isMismatch);
      // The mismatch may be the fault of the process at that address, so the other nodes get a moment to answer.
      if (mismatch && (isOver || waitedMs >= 2 * this.timing.pauseMs)) throw mismatchError(mismatch);
      if (signal?.aborted === true || (isOver && !keepsTrying?.(this.noViewError()))) throw this.noViewError();
      this.pollNodes();
      await this.waits.until(delayMs, () => this.hasView || (!isOver && isHopeless()));
    }
    void this.beat();
  }

  override close(): void {
    super.close();
    this.release();
  }

  protected override pollNodes(suspect?: NodeId): void {
    this.suspect = suspect ?? this.suspect;
    if (!this.isSearching && !this.waits.isClosed) void this.search();
  }

  protected override adopted(isRefounded: boolean): void {
    for (const node of this.findings.keys()) if (isRefounded || !entryOf(this.roster, node)) this.findings.delete(node);
    this.publish(this.roster);
    if (!isRefounded && entryOf(this.roster, this.contact)) return;
    const name = this.options.nodes.find(({ id }) => id === this.options.preferred)?.name;
    this.follow(this.view.idOf(name ?? '') ?? this.view.up[0] ?? this.options.preferred);
    this.pollNodes();
  }

  protected override ownId(): NodeId {
    return CLIENT;
  }

  protected override isInTouchWith(node: NodeId): boolean {
    return (this.findings.get(node)?.state ?? 'failed') !== 'failed';
  }

  private follow(node: NodeId): void {
    const { release } = this;
    this.contact = node;
    this.release = this.options.rpc.retain(node);
    release();
  }

  private async beat(): Promise<void> {
    while (!this.waits.isClosed) {
      await this.waits.until(this.timing.heartbeatMs);
      this.pollNodes();
      this.askAnother();
    }
  }

  /**
   * A contact that has been voted out may not know it for seconds, in which this client's locks would be given away. So
   * each heartbeat also asks a second node.
   */
  private askAnother(): void {
    const { up } = this.view;
    const other = up.find((node) => node > this.contact) ?? up.find((node) => node !== this.contact);
    if (other !== undefined && !this.asked.has(other) && !this.waits.isClosed) void this.inquire(other);
  }

  private async search(): Promise<void> {
    this.isSearching = true;
    const server = (await this.findServer([this.contact])) ?? (await this.findServer(idsOf(membersOf(this.roster))));
    this.isSearching = false;
    if (this.waits.isClosed) return;
    this.missing = server === undefined ? this.missingNodes() : [];
    if (server !== undefined && server !== this.contact) this.follow(server);
    this.waits.notify();
  }

  /** The first of `nodes` to say, within a pause, that it serves. */
  private async findServer(nodes: readonly NodeId[]): Promise<NodeId | undefined> {
    const server = () => nodes.find((node) => !this.asked.has(node) && this.findings.get(node)?.state === 'serving');
    for (const node of nodes) if (!this.asked.has(node) && !this.waits.isClosed) void this.inquire(node);
    this.suspect = undefined;
    const haveAllAnswered = () => !nodes.some((node) => this.asked.has(node));
    await this.waits.until(this.timing.pauseMs, () => server() !== undefined || haveAllAnswered());
    return server();
  }

  private async inquire(node: NodeId): Promise<void> {
    const { rpc } = this.options;
    const known = this.roster;
    this.asked.add(node);
    try {
      const reply = await ask(rpc, node, heartbeat, { epoch: known.epoch, suspect: this.suspect });
      const { servingEpoch, missing } = reply;
      this.learn(reply.newer);
      if (entryOf(known, node)?.name !== entryOf(this.roster, node)?.name) return;
      // A new process serves in an epoch that this client has seen already: all nodes have restarted, and the clock
      // from which they take their first epoch has been set back.
      const isReborn = ![LOST, reply.incarnation].includes(incarnationIn(known, node));
      if (isReborn && servingEpoch !== 0 && servingEpoch <= known.epoch) await ask(rpc, node, raiseEpoch, known);
      const isServing = servingEpoch > 0 && missing.length === 0;
      this.findings.set(node, isServing ? { state: 'serving' } : { state: 'waiting', missing });
    } catch (error) {
      this.findings.set(node, { state: 'failed', error });
    } finally {
      this.asked.delete(node);
      this.waits.notify();
    }
  }

  /** When no node serves: those that the others miss, or else those that did not answer. Empty if too early to say. */
  private missingNodes(): NodeId[] {
    const findings = [...this.findings].filter(([node]) => entryOf(this.roster, node));
    const missed = findings.flatMap(([, found]) => (found.state === 'waiting' ? found.missing : []));
    if (missed.length > 0) return [...new Set(missed)];
    const isPlain =
      findings.length === membersOf(this.roster).length && findings.every(([, { state }]) => state !== 'serving');
    return isPlain ? findings.filter(([, { state }]) => state === 'failed').map(([node]) => node) : [];
  }

  private noViewError(): SetupError {
    const { roster, findings } = this;
    const absent = idsOf(roster.entries).filter((id) => findings.get(id)?.state !== 'waiting');
    const names = nameNodes(roster, absent, withAddress);
    if (absent.length === roster.entries.length) {
      return new NoViewError(
        `No answer came from ${names}${networkProblemIn(this.errors)}; start the federation, or check the addresses in the configuration.`,
      );
    }
    const cause = absent.length > 0 ? ` and waits for ${names}` : '';
    return new NoViewError(`The federation is still starting${cause}; try again once every node is ready.`);
  }
}
