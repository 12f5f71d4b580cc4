import type { Context } from '../../../cluster/context';
import type { NodeId } from '../../../net/rpc/rpc';

/** For how long a node's report of its free space is believed. */
const MAX_AGE_MS = 1000;
/** For how long a node whose disk refused a write gets copies last, whatever it says. */
const REFUSED_MS = 10_000;
/** A search for room asks this many nodes at once, and while none has any, this many in each `MAX_AGE_MS`. */
export const ASKED_AT_ONCE = 16;

/** What this node knows of which others have `minFree`. */
export class FreeSpaceReports {
  private readonly reports = new Map<NodeId, { readonly hasRoom: boolean; readonly untilMs: number }>();
  private readonly refusedUntilMs = new Map<NodeId, number>();

  constructor(private readonly context: Pick<Context, 'clock' | 'config' | 'membership'>) {}

  /** Whether there is a recent report. If not, the node must be asked. */
  isKnownAt(node: NodeId): boolean {
    const { clock, config } = this.context;
    return config.minFreeBytes === 0 || clock.nowMs() < (this.reports.get(node)?.untilMs ?? -Infinity);
  }

  isFreeAt(node: NodeId): boolean {
    const hasRefused = this.context.clock.nowMs() < (this.refusedUntilMs.get(node) ?? -Infinity);
    return !hasRefused && this.reports.get(node)?.hasRoom !== false;
  }

  note(node: NodeId, hasRoom: boolean): void {
    const rounds = hasRoom ? 1 : Math.ceil(this.context.membership.view.up.length / ASKED_AT_ONCE);
    this.reports.set(node, { hasRoom, untilMs: this.context.clock.nowMs() + rounds * MAX_AGE_MS });
  }

  noteRefusal(node: NodeId): void {
    this.refusedUntilMs.set(node, this.context.clock.nowMs() + REFUSED_MS);
  }
}
