// An MPI rank on each mount writes every third record of one file, and then reads its neighbour's.
import { compile } from '../support/peer.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

/** The larger record is that of IO500's `ior-hard`. Neither ends where a page does. */
const RECORD_BYTES = { '1 KB': 1000, '47 KB': 47_008 };
const FULL = { turns: 3, counts: { '1 KB': 2000, '47 KB': 300 } };
const QUICK = { turns: 1, counts: { '1 KB': 50, '47 KB': 10 } };
/** The ranks talk through shared memory, and Open MPI need not look for anything else. */
const MPIRUN = 'mpirun.openmpi --allow-run-as-root --oversubscribe --mca pml ob1 --mca btl self,vader'.split(' ');

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const program = compile(new URL('mpi-io.c', import.meta.url), { compiler: 'mpicc.openmpi' });
  const strides = Object.keys(RECORD_BYTES);

  async function* workload(contender) {
    const filesOf = (stride) => contender.mounts.map((mount) => `${mount}/records-${RECORD_BYTES[stride]}`);
    await contender.run('touch', ...strides.map((stride) => filesOf(stride)[0]));
    for (const verb of ['write', 'check']) {
      await contender.rest();
      for (const stride of strides) {
        const work = [program, verb, RECORD_BYTES[stride], size.counts[stride], ...filesOf(stride)];
        const { rate } = await contender.ask([...MPIRUN, '-n', contender.mounts.length, ...work]);
        yield { [`${verb} ${stride}`]: rate };
      }
    }
  }
  const figures = strides.flatMap((stride) => [
    [`write ${stride}`, { name: `MPI-IO: write in strides of ${stride}`, unit: 'MiB/s' }],
    [`check ${stride}`, { name: `MPI-IO: read another's strides of ${stride}`, unit: 'MiB/s' }],
  ]);
  const entries = ['fedfs', 'local', ...DISTRIBUTED];
  return contest(options, { entries, size, workload, figures: Object.fromEntries(figures) });
}
