// A row is `{ name, unit, fedfs, peer, peerName, ratio, target, spread }`; all but the first three are optional.
// `target` bounds the ratio, or in a row without one the figure itself: a rate from below, anything else from above.

function quantile(samples, share) {
  const sorted = samples.toSorted((one, other) => one - other);
  const position = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export const median = (samples) => quantile(samples, 0.5);

/** Half the distance between the quartiles, as a share of the median. */
function spreadOf(samples) {
  if (samples.length < 3 || median(samples) === 0) return undefined;
  return (quantile(samples, 0.75) - quantile(samples, 0.25)) / 2 / median(samples);
}

export function rowOf({ name, unit, samples, peerName, peerSamples, target }) {
  const row = { name, unit, fedfs: median(samples), spread: spreadOf(samples), target };
  if (!peerSamples) return row;
  const peer = median(peerSamples);
  return { ...row, peer, peerName, peerSpread: spreadOf(peerSamples), ratio: row.fedfs / peer };
}

export const isRate = ({ unit }) => unit.endsWith('/s');

/** `undefined` for a row without a target. */
export function meetsTarget(row) {
  if (row.target === undefined) return undefined;
  const figure = row.ratio ?? row.fedfs;
  return isRate(row) ? figure >= row.target : figure <= row.target;
}

/**
 * Lets the contenders take turns, each turn started by the next of them, so that a busy moment falls on all alike.
 *
 * @param contenders By name, `async (turn) => ({ figure: sample or samples })`.
 * @returns `samples[contender][figure]`, without those of the warm-up turns.
 */
export async function takeTurns(contenders, { turns, warmUpTurns = 0 }) {
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, {}]));
  for (let turn = 0; turn < warmUpTurns + turns; turn++) {
    for (const index of names.keys()) {
      const name = names[(turn + index) % names.length];
      const figures = await contenders[name](turn);
      if (turn < warmUpTurns) continue;
      for (const [figure, taken] of Object.entries(figures)) (samples[name][figure] ??= []).push(...[taken].flat());
    }
  }
  return samples;
}

export const numberText = (number) =>
  number.toLocaleString('en', Math.abs(number) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
