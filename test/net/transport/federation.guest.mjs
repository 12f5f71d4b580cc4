import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes, randomFillSync } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { connect, startNode } from 'fedfs';
import { countersDuring } from '../../federal/support.mjs';
import { assertCopies, passes, putTree, treeOf, useTrial } from '../../server/replica/support.mjs';
import { advance, assertWritten, libraryWriter, startingTree } from '../../server/replica/writers.mjs';
import {
  eventually,
  FEDFS,
  fedfs,
  makeScratch,
  prepareCluster,
  removeScratch,
  writeTree,
} from '../../support/cluster.mjs';
import { GUEST_HOSTS } from '../../support/guest.mjs';
import { ReaderNode } from '../../support/reader-node.mjs';
import { resourcesOf } from './resources.mjs';
import { MiB } from './support.mjs';

const REAL_FILES = fileURLToPath(new URL('../../../node_modules/mocha/lib', import.meta.url));
const NAMES = ['a', 'b', 'c'];
/** A sparse file that no transfer gets to the end of. */
const ENDLESS_BYTES = 2 ** 36;
/** On a busy host, heartbeats alone take most of what the emulator gets, and a writer's round takes minutes. */
const ROUNDS_LIMIT_MS = 240_000;

/** Each file under `folder`, with what a copy must keep. */
function filesUnder(folder) {
  const names = fs.readdirSync(folder, { recursive: true }).sort();
  return names.flatMap((name) => {
    const stats = fs.lstatSync(path.join(folder, name), { bigint: true });
    if (!stats.isFile()) return [];
    return [{ name, mode: stats.mode, mtimeNs: stats.mtimeNs, bytes: fs.readFileSync(path.join(folder, name)) }];
  });
}

describe('three nodes over RDMA', () => {
  let cluster;
  let dealt;
  let client;
  let survivors;
  let atStart;

  before(async () => {
    const nodes = NAMES.map((name, index) => [name, { address: `${GUEST_HOSTS[index]}:${7001 + index}` }]);
    const config = { transport: 'rdma', revalidate: '60s', failureTimeout: '60s', startTimeout: '300s' };
    cluster = await prepareCluster(NAMES.length, { config, nodes: Object.fromEntries(nodes) });

    const original = path.join(cluster.root, 'original');
    execFileSync('cp', ['-a', REAL_FILES, original]);
    fs.writeFileSync(path.join(original, 'large'), randomBytes(2 * MiB + 1));
    dealt = filesUnder(original);
    for (const [index, { name }] of dealt.entries()) {
      const target = path.join(cluster.nodes[index % NAMES.length].dir, 'tree', name);
      fs.mkdirSync(path.dirname(target), { recursive: true });
      fs.renameSync(path.join(original, name), target);
    }
    for (const { name, dir } of cluster.nodes) {
      fs.writeFileSync(path.join(dir, `endless-${name}`), '');
      fs.truncateSync(path.join(dir, `endless-${name}`), ENDLESS_BYTES);
    }
    await cluster.start();
    survivors = [cluster.node('a'), cluster.node('b')];
    atStart = survivors.map(({ pid }) => resourcesOf(pid));
    // Starting a command takes seconds here, so most questions go through this.
    client = await connect({ config: cluster.configFile, inline: true });
  });

  after(async () => {
    await client?.close();
    await cluster?.close();
  });

  it('give back a tree of real files as it was, with every byte moved by RDMA', async () => {
    const copy = path.join(cluster.root, 'copy');
    await cluster.output(['get', '/tree', copy]);
    assert(dealt.length > 30);
    assert.deepEqual(filesUnder(copy), dealt);

    const { nodes } = await client.stats();
    for (const [number, name] of NAMES.entries()) {
      const own = dealt.filter((_, index) => index % NAMES.length === number);
      const ownBytes = own.reduce((sum, { bytes }) => sum + bytes.length, 0);
      assert(nodes[name].rdmaBytes >= ownBytes, `${name} moved ${nodes[name].rdmaBytes} of ${ownBytes} bytes`);
    }
  });

  it('say in their status that they use it', async () => {
    const { healthy, nodes } = await client.status();
    assert.deepEqual([healthy, ...nodes.map(({ transport }) => transport)], [true, 'rdma', 'rdma', 'rdma']);
  });

  it('outlive a reader that is killed in mid-transfer', async () => {
    const reader = cluster.spawn(['cat', '/endless-a']);
    await reader.printed(/\0/);
    await reader.stop('SIGKILL');
    assert.equal((await client.status()).healthy, true);
  });

  it('give a reader an error when one of them is killed in mid-transfer', async () => {
    const transfer = async () => {
      let bytes = 0;
      for await (const chunk of client.fs.createReadStream('/endless-c')) {
        bytes += chunk.length;
        if (bytes > MiB) cluster.node('c').signal('SIGKILL');
      }
    };
    await assert.rejects(transfer, { code: 'EIO' });
    assert.equal((await cluster.node('c').program.ended).signal, 'SIGKILL');
    assert.deepEqual(
      (await client.status()).nodes.map(({ state }) => state),
      ['up', 'up', 'lost'],
    );
  });

  it('keep no queue pair, region or descriptor for those that have gone', async () => {
    await client.close();
    client = undefined;
    const { queuePairs, links, regions } = resourcesOf();
    assert.deepEqual({ queuePairs, links, regions }, { queuePairs: 0, links: 0, regions: 0 });

    for (const [index, { pid }] of survivors.entries()) {
      const first = atStart[index];
      let now;
      // What remains is its listener, and at most a connection to the other survivor.
      const isClean = () => {
        now = resourcesOf(pid);
        const hasNoMore = ['regions', 'completionQueues', 'descriptors'].every((kind) => now[kind] <= first[kind]);
        return hasNoMore && now.queuePairs <= 1 && now.links === now.queuePairs + 1;
      };
      await eventually(isClean).catch(() => assert.fail(JSON.stringify({ first, now })));
    }
    const ends = await Promise.all(survivors.map((node) => node.stop()));
    assert.deepEqual(
      ends.map(({ status }) => status),
      [0, 0],
    );
  });
});

