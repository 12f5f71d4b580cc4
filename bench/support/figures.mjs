// This folder has what the suites share: starting federations and peers, timing, and turning samples into rows (this
// file), tables and charts.
//
// A row is `{ name, unit, fedfs }`, and may have:
//
//   spread                             of FedFS's figure
//   peerName, peer, peerSpread, ratio  what it is held against; the ratio is FedFS's figure over the other
//   others                             or several such, as `{ name, value, spread, ratio }`
//   target                             bounds the ratio, or else the figure: a rate from below, anything else from above
//   atMost                             the target bounds from above although the unit is a rate's
//   headline                           it is also in the table of targets
//   prototype                          it is in the comparison with the original prototype, and only there

function quantile(samples, share) {
  const sorted = samples.toSorted((one, other) => one - other);
  const position = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export const median = (samples) => quantile(samples, 0.5);

/** Half the distance between the quartiles, as a share of the median. */
export function spreadOf(samples) {
  if (samples.length < 3 || median(samples) === 0) return undefined;
  return (quantile(samples, 0.75) - quantile(samples, 0.25)) / 2 / median(samples);
}

export function rowOf({ name, unit, samples, peerName, peerSamples, ...rest }) {
  const row = { name, unit, fedfs: median(samples), spread: spreadOf(samples), ...rest };
  if (!peerSamples) return row;
  const peer = median(peerSamples);
  return { ...row, peer, peerName, peerSpread: spreadOf(peerSamples), ratio: row.fedfs / peer };
}

/** FedFS's figure beside one that was published for the original prototype. */
export const besidePrototype = (name, unit, samples, published) =>
  rowOf({ name, unit, samples, peerName: 'the prototype', peerSamples: [published], prototype: true });

export const isRate = ({ unit, atMost }) => unit.endsWith('/s') && !atMost;

/** `undefined` for a row without a target. */
export function meetsTarget(row) {
  if (row.target === undefined) return undefined;
  const figure = row.ratio ?? row.fedfs;
  return isRate(row) ? figure >= row.target : figure <= row.target;
}

const FEWEST_TURNS = 3;

/** Counts the turns, warm-up first. Once three have counted, it starts none that would end after `seconds`. */
export function* turnsOf({ turns, warmUpTurns = 0, seconds = Infinity }) {
  const endMs = performance.now() + 1000 * seconds;
  for (let turn = 0; turn < warmUpTurns + turns; turn++) {
    const startMs = performance.now();
    yield { turn, counts: turn >= warmUpTurns };
    const lastedMs = performance.now() - startMs;
    if (turn + 1 >= warmUpTurns + FEWEST_TURNS && performance.now() + lastedMs > endMs) return;
  }
}

export const rotated = (items, by) => items.map((_, index) => items[(index + by) % items.length]);

export function addSamples(samples, figures) {
  for (const [figure, taken] of Object.entries(figures)) (samples[figure] ??= []).push(...[taken].flat());
}

/**
 * Lets the contenders take turns, each turn started by the next of them, so that a busy moment falls on all alike.
 *
 * @param contenders By name, `async (turn) => ({ figure: sample or samples })`.
 * @returns `samples[contender][figure]`, without those of the warm-up turns.
 */
export async function takeTurns(contenders, size) {
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, {}]));
  for (const { turn, counts } of turnsOf(size)) {
    for (const name of rotated(names, turn)) {
      const figures = await contenders[name](turn);
      if (counts) addSamples(samples[name], figures);
    }
  }
  return samples;
}

export const numberText = (number) =>
  number.toLocaleString('en', Math.abs(number) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
