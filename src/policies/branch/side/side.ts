import { sleep, succeedsWithin } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import { SingleFlight } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { Membership } from '../../../cluster/membership';
import { numberNodes } from '../../../cluster/roster';
import type { ReplyOf } from '../../../net/rpc/message';
import { toCopyHolder } from '../../../net/rpc/messages/branch';
import type { NodeAddress, NodeId } from '../../../net/rpc/rpc';

type Standing = ReplyOf<typeof toCopyHolder.standing>;

/** The nodes that this process can reach while it has no majority, and which of them keeps their changes. */
export class PartitionSide {
  /** Absent until this process has been in a view. */
  membership: Membership | undefined;
  private readonly standings = new Map<NodeId, Standing>();
  private readonly asking = new SingleFlight<NodeId, void>();
  private surveyedAtMs = -Infinity;
  private firstSurvey: Promise<unknown> | undefined;
  /** Since when this process has waited for a better leader than the best node that knows itself to be apart. */
  private waitingSinceMs: number | undefined;

  /** @param localNode This node, or the one that this client counts as local. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc'>,
    private readonly localNode: string,
  ) {}

  /** Whether this process must do without the federation. */
  get isApart(): boolean {
    return this.membership?.isCutOff ?? true;
  }

  get nodes(): readonly NodeAddress[] {
    return this.membership?.view.members ?? numberNodes(this.context.config.nodes);
  }

  get local(): NodeId | undefined {
    return this.nodes.find(({ name }) => name === this.localNode)?.id;
  }

  get isSurveyed(): boolean {
    return this.surveyedAtMs !== -Infinity;
  }

  /** The nodes that did not answer the last survey. */
  get missing(): string[] {
    return this.nodes.flatMap(({ id, name }) => (this.standings.has(id) ? [] : name));
  }

  /** How long a node has to answer, and how long its answer is believed. */
  get pauseMs(): number {
    return this.context.config.failureTimeoutMs / 5;
  }

  nameOf(node: NodeId): string {
    return this.nodes.find(({ id }) => id === node)?.name ?? this.localNode;
  }

  /** In the order of their ids. Nodes that have come or gone show within a pause of being looked for. */
  async reachable(): Promise<NodeId[]> {
    const ageMs = this.context.clock.nowMs() - this.surveyedAtMs;
    if (ageMs > this.context.config.failureTimeoutMs) this.firstSurvey = this.survey(true);
    else if (ageMs > this.pauseMs) void this.survey(false);
    await this.firstSurvey;
    return [...this.standings.keys()].sort((a, b) => a - b);
  }

  /**
   * The node that keeps this side's changes: one that has some already, the local one before others, or else the lowest.
   * @returns `undefined` if this process is back in the federation.
   */
  async leader(): Promise<NodeId | undefined> {
    const { clock, config } = this.context;
    while (this.isApart) {
      const ranked = (await this.reachable()).sort((a, b) => this.rankOf(a) - this.rankOf(b));
      const index = ranked.findIndex((node) => this.standings.get(node)?.isApart);
      if (index === 0) this.waitingSinceMs = undefined;
      // The nodes of a side do not all notice at once, so a better one gets time to.
      const hasWaited =
        index !== 0 && clock.nowMs() - (this.waitingSinceMs ??= clock.nowMs()) > config.failureTimeoutMs;
      if (index === 0 || (hasWaited && index > 0)) return ranked[index];
      if (hasWaited || ranked.length === 0) throw new FsError('EIO', 'no majority of the nodes is in reach');
      await sleep(clock, this.pauseMs / 4);
      await Promise.all(ranked.map((node) => this.ask(node)));
    }
    return undefined;
  }

  /** For a node that has failed a call. */
  forget(node: NodeId): void {
    this.standings.delete(node);
  }

  /** Forgets the last survey, since the next partition may divide the nodes differently. */
  reset(): void {
    this.surveyedAtMs = -Infinity;
    this.waitingSinceMs = undefined;
  }

  private rankOf(node: NodeId): number {
    if (!this.standings.get(node)?.hasChanges) return 2;
    return node === this.local ? 0 : 1;
  }

  private survey(isFromScratch: boolean): Promise<unknown> {
    const { clock } = this.context;
    const everyone = this.nodes.map(({ id }) => id);
    const expected = this.isSurveyed ? [...this.standings.keys()] : everyone;
    const askAll = (nodes: readonly NodeId[]) => Promise.all(nodes.map((node) => this.ask(node)));
    this.surveyedAtMs = clock.nowMs();
    if (!isFromScratch) return askAll(everyone);
    this.standings.clear();
    // Nodes that were silent last time get a shorter wait, or they would hold up each call that follows an idle spell.
    return Promise.all([
      succeedsWithin(clock, this.pauseMs, askAll(expected)),
      succeedsWithin(clock, this.pauseMs / 10, askAll(everyone)),
    ]);
  }

  /** Asks `node` whether it is apart, and whether it has changes. */
  ask(node: NodeId): Promise<void> {
    return this.asking.run(node, () =>
      this.context.rpc.call(node, toCopyHolder.standing, {}).then(
        (standing) => void this.standings.set(node, standing),
        () => this.forget(node),
      ),
    );
  }
}
