import { andThen, type Awaitable, orElse, trying } from '../../base/awaitable';
import { nsOf, type Timer } from '../../base/clock';
import { FsError } from '../../base/errors';
import { type AttributeChanges, type Attributes, MAX_IO_BYTES } from '../../base/files/attributes';
import type { Piece } from '../../base/files/pieces';
import { contains, rangeOf, type Stripe, WHOLE_FILE } from '../../base/files/stripe';
import type { Context } from '../../cluster/context';
import type { WriteToken } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { releaseSlab } from '../../base/files/slabs';
import { combined, Draft } from './draft';
import { WriteBatch } from './write-batch';
import { WritePattern } from './write-pattern';

const DELAY_MS = 20;
const MAX_BYTES_PER_FILE = 8 << 20;
const MAX_BYTES = 64 << 20;
const ALL_BYTES = [0, Infinity] as const;

/** The handle that a write came through. */
export interface WriteTarget {
  readonly home: NodeId;
  /** @param wantedStripe Where a write token would be of use. @param changes Are made with the write. */
  send(
    data: Uint8Array,
    offset: number | 'end',
    wantedStripe?: Stripe,
    changes?: AttributeChanges,
  ): Awaitable<WriteToken>;
  sendPieces(
    data: Uint8Array,
    pieces: readonly Piece[],
    within: Stripe,
    wantedStripe?: Stripe,
    changes?: AttributeChanges,
  ): Awaitable<WriteToken>;
  /** A write that was reported as done has failed. */
  fail(error: unknown): void;
}

interface HeldWrites {
  readonly target: WriteTarget;
  readonly stripe: Stripe;
  readonly batch: WriteBatch;
  changes?: AttributeChanges | undefined;
  timer?: Timer;
}

interface InFlightWrite {
  readonly start: number;
  readonly end: number;
  readonly stripe: Stripe;
  readonly done: Promise<void>;
}

/** This process's write token for one remote file, and the data it holds back under it. */
export class WriteBehind {
  private stripes: readonly Stripe[] = [];
  /** The one that was last asked for a token. */
  private home: NodeId | undefined;
  private readonly pattern = new WritePattern();
  private requests = 0;
  /** The answers to the requests up to this one are out of date. */
  private lastSettled = 0;
  private held: HeldWrites | undefined;
  private draft: Draft | undefined;
  private readonly inFlight = new Set<InFlightWrite>();
  private inFlightBytes = 0;
  private changesUnderWay = 0;
  private lastOutage: FsError | undefined;

