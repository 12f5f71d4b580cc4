import { sleep } from '../../base/clock';
import { hasCode } from '../../base/errors';
import { toSteward } from '../../net/rpc/messages/branch';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { Identities } from './identities';
import { OpenFiles } from './open-files';
import type { Basics } from './parts';
import type { Side } from './side/side';
import type { Steward } from './side/steward';

const MAX_TURNS = 4;

/** Sends this process's calls on paths that branch to the federation, or to its side's steward. */
export class Switch {
  readonly identities = new Identities();
  readonly openFiles: OpenFiles;
  /** Another node that may have changes which this process has seen. */
  private lastSteward: NodeId | undefined;
  private settling: Promise<void> | undefined;

  /** @param own Absent for a client. */
  constructor(
    readonly basics: Basics,
    readonly side: Side,
    private readonly own: Steward | undefined,
  ) {
    this.openFiles = new OpenFiles(basics.clock, side);
  }

  /** @param isRepeatable Whether it may be sent to another steward, though the first may have carried it out. */
  async route<T>(
    inFederation: () => Promise<T>,
    onSide: (steward: NodeId) => Promise<T>,
    isRepeatable = false,
  ): Promise<T> {
    for (let turn = 1; ; turn++) {
      const steward = this.isSettled ? undefined : await this.destination();
      try {
        return await (steward === undefined ? inFederation() : onSide(steward));
      } catch (error) {
        if (turn === MAX_TURNS || !(await this.mayTryElsewhere(error, steward, isRepeatable))) throw error;
      }
    }
  }

  /** For a call that the federation has failed. */
  async turnsOutApart(): Promise<boolean> {
    const { membership } = this.side;
    if (membership && !membership.isCutOff) await membership.recover(membership.view.epoch).catch(() => undefined);
    return this.side.isApart;
  }

  /** A client sees no less than its local node does. */
  heed(node: NodeId | undefined): void {
    this.lastSteward = node;
  }

  /** Resolves once the federation has this side's changes, or this process turns out to be apart. */
  settled(): Promise<void> {
    return (this.settling ??= this.settle().finally(() => (this.settling = undefined)));
  }

  private get isSettled(): boolean {
    return !this.side.isApart && this.lastSteward === undefined && !this.own?.owes;
  }

  private async destination(): Promise<NodeId | undefined> {
    while (!this.isSettled) {
      const steward = await this.side.steward();
      if (steward !== undefined) return (this.lastSteward = steward);
      await this.settled();
    }
    return undefined;
  }

  private async settle(): Promise<void> {
    const { side, basics } = this;
    const { clock, config, rpc } = basics;
    await this.own?.handOver();
    const endMs = clock.nowMs() + config.failureTimeoutMs;
    // The nodes of a side come back one by one. One that stays away is a side of its own.
    while (this.lastSteward !== undefined && !side.isApart) {
      const reply = await rpc.call(this.lastSteward, toSteward.handOver, {}).catch(() => undefined);
      if (reply?.isApart && clock.nowMs() < endMs) await sleep(clock, side.pauseMs / 10);
      else this.lastSteward = undefined;
    }
    if (!side.isApart) side.reset();
  }

  private async mayTryElsewhere(error: unknown, steward: NodeId | undefined, isRepeatable: boolean): Promise<boolean> {
    if (steward === undefined) return hasCode(error, 'EIO') && this.turnsOutApart();
    if (error instanceof Unreachable) {
      this.side.forget(steward);
      return isRepeatable;
    }
    if (!hasCode(error, 'ESTALE')) return false;
    await this.side.ask(steward);
    return true;
  }
}
