import assert from 'node:assert/strict';
import fc from 'fast-check';
import { contains, meetingOf } from '#dist/base/files/stripe.js';
import { HANG_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { countersDuring, numbered } from './support.mjs';

const RANKS = ['a', 'b', 'c', 'd', 'e'];
const WRITES = 200;
const WARM_UP = 12;
const BYTES = 16;
const NETWORK = { minDelayMs: 0.2, maxDelayMs: 0.5, slowDelayMs: 2 };

/** Where a rank's writes go. The file's home, a, is a rank too. */
const LAYOUTS = {
  'contiguous chunks': (rank, index) => rank * WRITES + index,
  'strided records': (rank, index) => index * RANKS.length + rank,
  'strided runs of four writes': (rank, index) => 4 * ((index >> 2) * RANKS.length + rank) + (index & 3),
};

class Job {
  expected = Buffer.alloc(RANKS.length * WRITES * BYTES);
  size = 0;

  constructor(sim, layout, files) {
    Object.assign(this, { sim, layout, files });
  }

  static async open(sim, layout) {
    await sim.fs('a').writeFile('/out', '');
    const files = await Promise.all(RANKS.map((name) => sim.fileSystem(name).open('/out', { access: 'read-write' })));
    return new Job(sim, layout, files);
  }

  async put(rank, text, offset) {
    this.size = Math.max(this.size, offset + this.expected.write(text, offset));
    await this.files[rank].write(Buffer.from(text), offset);
  }

  /** @returns how many writes of ranks other than the home's waited for the network. */
  async write(from, to, { pauseMs = 0, ranks = [...RANKS.keys()] } = {}) {
    const { sim } = this;
    let waits = 0;
    const run = async (rank) => {
      for (let index = from; index < to; index++) {
        if (pauseMs > 0) await sim.sleep(pauseMs);
        const startMs = sim.scheduler.nowMs;
        await this.put(rank, `${RANKS[rank]}${index}`.padEnd(BYTES, '.'), BYTES * this.layout(rank, index));
        if (rank > 0 && sim.scheduler.nowMs - startMs >= NETWORK.minDelayMs) waits++;
      }
    };
    await Promise.all(ranks.map(run));
    return waits;
  }

  /** Leaves every remote rank with writes that the home has not seen. */
  async holdBack(options) {
    await this.write(0, WARM_UP + 4, { pauseMs: 5, ...options });
    assert.equal(await this.write(WARM_UP + 4, WARM_UP + 8, options), 0);
    assert.notEqual(this.sim.store('a')['/out'], this.text);
  }

  get text() {
    return this.expected.toString('latin1', 0, this.size);
  }

  close() {
    return Promise.all(this.files.map((file) => file.close()));
  }
}

const withJob = (layout, scenario, options) =>
  simulate(
    Object.fromEntries([...RANKS, 'z'].map((name) => [name, {}])),
    async (sim) => scenario(await Job.open(sim, layout), sim),
    { network: NETWORK, ...options },
  );

for (const [name, layout] of Object.entries(LAYOUTS)) {
  describe(`one file that all ranks write, in ${name}`, () => {
    it('leaves them their tokens, over several leases, so that no write waits', () =>
      withJob(layout, async (job, sim) => {
        const recallsDuring = async (work) => (await countersDuring(sim.service('z'), work)).total.recalls;
        assert.ok((await recallsDuring(() => job.write(0, WARM_UP, { pauseMs: 5 }))) <= 2 * RANKS.length);
        let waits;
        const pauseMs = (4 * LEASE_MS) / WRITES;
        assert.equal(await recallsDuring(async () => (waits = await job.write(WARM_UP, WRITES, { pauseMs }))), 0);
        assert.equal(waits, 0);
        await job.close();
        assert.equal(sim.store('a')['/out'], job.text);
      }));

    it('takes a token from one rank alone when another writes into its part, and the later write stays', () =>
      withJob(layout, async (job, sim) => {
        await job.holdBack();
        const offset = BYTES * layout(2, WARM_UP + 7);
        const { total } = await countersDuring(sim.service('z'), () => job.put(3, 'later', offset));
        assert.equal(total.recalls, 1);
        await job.close();
        assert.equal(sim.store('a')['/out'], job.text);
      }));

    const checks = {
      'shows a rank the writes of all': async ({ files, text }) =>
        assert.equal(Buffer.from(await files[1].read(0, 1 << 20)).toString('latin1'), text),
      'shows an outsider the writes of all': async ({ sim, text }) =>
        assert.equal(await sim.fs('z').readFile('/out', 'latin1'), text),
      'has the size that all have written': async ({ files, size }) =>
        assert.equal((await files[1].stat()).attributes.size, size),
      'puts an append behind the writes of all': async (job) => {
        await job.files[1].write(Buffer.from('end'), 'end');
        await job.close();
        assert.equal(job.sim.store('a')['/out'], `${job.text}end`);
      },
      'stays as short as it is cut': async (job) => {
        await job.files[1].setAttributes({ size: 5 });
        await job.close();
        assert.equal(job.sim.store('a')['/out'], job.text.slice(0, 5));
      },
      'keeps a time that is set': async (job) => {
        await job.files[1].setAttributes({ mtimeNs: 1234n });
        await job.close();
        assert.equal((await job.sim.fileSystem('z').stat('/out')).mtimeNs, 1234n);
      },
    };
    for (const [what, check] of Object.entries(checks)) {
      it(`${what}, while they hold writes back`, () => withJob(layout, (job) => job.holdBack().then(() => check(job))));
    }

    it('gives them their tokens back at the next primary, and loses no write', () =>
      withJob(
        layout,
        async (job, sim) => {
          const ranks = [1, 2, 3, 4];
          await job.holdBack({ ranks });
          sim.crash('a');
          await sim.within(HANG_MS, job.put(3, 'later', BYTES * layout(2, WARM_UP + 7)));
          assert.equal(await sim.fs('z').readFile('/out', 'latin1'), job.text);
          await job.write(WARM_UP + 8, 40, { ranks });
          await Promise.all(ranks.map((rank) => job.files[rank].close()));
          assert.equal(await sim.fs('z').readFile('/out', 'latin1'), job.text);
        },
        { config: { replicas: 2 } },
      ));
  });
}

describe('ranks that write many regions of unequal sizes', () => {
  it('go on writing behind when they have had more stripes than a token holds', () =>
    withJob(undefined, async (job, sim) => {
      let start = 0;
      for (let count = 18; count > 6; start += RANKS.length * count--) {
        job.layout = (rank, index) => start + rank * count + index;
        await sim.sleep(LEASE_MS / 2);
        await job.write(0, count - 1, { pauseMs: 5 });
        const ranks = [1, 2, 3, 4];
        const waits = await Promise.all(ranks.map((rank) => job.write(count - 1, count, { ranks: [rank] })));
        assert.deepEqual(waits, [0, 0, 0, 0], `in the region of ${count} writes`);
      }
      await job.close();
      assert.equal(sim.store('a')['/out'], job.text);
    }));
});

describe('ranks that write faster than slow disks take it', () => {
  const others = {
    'left alone': () => undefined,
    'recalled by a stat': (sim) => sim.fs('z').stat('/out'),
    'recalled by a read': (sim) => sim.fs('z').readFile('/out'),
    'recalled by a chmod': (sim) => sim.fs('z').chmod('/out', 0o600),
  };
  for (const [what, other] of Object.entries(others)) {
    it(`wait their turn for longer than a call may stall, and lose nothing, ${what}`, () =>
      withJob(
        LAYOUTS['strided records'],
        async (job, sim) => {
          const ranks = [1, 2, 3, 4];
          await job.write(0, WARM_UP, { ranks, pauseMs: 5 });
          const startMs = sim.scheduler.nowMs;
          await job.write(WARM_UP, WRITES, { ranks });
          await other(sim);
          await job.close();
          assert.ok(sim.scheduler.nowMs - startMs > HANG_MS);
          assert.equal(sim.store('a')['/out'], job.text);
        },
        { diskDelayMs: 200, config: { replicas: 2 } },
      ));
  }

  const failureTimeoutMs = 1500;
  const nameChanges = {
    'a link': (fs) => fs.link('/out', '/dir/link'),
    'a rename': (fs) => fs.rename('/out', '/dir/out'),
    'a removal': (fs) => fs.unlink('/out'),
  };
  for (const [what, change] of Object.entries(nameChanges)) {
    it(`hold up ${what}, and a listing behind it, for longer than a call may stall`, () =>
      withJob(
        LAYOUTS['strided records'],
        async (job, sim) => {
          const ranks = [1, 2, 3, 4];
          await sim.fs('a').mkdir('/dir');
          await job.write(0, WARM_UP, { ranks, pauseMs: 5 });
          await job.write(WARM_UP, WRITES, { ranks });
          const startMs = sim.scheduler.nowMs;
          await Promise.all([change(sim.fs('z')), sim.sleep(2 * LEASE_MS).then(() => sim.fs('b').readdir('/'))]);
          assert.ok(sim.scheduler.nowMs - startMs > 4 * failureTimeoutMs);
        },
        { diskDelayMs: 400, config: { replicas: 2, failureTimeoutMs } },
      ));
  }
});

describe('a lone writer that jumps about', () => {
  it('sends many writes in one request, and the last to any byte stays', () =>
    withJob(undefined, async (job, sim) => {
      await job.put(1, '-', 0);
      const { b } = await countersDuring(sim.service('z'), async () => {
        for (let index = 0; index < 1000; index++) await job.put(1, `<${index}>`, (index * 7919) % 2003);
        await job.files[1].flush();
      });
      assert.ok(b.requestsSent <= 5, `${b.requestsSent} requests`);
      assert.equal(sim.store('a')['/out'], job.text);
    }));
});

describe('scattered writes to a file with a copy', () => {
  const scatter = async (job) => {
    await job.put(1, '-', 0);
    for (let index = 0; index < 200; index++) await job.put(1, `<${index}>`, (index * 7919) % 503);
  };

  it('reach the secondary in one request, in their order', () =>
    withJob(
      undefined,
      async (job, sim) => {
        const { a } = await countersDuring(sim.service('z'), () => scatter(job).then(() => job.files[1].flush()));
        assert.ok(a.requestsSent <= 5, `${a.requestsSent} requests`);
        const copies = [...RANKS, 'z'].flatMap((name) => sim.store(name)['/out'] ?? []);
        assert.deepEqual(copies, [job.text, job.text]);
      },
      { config: { replicas: 2 } },
    ));

  it("fail with ENOSPC and leave no copy that differs, if the primary's disk fills in the middle of them", () =>
    withJob(
      undefined,
      async (job, sim) => {
        await scatter(job);
        for (let at = 0; at < 4; at++) await job.files[1].write(Buffer.alloc(60_000, 'x'), 1000 + 70_000 * at);
        await assert.rejects(job.files[1].flush(), { code: 'ENOSPC' });
        assert.equal(new Set([...RANKS, 'z'].flatMap((name) => sim.store(name)['/out'] ?? [])).size, 1);
      },
      { config: { replicas: 2 }, capacityBytes: { a: 150_000 } },
    ));
});

describe('stripes', () => {
  const stripe = fc
    .record({ start: fc.nat(20), length: fc.integer({ min: 1, max: 40 }), run: fc.nat(3), gap: fc.nat(4) })
    .map(({ start, length, run, gap }) => ({
      start,
      end: start + length,
      runBytes: run + 1,
      strideBytes: run + 1 + gap,
    }));
  const bytesOf = ({ start, end, runBytes, strideBytes }) =>
    numbered(end - start, (index) => start + index).filter((at) => (at - start) % strideBytes < runBytes);

  it('never pass for apart where they share a byte, or for nested where they are not', () =>
    fc.assert(
      fc.property(stripe, stripe, (one, other) => {
        const common = bytesOf(other).filter((at) => bytesOf(one).includes(at));
        assert.ok(meetingOf(one, other) <= (common[0] ?? Infinity));
        if (contains(one, other)) assert.deepEqual(common, bytesOf(other));
      }),
      { numRuns: 3000 },
    ));
});