  /**
   * @param budget The unacknowledged bytes of all files. Beyond the limit, writes go through.
   * @param invalidate Drops what is cached of the file.
   */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases'>,
    private readonly budget: { bytes: number },
    private readonly invalidate: () => void,
  ) {}

  get isDirty(): boolean {
    return this.held !== undefined || this.inFlight.size > 0;
  }

  /** Where it holds writes back, or has the right to. */
  get claim(): readonly Stripe[] {
    const inUse = [...this.inFlight, ...(this.held ? [this.held] : [])].map(({ stripe }) => stripe);
    return [...new Set([...this.stripes, ...inUse])];
  }

  /** What the home says of the file now may be out of date at once. */
  get isBusy(): boolean {
    return this.isDirty || this.changesUnderWay > 0;
  }

  write(target: WriteTarget, data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    return andThen(this.inFlightBytes < MAX_BYTES_PER_FILE ? undefined : this.awaitRoom(), () => {
      if (offset !== 'end') this.pattern.note(offset, data.length);
      const stripe = this.stripeFor(offset, data.length);
      if (!stripe || this.budget.bytes >= MAX_BYTES)
        return this.changing(() => this.asking(target, (wantedStripe) => target.send(data, offset, wantedStripe)));
      this.hold(target, data, offset, stripe);
      return undefined;
    });
  }

  /** For a file that `target` has made with these attributes. A token that takes a wait is only an ordinary one. */
  beginDraft(target: WriteTarget, attributes: Attributes, ask: () => Awaitable<WriteToken>): void {
    const asking = this.asking(target, ask);
    if (asking instanceof Promise) asking.catch(() => undefined);
    else if (this.stripes.length > 0) this.draft = new Draft(attributes);
  }

  endDraft(): void {
    this.draft = undefined;
  }

  mayHold(changes: AttributeChanges): boolean {
    return this.draft?.mayHold(changes) === true && this.stripeFor('end', 0) !== undefined;
  }

  /** @returns the attributes that `changes` will leave, unless they may not be held. */
  holdChanges(target: WriteTarget, changes: AttributeChanges): Attributes | undefined {
    const { clock } = this.context;
    if (!this.mayHold(changes)) return undefined;
    this.invalidate();
    const held = (this.held ??= { target, stripe: WHOLE_FILE, batch: new WriteBatch(0) });
    held.changes = combined(held.changes, changes);
    held.timer ??= clock.after(DELAY_MS, () => this.sendHeld());
    return this.draft?.change(changes, nsOf(clock.wallMs()));
  }

  /** Runs a change that the home does not recall from this process, after all earlier writes. */
  async changing<T>(work: () => Awaitable<T>): Promise<T> {
    this.endDraft();
    this.changesUnderWay++;
    this.invalidate();
    try {
      if (this.isDirty) await this.drain();
      return await work();
    } finally {
      this.changesUnderWay--;
      this.invalidate();
    }
  }

  /** Resolves when every earlier write has reached the home or failed. */
  async drain(): Promise<void> {
    this.sendHeld();
    await Promise.all([...this.inFlight].map(({ done }) => done));
  }

  giveUp(): Promise<void> {
    this.dropToken();
    return this.drain();
  }

  voidFrom(home: NodeId): void {
    if (this.home === home) this.dropToken();
  }

  dropToken(): void {
    this.endDraft();
    this.stripes = [];
    this.lastSettled = this.requests;
  }

  private async awaitRoom(): Promise<void> {
    for (const { done } of this.inFlight) {
      if (this.inFlightBytes < MAX_BYTES_PER_FILE) break;
      await done;
    }
  }

  /** An append could land anywhere. */
  private stripeFor(offset: number | 'end', length: number): Stripe | undefined {
    const { clock, leases } = this.context;
    const bytes = offset === 'end' ? WHOLE_FILE : rangeOf(offset, offset + length);
    const stripe = this.stripes.find((held) => contains(held, bytes));
    if (!stripe || this.home === undefined) return undefined;
    if (clock.nowMs() < leases.untilMs(this.home)) return stripe;
    // This write goes through.
    leases.renew(this.home).catch(() => undefined);
    return undefined;
  }

  private hold(target: WriteTarget, data: Uint8Array, offset: number | 'end', stripe: Stripe): void {
    this.invalidate();
    let { held } = this;
    const isAlike = held?.target === target && contains(held.stripe, stripe);
    if (!held || !isAlike || !held.batch.hasRoomFor(offset, data.length)) {
      // A write that continues a full batch is part of a stream, and will fill this batch too.
      const isStream = (isAlike && held?.batch.isFollowedBy(offset)) || this.pattern.runBytes > MAX_IO_BYTES;
      const batch = new WriteBatch(isStream ? MAX_IO_BYTES : data.length);
      this.sendHeld();
      held = this.held = { target, stripe, batch };
    }
    held.batch.add(data, offset);
    // A write moves the modification time on from the one that was set before it.
    held.changes &&= { ...held.changes, mtimeNs: undefined };
    this.draft?.noteWrite(offset, data.length);
    this.budget.bytes += data.length;
    if (held.batch.isFull) this.sendHeld();
    else held.timer ??= this.context.clock.after(DELAY_MS, () => this.sendHeld());
  }

  private sendHeld(): void {
    const { held } = this;
    if (!held) return;
    this.held = undefined;
    held.timer?.cancel();
    const { target, stripe, batch, changes } = held;
    const { data, pieces } = batch;
    const [{ length }, [start, end]] = [data, changes ? ALL_BYTES : batch.bounds];
    const weight = weightOf(batch);
    const send = (wantedStripe: Stripe | undefined) =>
      pieces.length > 1
        ? target.sendPieces(data, pieces, stripe, wantedStripe, changes)
        : target.send(data, pieces[0]?.offset ?? 'end', wantedStripe, changes);
    // Calls may overtake each other, so one waits for the earlier ones that it overlaps.
    const earlier = [...this.inFlight].filter((other) => other.start < end && start < other.end);
    const deliver = async () => {
      try {
        const { lastOutage } = this;
        // Even with none it waits, so that the writer is answered first and prepares its next write while this one leaves.
        await Promise.all(earlier.map((other) => other.done));
        // If an earlier write has met an outage, this fails too. Otherwise each in turn would wait out the silent home.
        if (this.lastOutage && this.lastOutage !== lastOutage) throw this.lastOutage;
        await this.asking(target, send);
        // Only after success: a call to this node itself goes on when it has been given up, and still needs the bytes.
        releaseSlab(data);
      } catch (error) {
        if (error instanceof FsError && error.code === 'EIO') this.lastOutage = error;
        target.fail(error);
      }
      this.inFlight.delete(write);
      this.inFlightBytes -= weight;
      this.budget.bytes -= length;
      this.invalidate();
    };
    const write = { start, end, stripe, done: deliver() };
    this.inFlight.add(write);
    this.inFlightBytes += weight;
  }

  /** Sends a write, whose reply may bring a token, or more of one. */
  private asking(target: WriteTarget, send: (wanted: Stripe | undefined) => Awaitable<WriteToken>): Awaitable<void> {
    if (this.home !== target.home) this.dropToken();
    const [request, home] = [++this.requests, (this.home = target.home)];
    const sending = orElse(
      trying(() => send(this.pattern.forecast)),
      (error) => {
        // The home may have given this process up, and its token with it.
        this.dropToken();
        throw error;
      },
    );
    return andThen(sending, ({ stripes }) => {
      if (stripes.length > 0 && request > this.lastSettled && target.home === home)
        [this.stripes, this.lastSettled] = [stripes, request];
    });
  }
}

/** Small requests and pieces count for more than their bytes, which bounds their number, and so the wait for a flush. */
function weightOf({ data, pieces }: WriteBatch): number {
  return Math.max(data.length, 128 << 10, pieces.length * (4 << 10));
}
