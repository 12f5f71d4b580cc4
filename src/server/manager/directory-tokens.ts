import { LazyMap, LazySet } from '../../base/lazy-collections';
import { SortedNames } from '../../base/name-sets/sorted-names';
import type { Name, Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { CONTENDED_MS } from '../../cluster/timing';
import { toHolder } from '../../net/rpc/messages/holder';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';
import { type GrantedRange, GrantedRanges } from './granted-ranges';

/** Recalls from one holder within `CONTENDED_MS`, beyond which the directory counts as contended. */
const MAX_RECALLS = 8;
/** A directory stays contended until its changes pause for this long. What is cached sooner would be recalled at once. */
const CALM_MS = CONTENDED_MS / MAX_RECALLS;
/** Over all holders. One that looks up more counts as caching any name. */
export const MAX_NOTED_NAMES = 262_144;
const BYTES_PER_NOTED_NAME = 300;

/** What one process may have cached. The directory's identity, mode and owner come with every token. */
interface Holder {
  readonly peer: PeerId;
  incarnation: number;
  tokenId: number;
  /** It may cache any name, and the listing. Otherwise it caches only `names`. */
  hasAllNames: boolean;
  readonly names: LazySet<Name>;
  /** It caches the `exact` times, or shows the `present` time in their place. */
  times: 'exact' | 'present' | undefined;
  /** How many recalls it has had since `countedSinceMs`. */
  recalls: number;
  countedSinceMs: number;
  /** The recall of all its names, once that is on its way. Changes that come meanwhile wait for it. */
  narrowing: Promise<void> | undefined;
}

/** The manager's record of who may cache what of one directory, and who may change which names by itself. */
export class DirectoryTokens {
  readonly ranges = new GrantedRanges();
  private readonly holders = new Map<PeerId, Holder>();
  /** Those whom any change concerns, so that no change has to go through a thousand writers. */
  private readonly readers = new Set<Holder>();
  private readonly holdersOfName = new LazyMap<Name, Set<Holder>>();
  private readonly notedNames = new SortedNames<Name>();
  private notedCount = 0;
  private contendedUntilMs = -Infinity;

  /** @param onShown Hears of the latest time that a holder has shown for the directory. */
  constructor(
    private readonly scope: EpochScope,
    private readonly directory: Path,
    private readonly onShown: (timeNs: bigint) => void,
  ) {}

  get hasHolders(): boolean {
    return this.holders.size > 0 || this.ranges.writerCount > 0;
  }

  get size(): number {
    return this.holders.size;
  }

  get bytes(): number {
    return this.ranges.bytes + this.notedCount * BYTES_PER_NOTED_NAME;
  }

  /** Whether the manager's own changes come so fast that the times and the listing are not worth caching. */
  get isContended(): boolean {
    return this.scope.nowMs() < this.contendedUntilMs;
  }

  get isPresentShown(): boolean {
    for (const { times } of this.holders.values()) if (times === 'present') return true;
    return false;
  }

  isHeldBy(peer: PeerId): boolean {
    return this.holders.has(peer);
  }

  isHeldBeyond(peer: PeerId): boolean {
    return this.holders.size > Number(this.holders.has(peer)) || this.ranges.hasWriterBeyond(peer);
  }

  /** Whether another process caches the times or any name, which it could not do beside a range. */
  isReadBeyond(peer: PeerId): boolean {
    for (const reader of this.readers) if (reader.peer !== peer) return true;
    return false;
  }

  hasAllNamesBeyond(peer: PeerId): boolean {
    for (const reader of this.readers) if (reader.peer !== peer && reader.hasAllNames) return true;
    return false;
  }

  isNameCachedBeyond(name: Name, peer: PeerId): boolean {
    for (const holder of this.holdersOfName.get(name) ?? []) if (holder.peer !== peer) return true;
    return false;
  }

  /** @returns the token's id, which stays `heldTokenId` if the holder has missed no recall. */
  give(peer: PeerId, incarnation: number, heldTokenId: number): number {
    // The record is kept, since a front end may still cache under a token that its process has evicted.
    const holder = this.holders.get(peer) ?? newHolder(peer);
    this.holders.set(peer, holder);
    holder.incarnation = incarnation;
    if (heldTokenId === 0 || holder.tokenId !== heldTokenId) holder.tokenId = this.scope.nextId();
    return holder.tokenId;
  }

  /** Call with the directory's lock held for writing. @returns false if `peer` has no token. */
  noteRead(peer: PeerId, what: Partial<Pick<Holder, 'hasAllNames' | 'times'>>): boolean {
    const holder = this.holders.get(peer);
    if (holder) this.update(holder, what);
    if (holder?.hasAllNames) this.forgetNames(holder);
    return holder !== undefined;
  }

  /** Call in the turn in which a lookup is answered. */
  noteLookup(peer: PeerId, name: Name): void {
    const holder = this.holders.get(peer);
    if (!holder || holder.hasAllNames || holder.names.has(name)) return;
    if (this.notedCount >= MAX_NOTED_NAMES) {
      this.noteRead(peer, { hasAllNames: true });
      return;
    }
    holder.names.add(name);
    this.notedCount++;
    this.holdersOfName.set(name, (this.holdersOfName.get(name) ?? new Set<Holder>()).add(holder));
    this.notedNames.add(name);
  }

  /** Its ranges stay on record until it has answered their recall: it may be in mid-change. */
  forget(peer: PeerId): void {
    const holder = this.holders.get(peer);
    if (!holder) return;
    this.forgetNames(holder);
    this.readers.delete(holder);
    this.holders.delete(peer);
  }

  /**
   * Call before `names` change, or with none before the times do.
   * @param by The incarnation of the process that makes the change, which needs no recall.
   */
  recallNames(names: readonly Name[], by?: number): Promise<unknown> | undefined {
    const nowMs = this.scope.nowMs();
    if (by !== undefined && this.isContended) this.contendedUntilMs = nowMs + CALM_MS;
    const concerned = this.concernedBy(names).filter(({ incarnation }) => incarnation !== by);
    if (concerned.length === 0) return undefined;
    return allFinished(
      concerned.map((holder) => {
        if (!this.isRecalledTooOften(holder)) return this.recallFrom(holder, names);
        this.contendedUntilMs = nowMs + CALM_MS;
        return this.narrow(holder);
      }),
    );
  }

  /** Call before `home` gets the range with `prefix`: no other process may go on caching what it can change. */
  recallForRange(
    home: NodeId,
    range: { readonly prefix: string } | { readonly name: Name },
  ): Promise<unknown> | undefined {
    const names = 'name' in range ? [range.name] : [...this.notedNames.withPrefix(range.prefix)];
    const recall = (holder: Holder) => {
      const cached = names.filter((name) => holder.names.has(name));
      const isCheaper = holder.hasAllNames || cached.length > MAX_RECALLS || this.isRecalledTooOften(holder);
      return isCheaper ? this.narrow(holder) : this.recallFrom(holder, cached);
    };
    const concerned = this.concernedBy(names).filter(({ peer }) => peer !== home);
    return concerned.length === 0 ? undefined : allFinished(concerned.map(recall));
  }

  /** Call before the mode or owner changes. */
  async recallAttributes(by?: number): Promise<void> {
    // One that shows the present time must say how far it has gone.
    const concerned = [...this.holders.values()].filter((it) => it.incarnation !== by || it.times === 'present');
    await allFinished(concerned.map((holder) => this.recallFrom(holder, [])));
  }

  /** Stops all but `asker` from showing the present time, and learns the latest that they have shown. */
  async recallPresent(asker: PeerId): Promise<void> {
    const concerned = [...this.holders.values()].filter(({ peer, times }) => times === 'present' && peer !== asker);
    await allFinished(concerned.map((holder) => this.recallFrom(holder, [])));
  }

  /** Ends every token. The ranges stay on record, until the manager has learned what their holders changed. */
  async recallAll(): Promise<void> {
    const unrecorded = this.ranges.writers().filter((home) => !this.holders.has(home));
    const holders = [...this.holders.values(), ...unrecorded.map(newHolder)];
    await allFinished(holders.map((holder) => this.send(holder, undefined, false)));
  }

  /**
   * Stops `home` from using `ranges`, or else all of its own.
   * @returns 0, or with `onlyIfIdle` for how long it counts as being at work if it has kept them.
   */
  async recallRanges(home: NodeId, ranges: readonly GrantedRange[] | undefined, onlyIfIdle: boolean): Promise<number> {
    const request = { directory: this.directory, prefixes: ranges?.map(({ prefix }) => prefix), onlyIfIdle };
    this.scope.context.counters.recalls++;
    return (await this.scope.ask(home, toHolder.recallRanges, request)).busyMs;
  }

  /** Stops `home` from using one name of its ranges. */
  async recallFromRanges(home: NodeId, name: Name): Promise<void> {
    this.scope.context.counters.recalls++;
    await this.scope.ask(home, toHolder.recallName, { directory: this.directory, name });
  }

  private concernedBy(names: readonly Name[]): Holder[] {
    const concerned = new Set(this.readers);
    for (const name of names) for (const holder of this.holdersOfName.get(name) ?? []) concerned.add(holder);
    return [...concerned];
  }

  private isRecalledTooOften(holder: Holder): boolean {
    const nowMs = this.scope.nowMs();
    if (nowMs >= holder.countedSinceMs + CONTENDED_MS) [holder.recalls, holder.countedSinceMs] = [0, nowMs];
    return ++holder.recalls > MAX_RECALLS;
  }

  /** The record changes only afterwards: a change that runs beside this one must still find the holder, and wait. */
  private async recallFrom(holder: Holder, names: readonly Name[]): Promise<void> {
    if (holder.narrowing) await holder.narrowing;
    const isCached = holder.hasAllNames || holder.times === 'exact' || names.some((name) => holder.names.has(name));
    if (names.length > 0 && !isCached) return;
    await this.send(holder, names, true);
    for (const name of names) this.forgetName(holder, name);
    if (names.length === 0 || holder.times === 'exact') this.update(holder, { times: undefined });
  }

  /** Has the holder drop all names and the times. From then on it caches only those that it looks up. */
  private narrow(holder: Holder): Promise<void> {
    if (holder.narrowing) return holder.narrowing;
    // Now, since it may look a name up again before its answer has come.
    this.forgetNames(holder);
    const narrowing = this.send(holder, undefined, true).then(
      () => this.update(holder, { narrowing: undefined, times: holder.times === 'exact' ? undefined : holder.times }),
      (error: unknown) => {
        this.update(holder, { narrowing: undefined, hasAllNames: true });
        throw error;
      },
    );
    this.update(holder, { narrowing, hasAllNames: false });
    return narrowing;
  }

  private async send(holder: Holder, names: readonly Name[] | undefined, keepsToken: boolean): Promise<void> {
    const { scope } = this;
    const { rpc, counters, leases } = scope.context;
    const { peer, tokenId } = holder;
    const request = { directory: this.directory, tokenId, names, keepsToken };
    const isWriter = this.ranges.isWriter(peer);
    let isHeld = keepsToken;
    const send = async () => {
      counters.recalls++;
      const message = toHolder.recallDirectory;
      const reply = await (isWriter ? scope.ask(peer, message, request) : rpc.call(peer, message, request));
      if (!reply.isHeld) isHeld = false;
      if (reply.shownNs !== undefined) this.onShown(reply.shownNs);
    };
    // No lease bounds a change that a writer has begun.
    await (isWriter ? send() : leases.recall(peer, send));
    if (!isHeld && this.holders.get(peer)?.tokenId === tokenId) this.forget(peer);
  }

  private update(holder: Holder, changes: Partial<Holder>): void {
    const { hasAllNames, times, narrowing } = Object.assign(holder, changes);
    const isReader = hasAllNames || times === 'exact' || narrowing !== undefined;
    if (isReader && this.holders.get(holder.peer) === holder) this.readers.add(holder);
    else this.readers.delete(holder);
  }

  private forgetNames(holder: Holder): void {
    for (const name of holder.names) this.forgetName(holder, name);
  }

  private forgetName(holder: Holder, name: Name): void {
    if (!holder.names.delete(name)) return;
    this.notedCount--;
    const holders = this.holdersOfName.get(name);
    if (!holders?.delete(holder) || holders.size > 0) return;
    this.holdersOfName.delete(name);
    this.notedNames.delete(name);
  }
}

function newHolder(peer: PeerId): Holder {
  const cached = { hasAllNames: false, names: new LazySet<Name>(), times: undefined, narrowing: undefined };
  return { peer, incarnation: NaN, tokenId: 0, recalls: 0, countedSinceMs: -Infinity, ...cached };
}
