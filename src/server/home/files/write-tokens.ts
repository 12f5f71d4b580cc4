import { contains, extendedBy, meetingOf, type Stripe } from '../../../base/files/stripe';
import { CONTENDED_MS } from '../../../cluster/timing';
import type { PeerId } from '../../../net/rpc/rpc';

const MAX_STRIPES = 8;
/** A writer that is recalled this often within `CONTENDED_MS` gets no stripe for as long. */
const MAX_RECALLS = 4;

/** One process that writes a file, until it closes it. */
export class WriteTokenHolder {
  /**
   * The bytes that its write token covers. The token holds until it is recalled, since there may be unsent data even
   * after its holder's lease, and for the same reason it only grows.
   */
  stripes: readonly Stripe[] = [];
  recall: Promise<void> | undefined;
  lastWrite: Stripe | undefined;
  private recalls = { sinceMs: -Infinity, count: 0 };
  private thrashingUntilMs = -Infinity;

  constructor(readonly peer: PeerId) {}

  noteRecall(nowMs: number): void {
    if (nowMs - this.recalls.sinceMs > CONTENDED_MS) this.recalls = { sinceMs: nowMs, count: 0 };
    if (++this.recalls.count >= MAX_RECALLS) this.thrashingUntilMs = nowMs + CONTENDED_MS;
  }

  isThrashing(nowMs: number): boolean {
    return nowMs < this.thrashingUntilMs;
  }

  meets(bytes: Stripe): boolean {
    return this.stripes.some((stripe) => meetingOf(stripe, bytes) < Infinity);
  }

  /** @returns false if it has too many. */
  add(added: Stripe): boolean {
    if (this.stripes.some((held) => contains(held, added))) return true;
    const stripe = this.stripes.reduce(extendedBy, added);
    const others = this.stripes.filter((held) => !contains(stripe, held));
    if (others.length >= MAX_STRIPES) return false;
    this.stripes = [...others, stripe];
    return true;
  }
}

/** The write tokens of one file. No byte is in the stripes of two holders. */
export class WriteTokens {
  private readonly all = new Map<PeerId, WriteTokenHolder>();

  get holders(): WriteTokenHolder[] {
    return [...this.all.values()].filter(({ stripes }) => stripes.length > 0);
  }

  of(peer: PeerId): WriteTokenHolder {
    let writer = this.all.get(peer);
    if (!writer) this.all.set(peer, (writer = new WriteTokenHolder(peer)));
    return writer;
  }

  remove(peer: PeerId): void {
    this.all.delete(peer);
  }

  /** As much of the start of `wantedStripe` as is clear of the others' stripes, and of where they have just written. */
  clip(writer: WriteTokenHolder, wantedStripe: Stripe): Stripe | undefined {
    let { end } = wantedStripe;
    for (const other of this.all.values()) {
      if (other === writer) continue;
      for (const stripe of other.stripes) end = Math.min(end, meetingOf(wantedStripe, stripe));
      if (other.lastWrite) end = Math.min(end, meetingOf(wantedStripe, other.lastWrite));
    }
    return end > wantedStripe.start ? { ...wantedStripe, end } : undefined;
  }

  /** Gives back what `peer` had at the file's last primary, unless another has it by now. */
  reclaim(peer: PeerId, stripes: readonly Stripe[]): void {
    const others = this.holders.filter((other) => other.peer !== peer);
    for (const stripe of stripes) if (!others.some((other) => other.meets(stripe))) this.of(peer).add(stripe);
  }
}