describe('the cooperative cache over RDMA', () => {
  it("reads a holder's blocks in place, and stays right when they are rewritten, evicted or lost with it", async () => {
    const [contents, other] = [randomBytes(2 * MiB), Buffer.alloc(2 * MiB, 'other')];
    const nodes = NAMES.map((name, index) => [name, { address: `${GUEST_HOSTS[index]}:${7021 + index}` }]);
    const slow = { revalidate: '60s', failureTimeout: '300s', startTimeout: '300s' };
    const cluster = await prepareCluster(
      { a: { '/f': contents, '/x': other, '/y': other }, b: {}, c: {} },
      { config: { transport: 'rdma', cacheSize: '4200KiB', ...slow }, nodes: Object.fromEntries(nodes) },
    );
    const holder = new ReaderNode(cluster, 'b');
    const starting = ['a', 'c'].map((name) => startNode({ config: cluster.configFile, name, inline: true }));
    try {
      const [home, reader] = await Promise.all(starting);
      const rewrite = async () => {
        await home.fs.writeFile('/f', randomFillSync(contents));
        // Blocks that are read within a clock tick of a change are shared only for a lease.
        await sleep(50);
        await holder.reads('/f', contents);
      };
      const borrowedInReading = async () => {
        const { c } = await countersDuring(reader, async () => assert(contents.equals(await reader.fs.readFile('/f'))));
        assert(c.rdmaBytes >= contents.length);
        return c.bytesBorrowed;
      };
      await holder.reads('/f', contents);
      const { regions } = resourcesOf(holder.child.pid);
      assert.equal(await borrowedInReading(), contents.length);
      assert(resourcesOf(holder.child.pid).regions > regions, "the holder's blocks are registered");

      await rewrite();
      assert.equal(await borrowedInReading(), contents.length);

      await rewrite();
      for (const name of ['/x', '/y']) await holder.reads(name, other);
      assert.equal(await borrowedInReading(), 0);

      await rewrite();
      const file = await reader.fs.open('/f');
      await holder.kill();
      assert(contents.equals(await file.readFile()));
      await file.close();
    } finally {
      await holder.kill();
      await Promise.allSettled(starting.map(async (node) => (await node).close()));
      await cluster.close();
    }
  });
});

describe('two copies over RDMA', () => {
  const trial = useTrial();

  it('let a writer go on when its primary is killed, and are two again', async () => {
    const nodes = NAMES.map((name, index) => [name, { address: `${GUEST_HOSTS[index]}:${7011 + index}` }]);
    const config = { transport: 'rdma', replicas: 2, revalidate: '60s', failureTimeout: '60s', startTimeout: '300s' };
    const cluster = await trial.start(NAMES.length, { config, nodes: Object.fromEntries(nodes) });
    const fed = await trial.connect(cluster, 'c');
    await putTree(fed.fs, startingTree('/dir', ['client']));
    const writers = [libraryWriter('client', fed.fs, '/dir')];
    await advance(writers, ROUNDS_LIMIT_MS);
    await cluster.node('c').kill();
    await advance(writers, ROUNDS_LIMIT_MS);
    await writers[0].stop();

    const tree = await treeOf(fed.fs);
    assertWritten(tree, '/dir', writers);
    await passes(() => assertCopies(cluster.nodes.slice(0, 2), tree, 2));
  });
});

describe('fedfs doctor', () => {
  it('finds the device, and knows whether the kernel has passthrough', async () => {
    const { rdma, fuse, passthrough } = JSON.parse((await fedfs(['doctor', '--json'])).stdout);
    const [major, minor] = os.release().split('.').map(Number);
    assert.deepEqual(rdma, { ok: true, detail: 'Active: rxe0 port 1.' });
    assert.deepEqual([fuse.ok, passthrough.ok], [true, major > 6 || (major === 6 && minor >= 9)]);
  });
});

describe('fedfs run --transport rdma', () => {
  it("finds the device's address by itself", async () => {
    const cwd = makeScratch();
    try {
      writeTree(cwd, { 'a/file': '', 'slow.json': JSON.stringify({ failureTimeout: '60s', startTimeout: '300s' }) });
      const options = ['--config', 'slow.json', '--dir', 'a', '--transport', 'rdma'];
      const { stdout, stderr } = await fedfs(['run', ...options, '--', process.execPath, FEDFS, 'status', '--json'], {
        cwd,
      });
      assert.notEqual(stdout, '', stderr);
      const [{ transport, address }] = JSON.parse(stdout).nodes;
      assert.deepEqual([transport, address.split(':')[0]], ['rdma', GUEST_HOSTS[0]]);
    } finally {
      removeScratch(cwd);
    }
  });
});

describe('cluster-configs/soft-roce.sh', () => {
  it('gives an interface a device, once', () => {
    const script = fileURLToPath(new URL('../../../cluster-configs/soft-roce.sh', import.meta.url));
    execFileSync('ip', ['link', 'add', 'spare0', 'up', 'type', 'dummy']);
    for (let run = 0; run < 2; run++)
      assert.match(execFileSync(script, ['spare0'], { encoding: 'utf8' }), /^link rxe-spare0\/1 .* netdev spare0 *\n$/);
    execFileSync('rdma', ['link', 'delete', 'rxe-spare0']);
  });
});
