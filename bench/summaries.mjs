// The Bloom filter of a store's directories, filled to the capacity that it was sized for.
import { loadHashes } from '#dist/base/hash.js';
import { DirectorySummary } from '#dist/base/name-sets/summary.js';
import { besidePrototype, rowOf, takeTurns } from './support/figures.mjs';
import { microsecondsEach } from './support/timing.mjs';

const FULL = { directories: 200_000, turns: 3, warmUpTurns: 1 };
const QUICK = { directories: 20_000, turns: 1 };
const PER_PARENT = 1000;
/** The prototype's trial. Each of its hash functions had a filter of 128 KiB. */
const TRIAL = { keys: 185_060, probes: 109_526, kibPerHash: 128, falsePositivesByHashes: { 3: 477, 5: 8 } };

function falsePositivesIn(summary) {
  const keyOf = (prefix, index) => [Math.floor(index / PER_PARENT), `${prefix}-${index % PER_PARENT}`];
  for (let index = 0; index < TRIAL.keys; index++) summary.add(...keyOf('step', index));
  let count = 0;
  for (let index = 0; index < TRIAL.probes; index++) count += Number(summary.mayContain(...keyOf('absent', index)));
  return count;
}

function prototypeRows() {
  const rowFor = (summary, how, published) => {
    const name = `false positives of a summary of ${Math.round(summary.bytes.length / 1024)} KiB, ${how}`;
    return besidePrototype(name, `in ${TRIAL.probes.toLocaleString('en')}`, [falsePositivesIn(summary)], published);
  };
  return [
    rowFor(DirectorySummary.sizedFor(TRIAL.keys), "FedFS's own size", TRIAL.falsePositivesByHashes[3]),
    ...Object.entries(TRIAL.falsePositivesByHashes).map(([hashes, published]) => {
      const summary = DirectorySummary.fromBytes(new Uint8Array(hashes * TRIAL.kibPerHash * 1024));
      return rowFor(summary, `as with ${hashes} hashes`, published);
    }),
  ];
}

async function fillAndProbe(directories, turn) {
  const summary = DirectorySummary.sizedFor(directories);
  const parents = directories / PER_PARENT;
  const perKey = async (prefix, act) => {
    const samples = await microsecondsEach(parents, async (parent) => {
      for (let index = 0; index < PER_PARENT; index++) act(turn * parents + parent, `${prefix}-${index}`);
    });
    return samples.map((microseconds) => microseconds / PER_PARENT);
  };
  let falsePositives = 0;
  return {
    add: await perKey('step', (parent, name) => summary.add(parent, name)),
    probe: await perKey('absent', (parent, name) => (falsePositives += Number(summary.mayContain(parent, name)))),
    falsePositives: (1e6 * falsePositives) / directories,
    size: summary.bytes.length / 1024,
  };
}

export async function run({ quick }) {
  const size = quick ? QUICK : FULL;
  await loadHashes();
  const { summary } = await takeTurns({ summary: (turn) => fillAndProbe(size.directories, turn) }, size);
  return [
    rowOf({
      name: `summary of ${size.directories.toLocaleString('en')} directories`,
      unit: 'KiB',
      samples: summary.size,
    }),
    rowOf({ name: 'false positives', unit: 'in a million', samples: summary.falsePositives }),
    rowOf({ name: 'add a key', unit: 'µs', samples: summary.add }),
    rowOf({ name: 'probe for an absent key', unit: 'µs', samples: summary.probe }),
    ...prototypeRows(),
  ];
}
