/** Some of a file's bytes: from `start` up to `end`, the first `runBytes` of every `strideBytes`. */
export interface Stripe {
  readonly start: number;
  /** May be `Infinity`. */
  readonly end: number;
  readonly runBytes: number;
  readonly strideBytes: number;
}

export function rangeOf(start: number, end: number): Stripe {
  return { start, end, runBytes: 1, strideBytes: 1 };
}

export const WHOLE_FILE = rangeOf(0, Infinity);

const isRange = ({ runBytes, strideBytes }: Stripe) => runBytes >= strideBytes;

/** Whether every byte of `inner` is surely in `outer`. */
export function contains(outer: Stripe, inner: Stripe): boolean {
  if (inner.start < outer.start || inner.end > outer.end) return false;
  if (isRange(outer)) return true;
  const roomBytes = outer.runBytes - ((inner.start - outer.start) % outer.strideBytes);
  if (isRange(inner)) return inner.end - inner.start <= roomBytes;
  return inner.strideBytes === outer.strideBytes && inner.runBytes <= roomBytes;
}

/** `stripe`, together with `other` if the two are ranges that touch. */
export function extendedBy(stripe: Stripe, other: Stripe): Stripe {
  const isApart = !isRange(stripe) || !isRange(other) || stripe.start > other.end || other.start > stripe.end;
  return isApart ? stripe : rangeOf(Math.min(stripe.start, other.start), Math.max(stripe.end, other.end));
}

/** A lower bound on the first byte that both have; `Infinity` if they have none. Unequal strides are taken to overlap. */
export function meetingOf(one: Stripe, other: Stripe): number {
  let at = Math.max(one.start, other.start);
  if (isRange(one) || isRange(other)) {
    const { start, runBytes, strideBytes } = isRange(one) ? other : one;
    const phase = (at - start) % strideBytes;
    if (phase >= runBytes) at += strideBytes - phase;
  } else if (one.strideBytes === other.strideBytes) {
    const [early, late] = one.start < other.start ? [one, other] : [other, one];
    const phase = (late.start - early.start) % early.strideBytes;
    if (phase >= early.runBytes && phase + late.runBytes <= early.strideBytes) return Infinity;
  }
  return at < Math.min(one.end, other.end) ? at : Infinity;
}
