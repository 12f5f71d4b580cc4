// Other suites again, with a computing process on every core. Their targets stay the same.
import { runSuite } from '../suites.mjs';
import { DISTRIBUTED } from './contest.mjs';

/** By suite. To save time, nobody else takes part. */
const RIVALS = {
  'private-dirs': ['mergerfs'],
  'shared-dir': DISTRIBUTED,
  'random-names': DISTRIBUTED,
  'remote-file': DISTRIBUTED,
  epoch: DISTRIBUTED,
  imports: DISTRIBUTED,
  'remote-tree': DISTRIBUTED,
};

export async function run(options) {
  const all = { rows: [], problems: [] };
  for (const [name, peers] of Object.entries(RIVALS)) {
    const { rows, problems } = await runSuite(name, { peers, ...options, busy: true });
    all.rows.push(...rows);
    all.problems.push(...problems.map((problem) => `In ${name}, ${problem}`));
  }
  return all;
}
