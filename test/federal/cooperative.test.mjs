import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { startNode } from 'fedfs';
import { prepareCluster } from '../support/cluster.mjs';
import { FAILURE_TIMEOUT_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { ReaderNode } from '../support/reader-node.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { countersDuring, numbered } from './support.mjs';

const MiB = 1 << 20;
/** Text in which no two stretches are alike. */
const textOf = (bytes) => Buffer.from(randomBytes(Math.ceil(bytes / 2)).toString('hex')).subarray(0, bytes);
const CONTENTS = textOf(3 * MiB + 12_345);
const SIXTEEN = numbered(16, (index) => `n${index}`);

/** Node a has the file, which has not changed for a while. */
function withFile(readers, scenario, { contents = CONTENTS, ...options } = {}) {
  const trees = { a: { '/f': contents.toString() }, ...Object.fromEntries(readers.map((name) => [name, {}])) };
  return simulate(trees, (sim) => sim.sleep(3000).then(() => scenario(sim)), options);
}

const opened = (sim, name) => sim.fileSystem(name).open('/f', { access: 'read' });

/** As the mount reads: the bytes are looked at only in the turn that they come in. */
async function assertReads(file, expected, stepBytes = MiB) {
  for (let at = 0; at <= expected.length; at += stepBytes) {
    assert.ok(
      expected.subarray(at, at + stepBytes).equals(await file.read(at, stepBytes, 'brief')),
      `the bytes at ${at}`,
    );
  }
}

async function readAll(sim, name, expected = CONTENTS, stepBytes = MiB) {
  const file = await opened(sim, name);
  await assertReads(file, expected, stepBytes);
  await file.close();
}

const counted = (sim, work) => countersDuring(sim.service('a'), work);

async function oneAfterAnother(names, work) {
  for (const name of names) await work(name);
}
const atOnce = (names, work) => Promise.all(names.map(work));

describe('the cooperative cache @slow', () => {
  for (const [when, each] of Object.entries({ 'at once': atOnce, 'one after another': oneAfterAnother })) {
    for (const stepBytes of [16 << 10, MiB]) {
      it(`has the home send a file about once to 16 nodes that read it ${when}, ${stepBytes} bytes a call`, () =>
        withFile(SIXTEEN, async (sim) => {
          const { a, total } = await counted(sim, () =>
            each(SIXTEEN, (name) => readAll(sim, name, CONTENTS, stepBytes)),
          );
          assert.ok(a.bytesRead <= 1.2 * CONTENTS.length, `it sent ${a.bytesRead} bytes`);
          assert.deepEqual([total.bytesBorrowed, total.bytesLent], [15 * CONTENTS.length, 15 * CONTENTS.length]);
          assert.deepEqual([a.referrals, total.borrowsMissed], [15 * 4, 0]);
        }));
    }
  }

  it('asks for the blocks of a stream several at a time', () => {
    const contents = textOf(24 * MiB);
    return withFile(
      ['b'],
      async (sim) => {
        const file = await opened(sim, 'b');
        const counts = [];
        for (let at = 0; at < contents.length; at += MiB) {
          const requests = await requestsDuring(() => file.read(at, MiB, 'brief'));
          counts.push(requests.byMessage['blocks.fetch'] ?? 0);
        }
        await file.close();
        assert.equal(
          counts.reduce((sum, count) => sum + count),
          24,
        );
        assert.ok(counts.filter((count) => count > 0).length <= 8, String(counts));
      },
      { contents, config: { cacheSizeBytes: 256 * MiB } },
    );
  });

  it('shares a file that was written a moment ago', () =>
    withFile(SIXTEEN, async (sim) => {
      await sim.fs('a').appendFile('/f', '!');
      const expected = Buffer.concat([CONTENTS, Buffer.from('!')]);
      const { a } = await counted(sim, async () => {
        await atOnce(SIXTEEN.slice(0, 8), (name) => readAll(sim, name, expected));
        await sim.sleep(2 * LEASE_MS);
        await oneAfterAnother(SIXTEEN.slice(8), (name) => readAll(sim, name, expected));
      });
      assert.ok(a.bytesRead <= 2 * expected.length, `it sent ${a.bytesRead} bytes`);
    }));

  it('shares the blocks of a file that is read in a shuffled order', () =>
    withFile(['b', 'c', 'd', 'e'], async (sim) => {
      const offsets = numbered(192, (index) => ((index * 77) % 192) * 16_384);
      const { a } = await counted(sim, () =>
        oneAfterAnother(['b', 'c', 'd', 'e'], async (name) => {
          const file = await opened(sim, name);
          for (const at of offsets) assert.ok(CONTENTS.subarray(at, at + 16_384).equals(await file.read(at, 16_384)));
        }),
      );
      assert.ok(a.bytesRead <= 1.2 * CONTENTS.length, `it sent ${a.bytesRead} bytes`);
    }));

  it("fetches no more than was asked for of a file's header, or of a file that keeps changing", () =>
    withFile(['b'], async (sim) => {
      const file = await sim.fileSystem('b').open('/f', { access: 'read-write' });
      assert.ok((await counted(sim, () => file.read(0, 512))).a.bytesRead <= 32 << 10);
      const { a } = await counted(sim, async () => {
        for (let round = 0; round < 20; round++) {
          await file.write(Buffer.from('x'), round);
          await file.read(((round * 7) % 20) * 150_000, 65_536);
        }
      });
      assert.ok(a.bytesRead <= MiB + 20 * (128 << 10), `it sent ${a.bytesRead} bytes`);
    }));

  it('keeps no more memory alive for a small block than it counts', () =>
    withFile(
      ['b', 'c'],
      async (sim) => {
        for (const name of ['b', 'c']) {
          const file = await sim.fileSystem(name).open('/f', { access: 'read-write' });
          assert.equal((await file.read(0, MiB)).buffer.byteLength, 100);
        }
      },
      { contents: textOf(100) },
    ));

  it("lets clients borrow, and sends nobody to a client's cache", () =>
    withFile(
      ['b'],
      async (sim) => {
        const { a, b } = await counted(sim, () => oneAfterAnother(['k', 'b', 'l'], (name) => readAll(sim, name)));
        assert.deepEqual([a.bytesRead, b.bytesLent, b.borrowsMissed], [2 * CONTENTS.length, CONTENTS.length, 0]);
      },
      { clients: ['k', 'l'] },
    ));

  for (const writer of ['a', 'b', 'c', 'e']) {
    it(`gives nobody old bytes once ${writer} has written, and shares the new ones`, () =>
      withFile(['b', 'c', 'd', 'e'], async (sim) => {
        const expected = Buffer.from(CONTENTS);
        const readers = await atOnce(['b', 'c', 'd'], (name) => opened(sim, name));
        const file = await sim.fileSystem(writer).open('/f', { access: 'write' });
        for (const [round, pauseMs] of [0, 0, 100, 3 * LEASE_MS].entries()) {
          await oneAfterAnother(readers.slice(0, 2), (reader) => assertReads(reader, expected));
          for (const at of [round, MiB - 2, 3 * MiB]) {
            expected.write(`<${round}>`, at);
            await file.write(Buffer.from(`<${round}>`), at);
          }
          await sim.sleep(pauseMs);
          const { total } = await counted(sim, () =>
            oneAfterAnother(readers.toReversed(), (reader) => assertReads(reader, expected)),
          );
          assert.ok(total.bytesBorrowed >= expected.length);
        }
      }));
  }

  it('keeps no block that arrives after the write which outdated it', () =>
    withFile(['b', 'c'], async (sim) => {
      await readAll(sim, 'b');
      await sim.sleep(2 * LEASE_MS);
      const [writer, reader] = [await sim.fileSystem('a').open('/f', { access: 'write' }), await opened(sim, 'c')];
      sim.network.block('b', 'c');
      let hasArrived = false;
      const early = Promise.resolve(reader.read(0, MiB)).finally(() => (hasArrived = true));
      await sim.sleep(100);
      await writer.write(Buffer.from('new'), 0);
      assert.equal(hasArrived, false);
      sim.network.heal();
      assert.ok(CONTENTS.subarray(0, MiB).equals(await early));
      await assertReads(reader, Buffer.concat([Buffer.from('new'), CONTENTS.subarray(3)]));
    }));

  it("shows another program's change within a lease, whoever holds the old blocks", () =>
    withFile(['b', 'c'], async (sim) => {
      await readAll(sim, 'b');
      const expected = textOf(CONTENTS.length);
      const outside = await sim.member('a').store.open('/f', 'write');
      await outside.write(expected, 0);
      await outside.close();
      await sim.sleep(LEASE_MS);
      await oneAfterAnother(['c', 'b'], (name) => readAll(sim, name, expected));
    }));

  it('falls back to the home for evicted blocks, and leaves alone what a reader was given', () =>
    withFile(
      ['b', 'c'],
      async (sim) => {
        const kept = await (await opened(sim, 'b')).read(0, MiB);
        await readAll(sim, 'b');
        await sim.fs('a').writeFile('/other', Buffer.alloc(5 * MiB, '-'));
        const other = await sim.fileSystem('b').open('/other', { access: 'read' });
        for (const index of [4, 0, 3, 1, 2]) await other.read(index * MiB, MiB, 'brief');
        const { a, c } = await counted(sim, () => readAll(sim, 'c'));
        assert.ok(c.borrowsMissed > 0 && a.bytesRead >= 3 * MiB);
        assert.ok(CONTENTS.subarray(0, MiB).equals(kept));
      },
      { config: { cacheSizeBytes: 4.5 * MiB } },
    ));

  it("makes one cache of the nodes' memories, for a file that fits into none", () => {
    const [contents, readers] = [textOf(12 * MiB), ['b', 'c', 'd', 'e']];
    return withFile(
      readers,
      async (sim) => {
        const { a } = await counted(sim, () => oneAfterAnother(readers, (name) => readAll(sim, name, contents)));
        assert.ok(a.bytesRead <= 2 * contents.length, `it sent ${a.bytesRead} bytes`);
      },
      { contents, config: { cacheSizeBytes: 9 * MiB } },
    );
  });

  const deaths = {
    crashes: (sim) => sim.crash('b'),
    'falls silent': (sim) => sim.process('b').freeze(60_000),
    'is cut off from them alone': (sim) => sim.network.partition(['b'], ['c', 'd', 'e']),
  };
  for (const [what, strike] of Object.entries(deaths)) {
    it(`keeps readers waiting only briefly when the only holder ${what}`, () =>
      withFile(['b', 'c', 'd', 'e'], async (sim) => {
        await readAll(sim, 'b');
        const readers = await atOnce(['c', 'd', 'e'], (name) => opened(sim, name));
        strike(sim);
        const reading = atOnce(readers, (reader) => assertReads(reader, CONTENTS));
        await sim.within(FAILURE_TIMEOUT_MS / 4, reading);
      }));
  }
});

describe('the cooperative cache, between real processes @slow', () => {
  it('is shared, stays right under writes and eviction, and outlives a stopped and a killed holder', async function () {
    this.timeout(300_000);
    const contents = randomBytes(6 * MiB + 1);
    const others = Object.fromEntries(numbered(3, (index) => [`/other${index}`, Buffer.alloc(6 * MiB, index)]));
    const trees = { a: { '/f': contents, ...others }, b: {}, c: {}, d: {}, e: {} };
    const cluster = await prepareCluster(trees, { config: { cacheSize: '16MiB', failureTimeout: '20s' } });
    const holders = ['b', 'c'].map((name) => new ReaderNode(cluster, name));
    const starting = ['d', 'e'].map((name) => startNode({ config: cluster.configFile, name, inline: true }));
    try {
      const [d, e] = await Promise.all([...starting, cluster.node('a').start()]);
      const [b, c] = holders;
      const sentDuring = async (work) => (await countersDuring(d, work)).a.bytesRead / contents.length;
      const check = async ({ fs }) => assert.ok(contents.equals(await fs.readFile('/f')));
      const change = async (text) => {
        const file = await e.fs.open('/f', 'r+');
        for (const at of [0, 3 * MiB - 1]) await file.write(Buffer.from(text), 0, contents.write(text, at), at);
        await file.close();
        // Blocks that are read within a clock tick of a change are shared only for a lease.
        await sleep(50);
      };

      assert.ok(
        (await sentDuring(() => Promise.all([b.reads('/f', contents), c.reads('/f', contents), check(d), check(e)]))) <=
          2,
      );
      await change('first');
      assert.ok((await sentDuring(() => b.reads('/f', contents).then(() => atOnce([d, e], check)))) <= 2);

      await change('second');
      await b.reads('/f', contents);
      for (const name of Object.keys(others)) await b.reads(name, others[name]);
      assert.ok((await sentDuring(() => c.reads('/f', contents))) > 0.5);
      await check(d);

      await change('third');
      await b.reads('/f', contents);
      const file = await d.fs.open('/f');
      b.child.kill('SIGSTOP');
      const { buffer } = await file.read(Buffer.alloc(contents.length), 0, contents.length, 0);
      b.child.kill('SIGCONT');
      assert.ok(contents.equals(buffer));
      await file.close();

      await change('fourth');
      await c.reads('/f', contents);
      const open = await e.fs.open('/f');
      await c.kill();
      assert.ok(contents.equals(await open.readFile()));
      await open.close();
    } finally {
      await Promise.allSettled(starting.map(async (node) => (await node).close()));
      await Promise.all(holders.map((holder) => holder.kill()));
      await cluster.close();
    }
  });
});
