import type { ForeignNames } from '../../base/name-sets/foreign-names';
import type { Name, Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { CONTENDED_MS, DRIFT_ALLOWANCE, recalledOrExpired } from '../../cluster/timing';
import { toHolder } from '../../net/rpc/messages/holder';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';

/** Recalls of single names that one lease may cause before the directory counts as contended. */
const MAX_RECALLS_PER_LEASE = 8;
/** A directory stays contended until its changes pause for this long. Tokens given sooner would be recalled at once. */
const CALM_MS = CONTENDED_MS / MAX_RECALLS_PER_LEASE;
const READER_MEMORY_MS = 30_000;

interface SharedToken {
  readonly incarnation: number;
  readonly tokenId: number;
  readonly untilMs: number;
  recalls: number;
  /** The recall of the whole token, once it is on its way. Changes that come meanwhile wait for it, and send none. */
  ending?: Promise<void>;
}

/** It stays on record after its lease, until the holder has answered a recall: the holder may be in mid-change. */
interface ExclusiveToken {
  readonly home: NodeId;
  readonly incarnation: number;
  readonly tokenId: number;
  /** The names that other nodes have, which the token does not cover. */
  readonly foreign: ForeignNames;
  /** A recall before this time is a sign of contention. */
  readonly settledAtMs: number;
}

/** The manager's record of who may cache one directory, or change it alone. */
export class DirectoryTokens {
  exclusive: ExclusiveToken | undefined;
  noExclusiveUntilMs = -Infinity;
  private noSharedUntilMs = -Infinity;
  private readonly shared = new Map<PeerId, SharedToken>();
  private lastChange = { by: NaN, atMs: -Infinity };

  constructor(
    private readonly scope: EpochScope,
    private readonly directory: Path,
  ) {}

  get hasHolders(): boolean {
    return this.exclusive !== undefined || this.shared.size > 0;
  }

  get isContended(): boolean {
    return this.scope.nowMs() < this.noSharedUntilMs;
  }

  isHeldBy(peer: PeerId): boolean {
    return this.exclusive?.home === peer || this.shared.has(peer);
  }

  /** Whether another peer shares it. One whose lease has just ended counts too, since it is likely to come back. */
  isSharedBeyond(peer: PeerId): boolean {
    const sinceMs = this.scope.nowMs() - READER_MEMORY_MS;
    for (const [other, { untilMs }] of this.shared) if (other !== peer && untilMs > sinceMs) return true;
    return false;
  }

  wasJustChangedByAnother(incarnation: number): boolean {
    return this.lastChange.by !== incarnation && this.scope.nowMs() - this.lastChange.atMs < CONTENDED_MS;
  }

  /** Gives or renews a shared token. @returns its id, which stays `heldTokenId` if the holder has missed no recall. */
  share(peer: PeerId, incarnation: number, heldTokenId: number, validMs: number): number {
    const old = this.shared.get(peer);
    const tokenId = old?.tokenId === heldTokenId ? heldTokenId : this.scope.nextId();
    // The holder goes on with its old lease until this grant reaches it, if it ever does.
    const untilMs = Math.max(old?.untilMs ?? -Infinity, this.scope.nowMs() + validMs * DRIFT_ALLOWANCE);
    this.shared.set(peer, { incarnation, tokenId, untilMs, recalls: 0 });
    return tokenId;
  }

  forget(peer: PeerId): void {
    this.shared.delete(peer);
  }

  /**
   * Call before `names` change, or with none before the directory's attributes do.
   * @param by The incarnation of the process that makes the change, which needs no recall.
   */
  async recallNames(names: readonly Name[], by?: number): Promise<void> {
    if (by !== undefined) this.noteChange(by);
    const { exclusive } = this;
    if (exclusive && exclusive.incarnation !== by) await this.send(exclusive.home, exclusive.tokenId, names);
    if (this.shared.size === 0) return;
    const others = [...this.shared].filter(([, holder]) => holder.incarnation !== by);
    await allFinished(
      others.map(([peer, holder]) => {
        const isContended = ++holder.recalls > MAX_RECALLS_PER_LEASE;
        if (isContended) this.noSharedUntilMs = this.scope.nowMs() + CALM_MS;
        return this.recallShared(peer, holder, isContended ? undefined : names);
      }),
    );
  }

  /** Ends every shared token but that of `except`. */
  async recallAllShared(except?: PeerId): Promise<void> {
    const others = [...this.shared].filter(([peer]) => peer !== except);
    await allFinished(others.map(([peer, holder]) => this.recallShared(peer, holder, undefined)));
  }

  /** Stops the exclusive holder. Its record stays until the manager has learned what it changed. */
  async stopExclusive(): Promise<void> {
    if (this.exclusive) await this.send(this.exclusive.home, this.exclusive.tokenId, undefined);
  }

  private noteChange(by: number): void {
    const nowMs = this.scope.nowMs();
    // Processes that take turns at changing it would do nothing but recall each other.
    if (this.wasJustChangedByAnother(by)) this.noExclusiveUntilMs = nowMs + CONTENDED_MS;
    if (nowMs < this.noSharedUntilMs) this.noSharedUntilMs = nowMs + CALM_MS;
    this.lastChange = { by, atMs: nowMs };
  }

  private async recallShared(peer: PeerId, holder: SharedToken, names: readonly Name[] | undefined): Promise<void> {
    const { clock } = this.scope.context;
    if (holder.untilMs > clock.nowMs()) {
      const recall = holder.ending ?? recalledOrExpired(clock, this.send(peer, holder.tokenId, names), holder.untilMs);
      if (names === undefined) holder.ending = recall;
      await recall;
    }
    // Only now: a change that runs beside this one must still find the holder and wait for it.
    if (names === undefined || holder.untilMs <= clock.nowMs()) this.shared.delete(peer);
  }

  private send(peer: PeerId, tokenId: number, names: readonly Name[] | undefined): Promise<unknown> {
    const { rpc, counters } = this.scope.context;
    const request = { directory: this.directory, tokenId, names };
    counters.recalls++;
    return peer === this.exclusive?.home
      ? this.scope.ask(peer, toHolder.recallDirectory, request)
      : rpc.call(peer, toHolder.recallDirectory, request);
  }
}
