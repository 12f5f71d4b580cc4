/** Selects bytes of a buffer: bit `n % 8` of its byte `n / 8` stands for byte `n`. */
export type ByteMask = Uint8Array;

export function maskBytesFor(length: number): number {
  return Math.ceil(length / 8);
}

/** Selects the bytes of `data` that differ from those of `base`. */
export function markDifferences(mask: ByteMask, data: Uint8Array, base: Uint8Array): void {
  for (let start = 0; start < data.length; start += 8) {
    const count = Math.min(8, data.length - start);
    let bits = 0;
    for (let bit = 0; bit < count; bit++) bits |= Number(data[start + bit] !== base[start + bit]) << bit;
    mask[start >> 3] = bits;
  }
}

export function copySelected(mask: ByteMask, data: Uint8Array, target: Uint8Array): void {
  for (let at = 0; at < data.length; at++) if (isSelected(mask, at)) target[at] = data[at] ?? 0;
}

/** The start and end of each run of selected bytes, among the first `length`. */
export function* runsOf(mask: ByteMask, length: number): Generator<[number, number], undefined> {
  for (let start = skip(mask, 0, length, false); start < length;) {
    const end = skip(mask, start, length, true);
    yield [start, end];
    start = skip(mask, end, length, false);
  }
}

/** The position after the last selected byte. */
export function endOf(mask: ByteMask): number {
  const last = mask.findLastIndex((bits) => bits !== 0);
  return last < 0 ? 0 : 8 * last + 32 - Math.clz32(mask[last] ?? 0);
}

function isSelected(mask: ByteMask, at: number): boolean {
  return (((mask[at >> 3] ?? 0) >> (at & 7)) & 1) === 1;
}

function skip(mask: ByteMask, from: number, length: number, selected: boolean): number {
  const uniform = selected ? 0xff : 0;
  let at = from;
  while (at < length && isSelected(mask, at) === selected) at += mask[at >> 3] === uniform ? 8 - (at & 7) : 1;
  return Math.min(at, length);
}
