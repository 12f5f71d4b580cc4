import type { ForeignNames } from '../../base/name-sets/foreign-names';
import type { Name, Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { CONTENDED_MS } from '../../cluster/timing';
import { toHolder } from '../../net/rpc/messages/holder';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';

/** Recalls of single names from one holder within `CONTENDED_MS`, beyond which the directory counts as contended. */
const MAX_RECALLS = 8;
/** A directory stays contended until its changes pause for this long. Tokens given sooner would be recalled at once. */
const CALM_MS = CONTENDED_MS / MAX_RECALLS;

interface SharedToken {
  readonly incarnation: number;
  readonly tokenId: number;
  /** How many names have been recalled since `countedSinceMs`. */
  recalls: number;
  countedSinceMs: number;
  /** The recall of the whole token, once it is on its way. Changes that come meanwhile wait for it, and send none. */
  ending?: Promise<void> | undefined;
}

/** It stays on record until the holder has answered a recall: the holder may be in mid-change. */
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

  get size(): number {
    return this.shared.size;
  }

  get isContended(): boolean {
    return this.scope.nowMs() < this.noSharedUntilMs;
  }

  isHeldBy(peer: PeerId): boolean {
    return this.exclusive?.home === peer || this.shared.has(peer);
  }

  isSharedBeyond(peer: PeerId): boolean {
    return this.shared.size > Number(this.shared.has(peer));
  }

  wasJustChangedByAnother(incarnation: number): boolean {
    return this.lastChange.by !== incarnation && this.scope.nowMs() - this.lastChange.atMs < CONTENDED_MS;
  }

  /** Gives a shared token. @returns its id, which stays `heldTokenId` if the holder has missed no recall. */
  share(peer: PeerId, incarnation: number, heldTokenId: number): number {
    if (this.shared.get(peer)?.tokenId === heldTokenId) return heldTokenId;
    const tokenId = this.scope.nextId();
    this.shared.set(peer, { incarnation, tokenId, recalls: 0, countedSinceMs: -Infinity });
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
        const nowMs = this.scope.nowMs();
        if (nowMs >= holder.countedSinceMs + CONTENDED_MS) [holder.recalls, holder.countedSinceMs] = [0, nowMs];
        const isContended = ++holder.recalls > MAX_RECALLS;
        if (isContended) this.noSharedUntilMs = nowMs + CALM_MS;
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
    if (holder.ending) return holder.ending;
    let isHeld = names !== undefined;
    const send = async () => {
      if (!(await this.send(peer, holder.tokenId, names)).isHeld) isHeld = false;
    };
    const recall = this.scope.context.leases.recall(peer, send);
    if (names === undefined) holder.ending = recall;
    try {
      await recall;
    } finally {
      if (holder.ending === recall) holder.ending = undefined;
    }
    // Only now: a change that runs beside this one must still find the holder and wait for it.
    if (!isHeld && this.shared.get(peer) === holder) this.shared.delete(peer);
  }

  private send(peer: PeerId, tokenId: number, names: readonly Name[] | undefined) {
    const { rpc, counters } = this.scope.context;
    const request = { directory: this.directory, tokenId, names };
    counters.recalls++;
    return peer === this.exclusive?.home
      ? this.scope.ask(peer, toHolder.recallDirectory, request)
      : rpc.call(peer, toHolder.recallDirectory, request);
  }
}
