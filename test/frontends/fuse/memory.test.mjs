import { churn, through } from '../../support/churn.mjs';
import { eventually } from '../../support/cluster.mjs';
import { PROBE_ENV, retainedBy } from '../../support/memory-probe.mjs';
import { useMounts } from './mounts.mjs';

const [WARM_UP_CYCLES, CYCLES] = [300, 1200];
/** An inode that the mount keeps takes 900 bytes. For a minute, a home also remembers the operations that it has made. */
const MAX_BYTES_PER_CYCLE = 700;

describe('the memory of mounting nodes @slow', () => {
  const mounts = useMounts({ env: PROBE_ENV });

  it('levels off while one makes, renames and removes files that another reads', async () => {
    const { nodes } = mounts.cluster;
    const work = (cycles) => churn('files', cycles, through(undefined, mounts.a), through(undefined, mounts.b));
    await work(WARM_UP_CYCLES);
    const before = await Promise.all(nodes.map(retainedBy));
    await work(CYCLES);
    await eventually(async () => {
      const after = await Promise.all(nodes.map(retainedBy));
      return after.every((bytes, index) => bytes - before[index] <= MAX_BYTES_PER_CYCLE * CYCLES);
    });
  });
});
