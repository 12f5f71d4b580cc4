// This folder has the parts of the suite in ../replicas.mjs: what replicas cost in traffic and memory, and how fast a lost
// node is made up for.
//
// A node is killed: the pause that a writer sees, the repair, and the pause when the node returns.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'fedfs';
import { eventually, startCluster } from '../../test/support/cluster.mjs';
import { using } from '../support/federation.mjs';
import { rowOf, takeTurns } from '../support/figures.mjs';
import { MIB, writeLarge, writeSmallFiles } from '../support/stores.mjs';
import { millisecondsOf } from '../support/timing.mjs';

const FULL = { turns: 3, largeFiles: 4, largeMib: 128, smallFiles: 10_000 };
const QUICK = { turns: 1, largeFiles: 2, largeMib: 8, smallFiles: 500 };
const PAUSE_TARGET_MS = 5000;
/** Before and after an event, so that the longest call is sure to be among those timed. */
const MARGIN_MS = 300;
const BLOCK = Buffer.alloc(4096, 'FedFS');

const onNode = (cluster, node, work) => using(connect({ config: cluster.configFile, node, inline: true }), work);

/** What `fill` makes has its primary on a and its secondary on b. `work` gets a client of c. */
function withCopies(fill, work) {
  return using(startCluster(3, { config: { replicas: 2 } }), async (cluster) => {
    await onNode(cluster, 'a', (federation) => fill(federation.fs));
    assert.deepEqual(fs.readdirSync(cluster.node('b').dir), fs.readdirSync(cluster.node('a').dir));
    return onNode(cluster, 'c', (federation) => work(cluster, federation));
  });
}

/** The longest that one `call` after another takes around `event`, in ms. */
async function pauseOf(call, event) {
  let [longestMs, isOver] = [0, false];
  const calling = async () => {
    for (let index = 0; !isOver; index++) longestMs = Math.max(longestMs, await millisecondsOf(() => call(index)));
  };
  const happening = sleep(MARGIN_MS)
    .then(event)
    .then(() => sleep(MARGIN_MS));
  await Promise.all([calling(), happening.finally(() => (isOver = true))]);
  return longestMs;
}

function failover() {
  return withCopies(
    (someFs) => someFs.writeFile('/log', ''),
    (cluster, federation) =>
      using(federation.fs.open('/log', 'a'), async (log) => {
        let bytes = 0;
        const append = async () => {
          bytes += (await log.write(BLOCK)).bytesWritten;
          await log.datasync();
        };
        const pauseMs = await pauseOf(append, () => cluster.node('a').kill());
        assert.equal((await log.stat()).size, bytes);
        return { pauseMs };
      }),
  );
}

/** From the kill of the secondary until c has taken its place. */
async function repairSeconds(cluster, federation) {
  const namesOn = (node) => fs.readdirSync(cluster.node(node).dir, { recursive: true }).sort();
  const before = await federation.status();
  const elapsedMs = await millisecondsOf(async () => {
    await cluster.node('b').kill();
    await eventually(async () => {
      const { epoch, underReplicated } = await federation.status();
      return epoch > before.epoch && underReplicated === 0 && namesOn('c').join() === namesOn('a').join();
    }, 600_000);
  });
  return elapsedMs / 1000;
}

function repairLarge({ largeFiles, largeMib }) {
  const fill = async (someFs) => {
    for (let index = 0; index < largeFiles; index++) await writeLarge(someFs, `/large-${index}`, largeMib);
  };
  return withCopies(fill, async (cluster, federation) => {
    const seconds = await repairSeconds(cluster, federation);
    assert.equal(fs.statSync(`${cluster.node('c').dir}/large-0`).size, largeMib * MIB);
    return { rate: (largeFiles * largeMib) / seconds };
  });
}

function repairSmallAndReturn({ smallFiles }) {
  return withCopies(
    (someFs) => writeSmallFiles(someFs, '/small', smallFiles),
    async (cluster, federation) => {
      const rate = smallFiles / (await repairSeconds(cluster, federation));
      const create = (index) => federation.fs.writeFile(`/small/new-${index}`, '');
      const returning = async () => {
        await cluster.node('b').start();
        await eventually(async () => (await federation.status()).healthy);
      };
      return { rate, pauseMs: await pauseOf(create, returning) };
    },
  );
}

export async function lossRows(quick) {
  const sizes = quick ? QUICK : FULL;
  const { killed, large } = await takeTurns({ killed: failover, large: () => repairLarge(sizes) }, sizes);
  const small = await repairSmallAndReturn(sizes);
  const files = `${sizes.smallFiles.toLocaleString('en')} files`;
  return [
    rowOf({
      name: "a writer's pause after SIGKILL of the primary",
      unit: 'ms',
      samples: killed.pauseMs,
      target: PAUSE_TARGET_MS,
    }),
    rowOf({ name: `repair of ${sizes.largeFiles} files of ${sizes.largeMib} MiB`, unit: 'MiB/s', samples: large.rate }),
    { name: `repair of ${files} of 4 KiB`, unit: 'files/s', fedfs: small.rate },
    { name: `pause when a node returns with ${files}`, unit: 'ms', fedfs: small.pauseMs },
  ];
}
