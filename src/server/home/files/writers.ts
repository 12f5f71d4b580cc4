import { contains, meetingOf, type Stripe } from '../../../base/files/stripe';
import { CONTENDED_MS } from '../../../cluster/context';
import type { PeerId } from '../../../net/rpc/rpc';

const MAX_STRIPES = 8;
/** A writer that is recalled this often within `CONTENDED_MS` gets no stripe for as long. */
const MAX_RECALLS = 4;

/** One process that writes a file, until it closes it. */
export class Writer {
  /**
   * Its write token. It holds until it is recalled, since there may be unsent data even after the lease, and for the
   * same reason it only grows.
   */
  stripes: readonly Stripe[] = [];
  recall: Promise<void> | undefined;
  lastWrite: Stripe | undefined;
  private recalls = { sinceMs: -Infinity, count: 0 };
  private restlessUntilMs = -Infinity;

  constructor(readonly peer: PeerId) {}

  noteRecall(nowMs: number): void {
    if (nowMs - this.recalls.sinceMs > CONTENDED_MS) this.recalls = { sinceMs: nowMs, count: 0 };
    if (++this.recalls.count >= MAX_RECALLS) this.restlessUntilMs = nowMs + CONTENDED_MS;
  }

  isRestless(nowMs: number): boolean {
    return nowMs < this.restlessUntilMs;
  }

  meets(bytes: Stripe): boolean {
    return this.stripes.some((stripe) => meetingOf(stripe, bytes) < Infinity);
  }

  /** @returns false if it has too many. */
  add(stripe: Stripe): boolean {
    if (this.stripes.some((held) => contains(held, stripe))) return true;
    const others = this.stripes.filter((held) => !contains(stripe, held));
    if (others.length >= MAX_STRIPES) return false;
    this.stripes = [...others, stripe];
    return true;
  }
}

/** The writers of one file. No byte is in the stripes of two. */
export class Writers {
  private readonly all = new Map<PeerId, Writer>();

  get holders(): Writer[] {
    return [...this.all.values()].filter(({ stripes }) => stripes.length > 0);
  }

  of(peer: PeerId): Writer {
    let writer = this.all.get(peer);
    if (!writer) this.all.set(peer, (writer = new Writer(peer)));
    return writer;
  }

  remove(peer: PeerId): void {
    this.all.delete(peer);
  }

  /** As much of the start of `wish` as is clear of the others' stripes, and of where they have just written. */
  clip(writer: Writer, wish: Stripe): Stripe | undefined {
    let { end } = wish;
    for (const other of this.all.values()) {
      if (other === writer) continue;
      for (const stripe of other.stripes) end = Math.min(end, meetingOf(wish, stripe));
      if (other.lastWrite) end = Math.min(end, meetingOf(wish, other.lastWrite));
    }
    return end > wish.start ? { ...wish, end } : undefined;
  }

  /** Gives back what `peer` had at the file's last primary, unless another has it by now. */
  reclaim(peer: PeerId, stripes: readonly Stripe[]): void {
    const others = this.holders.filter((other) => other.peer !== peer);
    for (const stripe of stripes) if (!others.some((other) => other.meets(stripe))) this.of(peer).add(stripe);
  }
}
