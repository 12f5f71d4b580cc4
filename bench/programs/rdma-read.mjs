// Runs in the guest, with the sizes of bench/rdma.mjs as its argument, and prints the samples. Both are JSON.
import { connect } from 'fedfs';
import { eventually, Program, startCluster } from '../../test/support/cluster.mjs';
import { GUEST_HOSTS } from '../../test/support/guest.mjs';
import { using } from '../support/federation.mjs';
import { takeTurns } from '../support/figures.mjs';
import { millisecondsOf } from '../support/timing.mjs';

const MiB = 1 << 20;
const { fileMib: FILE_MIB, ...TURNS } = JSON.parse(process.argv[2]);
/** That ib_read_bw accepts. */
const FEWEST_ITERATIONS = 5;
const [HOST] = GUEST_HOSTS;

async function readWithDevice() {
  const options = [
    '--ib-dev',
    'rxe0',
    '--size',
    String(MiB),
    '--iters',
    String(Math.max(FEWEST_ITERATIONS, FILE_MIB)),
    '--CPU-freq',
  ];
  const server = new Program('ib_read_bw', options);
  const report = await eventually(async () => {
    const { status, stdout } = await new Program('ib_read_bw', [...options, HOST]).ended;
    return status === 0 && stdout;
  });
  await server.ended;
  // The columns: bytes, iterations, the peak and the average in MiB/s.
  return { rate: Number(/^ *1048576 +\d+ +\S+ +(\S+)/m.exec(report)[1]) };
}

/** The pattern's length divides no block's, so a block in the wrong place shows. */
const content = Buffer.alloc(FILE_MIB * MiB, 'A large file.');
const found = Buffer.alloc(content.length);

function readWithFedfs({ fs }) {
  return using(fs.open('/large'), async (file) => {
    found.fill(0);
    const ms = await millisecondsOf(async () => {
      for (let index = 0; index < FILE_MIB; index++) await file.read(found, index * MiB, MiB, index * MiB);
    });
    if (!found.equals(content)) throw new Error('The file was read wrong.');
    return { rate: FILE_MIB / (ms / 1000) };
  });
}

// The cache is too small for the file, so that every turn fetches all of it.
const config = { transport: 'rdma', cacheSize: `${FILE_MIB / 2}MiB`, failureTimeout: '60s', startTimeout: '300s' };
const store = { a: { '/large': content } };
await using(startCluster(store, { config, nodes: { a: { address: `${HOST}:7001` } } }), (cluster) =>
  using(connect({ config: cluster.configFile, inline: true }), async (client) => {
    const samples = await takeTurns({ fedfs: () => readWithFedfs(client), device: readWithDevice }, TURNS);
    const { rdmaBytes } = (await client.stats()).nodes.a;
    const passes = samples.fedfs.rate.length;
    if (rdmaBytes < passes * FILE_MIB * MiB) throw new Error('Not all came by RDMA.');
    console.log(JSON.stringify(samples));
  }),
);
