// Calls of a library client, one at a time, on a remote node's files.
import plainFs from 'node:fs/promises';
import { connect } from 'fedfs';
import { eventually, startCluster } from '../test/support/cluster.mjs';
import { connectBareTcp } from './support/bare-tcp.mjs';
import { requestsSent, using } from './support/federation.mjs';
import { rowOf, takeTurns } from './support/figures.mjs';
import { OPERATIONS, SMALL, through, timeOperations } from './support/small-operations.mjs';
import { MIB, readLarge, writeLarge } from './support/stores.mjs';
import { microsecondsEach, millisecondsOf } from './support/timing.mjs';

const FULL = { count: 1000, turns: 7, warmUpTurns: 3, largeMib: 512 };
const QUICK = { count: 20, turns: 1, warmUpTurns: 1, largeMib: 4 };
const STAT_REPLY_BYTES = 128;
/** FedFS fetches blocks of 32 KiB. Reads this far apart share none, and start no read-ahead. */
const STRIDE_BYTES = 64 << 10;
const ROUND_TRIPS = 2;

async function againstPlain(cluster, client, size) {
  const plain = async () => timeOperations(plainFs, await plainFs.mkdtemp(`${cluster.root}/plain-`), size.count);
  const samples = await takeTurns({ plain, remote: through(client, size.count) }, size);
  return Object.keys(OPERATIONS).map((operation) =>
    rowOf({
      name: `${operation}, remote node`,
      unit: 'µs',
      samples: samples.remote[operation],
      peerName: 'node:fs/promises',
      peerSamples: samples.plain[operation],
    }),
  );
}

/** Every call touches a file or block that the client has not seen, in a directory that it has listed. */
async function timeUncached(client, home, directory, count) {
  const { fs } = client;
  await plainFs.mkdir(home.dir + directory);
  for (let index = 0; index < 2 * count; index++) await plainFs.writeFile(`${home.dir}${directory}/${index}`, SMALL);
  await writeLarge(plainFs, `${home.dir}${directory}/large`, Math.ceil(((count + 1) * STRIDE_BYTES) / MIB));
  await untilListed(fs, directory);

  // A listing may bring attributes or data along, so the requests are reported beside the times.
  const asking = async (call, act) => {
    const before = await requestsSent(client);
    const samples = await microsecondsEach(count, act);
    return { [call]: samples, [`${call}Requests`]: ((await requestsSent(client)) - before) / count };
  };
  return using(fs.open(`${directory}/large`), async (large) => {
    const buffer = Buffer.alloc(SMALL.length);
    return {
      ...(await asking('stat', (index) => fs.stat(`${directory}/${index}`))),
      ...(await asking('read', (index) => large.read(buffer, 0, buffer.length, (index + 1) * STRIDE_BYTES))),
      ...(await asking('readFile', (index) => fs.readFile(`${directory}/${count + index}`))),
    };
  });
}

/** What was made directly in a store takes up to `revalidate` to show. */
function untilListed(fs, directory) {
  return eventually(() =>
    fs.readdir(directory).catch((error) => (error.code === 'ENOENT' ? undefined : Promise.reject(error))),
  );
}

function timeCached({ fs }, file, count) {
  return using(fs.open(file), async (handle) => {
    const buffer = Buffer.alloc(SMALL.length);
    return {
      stat: await microsecondsEach(count, () => fs.stat(file)),
      read: await microsecondsEach(count, () => handle.read(buffer, 0, buffer.length, 0)),
      readFile: await microsecondsEach(count, () => fs.readFile(file)),
    };
  });
}

async function againstBareTcp(cluster, client, size) {
  const { count } = size;
  await client.fs.writeFile('/cached', SMALL);
  const samples = await using(connectBareTcp(), (tcp) => {
    const bare = async () => ({
      stat: await microsecondsEach(count, () => tcp.roundTrip(STAT_REPLY_BYTES)),
      read: await microsecondsEach(count, () => tcp.roundTrip(SMALL.length)),
    });
    const cached = () => timeCached(client, '/cached', count);
    const uncached = (turn) => timeUncached(client, cluster.node('a'), `/uncached-${turn}`, count);
    return takeTurns({ bare, cached, uncached }, size);
  });
  const calls = { stat: 'stat', read: 'read of 4 KiB from an open file', readFile: 'readFile of 4 KiB' };
  const times = Object.entries({ cached: 'again, under a token', uncached: 'for the first time' }).flatMap(
    ([kind, when]) =>
      Object.entries(calls).map(([call, what]) =>
        rowOf({
          name: `remote ${what}, ${when}`,
          unit: 'µs',
          samples: samples[kind][call],
          peerName: 'bare TCP round trip',
          peerSamples: samples.bare[call === 'stat' ? 'stat' : 'read'],
          target: ROUND_TRIPS,
        }),
      ),
  );
  const requests = Object.entries(calls).map(([call, what]) =>
    rowOf({
      name: `remote ${what}, for the first time`,
      unit: 'requests',
      samples: samples.uncached[`${call}Requests`],
    }),
  );
  return [...times, ...requests];
}

async function largeFile(cluster, client, { largeMib, turns }) {
  const transfer = (fs, file) => async () => {
    const write = (1000 * largeMib) / (await millisecondsOf(() => writeLarge(fs, file, largeMib)));
    const read = (1000 * largeMib) / (await millisecondsOf(() => readLarge(fs, file, largeMib)));
    await fs.unlink(file);
    return { write, read };
  };
  const contenders = { plain: transfer(plainFs, `${cluster.root}/large`), remote: transfer(client.fs, '/large') };
  const { plain, remote } = await takeTurns(contenders, { turns, warmUpTurns: 1 });
  return ['write', 'read'].map((direction) =>
    rowOf({
      name: `${direction} a remote file of ${largeMib} MiB`,
      unit: 'MiB/s',
      samples: remote[direction],
      peerName: 'node:fs/promises',
      peerSamples: plain[direction],
    }),
  );
}

export function run({ quick }) {
  const size = quick ? QUICK : FULL;
  return using(startCluster(2), (cluster) =>
    using(connect({ config: cluster.configFile, node: 'a', inline: true }), async (client) => [
      ...(await againstPlain(cluster, client, size)),
      ...(await againstBareTcp(cluster, client, size)),
      ...(await largeFile(cluster, client, size)),
    ]),
  );
}
