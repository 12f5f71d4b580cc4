import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { IDLE_MS, MAX_NODE_LINKS } from '#dist/net/rpc/links.js';
import { Unreachable } from '#dist/net/rpc/unreachable.js';
import { Network } from '../../sim/network.mjs';
import { Scheduler } from '../../sim/scheduler.mjs';
import { apply, echo, page, SECRET, transfer, upkeep } from './messages.mjs';

const TIMEOUT_MS = 2000;
const AT_ONCE_MS = 100;
const [A, B] = [1, 2];
const never = () => new Promise(() => undefined);
const range = (count) => Array.from({ length: count }, (_, index) => index);

/** Runs `scenario` with nodes a and b started, once for each seed. Each `rpc` also has its `process`, `gone` and `logs`. */
async function simulate(scenario, { seeds = 5, names = ['a', 'b'] } = {}) {
  for (const seed of range(seeds)) {
    const scheduler = new Scheduler(seed);
    const network = new Network(scheduler);
    const nodes = names.map((name, index) => ({ id: index + 1, name, address: { host: name, port: 1 } }));
    const start = async (name) => {
      const process = scheduler.spawn(name);
      const transport = network.transportFor(process);
      const node = nodes.find((candidate) => candidate.name === name);
      const [gone, logs] = [[], []];
      const rpc = createRpc({
        ...{ federation: 'test', secret: SECRET, nodes, transport, failureTimeoutMs: TIMEOUT_MS },
        ...{ clock: process.clock, random: process.random, log: (level) => logs.push(level) },
        ...(node && { self: node.id, listener: await transport.listen(node.address) }),
      });
      rpc.onPeerGone((peer) => gone.push(peer));
      rpc.handle(upkeep, (request) => request);
      return Object.assign(rpc, { process, gone, logs });
    };
    const sleep = (delayMs) => scheduler.sleep(delayMs);
    const timed = async (work) => {
      const startMs = scheduler.nowMs;
      await work;
      return scheduler.nowMs - startMs;
    };
    const world = { network, random: scheduler.random, start, sleep, timed };
    await scheduler
      .run(async () => scenario({ ...world, a: await start('a'), b: await start('b') }))
      .catch((error) => Promise.reject(new Error(`With seed ${seed}: ${error.message}`, { cause: error })));
  }
}

const touch = (rpc, peer) => rpc.call(peer, upkeep, { value: 0 });

describe('a call', () => {
  it('reaches a node, and a client over the connection that the client made', () =>
    simulate(async ({ a, start }) => {
      const client = await start('x');
      client.handle(echo, ({ value }, { from }) => ({ value: value + from }));
      a.handle(echo, (request, { from }) => a.call(from, echo, request));
      assert.deepEqual(await client.call(A, echo, { value: 41 }), { value: 42 });
      await touch(client, A);
      assert.deepEqual([client.self, client.requestsSent, client.transportTo(A)], [0, 1, 'tcp']);
    }));

  it('to the process itself copies nothing and sends nothing', () =>
    simulate(async ({ a, network }) => {
      const request = { value: 1 };
      a.handle(echo, (given) => given);
      assert.equal(await a.call(A, echo, request), request);
      assert.deepEqual([a.requestsSent, network.messagesSent], [0, 0]);
    }));

  it("fails with the handler's code and detail, as a plain FsError", () =>
    simulate(async ({ a, b }) => {
      b.handle(echo, () => Promise.reject(new FsError('ENOSPC', 'b is füll')));
      b.handle(apply, () => b.call(77, echo, { value: 0 }));
      await assert.rejects(a.call(B, echo, { value: 0 }), { code: 'ENOSPC', detail: 'b is füll' });
      await assert.rejects(a.call(B, apply, { value: 0 }), (error) => error.constructor === FsError);
    }));

  for (const [target, id] of Object.entries({ itself: B, another: A })) {
    it(`to ${target} fails with ESTALE before there is a handler, and with EIO for a bug in it`, () =>
      simulate(async ({ a, b }) => {
        const server = id === A ? a : b;
        await assert.rejects(b.call(id, echo, { value: 0 }), { code: 'ESTALE' });
        server.handle(echo, () => null.value);
        await assert.rejects(b.call(id, echo, { value: 0 }), { code: 'EIO' });
        assert.deepEqual(server.logs, ['error']);
      }));

    it(`to ${target} fails after four timeouts without progress, and not while there is some`, () =>
      simulate(async ({ a, b, sleep, timed }) => {
        (id === A ? a : b).handle(echo, async ({ value }, { progress }) => {
          for (let left = value; left > 0; left--) await sleep(3 * TIMEOUT_MS).then(progress);
          return never();
        });
        let signs = 0;
        const call = b.call(id, echo, { value: 3 }, () => signs++);
        const timeouts = (await timed(assert.rejects(call, { code: 'EIO', reason: 'stalled' }))) / TIMEOUT_MS;
        assert(timeouts >= 13 && timeouts < 13.3, `${timeouts}`);
        assert.deepEqual([signs, b.gone], [3, []]);
      }));

    it(`to ${target} has what it gives out taken back, if its caller has given up and gone on`, () =>
      simulate(async ({ a, b, sleep }) => {
        const undone = [];
        const reply = ({ value }) => sleep(value * TIMEOUT_MS).then(() => ({ value }));
        (id === A ? a : b).handle(echo, reply, ({ value }, from) => undone.push([value, from]));
        await assert.rejects(b.call(id, echo, { value: 6 }), { code: 'EIO', reason: 'stalled' });
        await b.call(id, echo, { value: 1 });
        await sleep(2 * TIMEOUT_MS);
        assert.deepEqual(undone, [[6, B]]);
      }));
  }

  it('that is too large or out of range fails alone', () =>
    simulate(async ({ a, b }) => {
      b.handle(page, ({ size }) => ({ bytes: Buffer.alloc(size) }));
      await assert.rejects(a.call(B, page, { size: 3 << 20 }), { code: 'EMSGSIZE' });
      await assert.rejects(a.call(B, transfer, { data: Buffer.alloc(2 << 20) }), { code: 'EMSGSIZE' });
      await assert.rejects(a.call(B, page, { size: -1 }), { code: 'EOVERFLOW' });
      assert.equal((await a.call(B, page, { size: 1 << 20 })).bytes.length, 1 << 20);
      assert.deepEqual(a.gone, []);
    }));

  it('fails at once if the node refuses, naming it', () =>
    simulate(async ({ a, b, timed }) => {
      b.process.crash();
      const isRefusal = (error) => error instanceof Unreachable && error.peer === B && /node b/.test(error.detail);
      assert((await timed(assert.rejects(touch(a, B), isRefusal))) < AT_ONCE_MS);
    }));

  it('waits out failureTimeout for silence, and the peer then finds out that it was given up', () =>
    simulate(async ({ a, b, sleep, timed }) => {
      a.handle(echo, never);
      const pending = assert.rejects(b.call(A, echo, { value: 0 }), { reason: 'interrupted' });
      await touch(a, B);
      b.process.freeze(2 * TIMEOUT_MS);
      const waitedMs = await timed(assert.rejects(touch(a, B), { reason: 'silent' }));
      assert(waitedMs >= TIMEOUT_MS && waitedMs < 1.15 * TIMEOUT_MS, `${waitedMs}`);
      await pending;
      await sleep(AT_ONCE_MS);
      assert.deepEqual([a.gone, b.gone], [[B], [A]]);
      await Promise.all([touch(a, B), touch(b, A)]);
    }));

  it('does not fail because its own process was frozen', () =>
    simulate(async ({ a, b, sleep }) => {
      b.handle(echo, (request) => sleep(10 * TIMEOUT_MS).then(() => request));
      const call = a.call(B, echo, { value: 7 });
      await sleep(AT_ONCE_MS);
      a.process.freeze(9 * TIMEOUT_MS);
      assert.deepEqual(await call, { value: 7 });
    }));

  it("is not sent again to a node's successor", () =>
    simulate(async ({ a, b, start, sleep }) => {
      b.handle(apply, never);
      const call = assert.rejects(a.call(B, apply, { value: 0 }), Unreachable);
      await sleep(AT_ONCE_MS);
      b.process.crash();
      (await start('b')).handle(apply, (request) => request);
      await call;
    }));
});

describe('the end of a peer', () => {
  it('is reported within a second of a crash, for a node and for a client', () =>
    simulate(async ({ a, b, start, sleep }) => {
      const client = await start('x');
      a.handle(echo, (_, { from }) => ({ value: from }));
      const { value: clientId } = await client.call(A, echo, { value: 0 });
      a.retain(B);
      await sleep(5 * TIMEOUT_MS);
      assert.deepEqual(a.gone, []);
      b.process.crash();
      client.process.crash();
      await sleep(1000);
      assert.deepEqual(a.gone, [B, clientId]);
      await assert.rejects(touch(a, clientId), Unreachable);
    }));

  it('is reported again after the last handler that ran for a client', () =>
    simulate(async ({ a, start, sleep }) => {
      const client = await start('x');
      a.handle(echo, (request) => sleep(500).then(() => request));
      const call = assert.rejects(client.call(A, echo, { value: 0 }), Unreachable);
      await sleep(AT_ONCE_MS);
      await Promise.all([client.close(), call, sleep(AT_ONCE_MS)]);
      assert.equal(a.gone.length, 1);
      await sleep(500);
      assert.deepEqual(a.gone, [a.gone[0], a.gone[0]]);
    }));

  it('is noticed in time for an unused client that falls silent', () =>
    simulate(async ({ a, network, start, sleep }) => {
      await touch(await start('x'), A);
      await sleep(3 * IDLE_MS);
      assert.deepEqual(a.gone, []);
      network.partition(['a'], ['x']);
      await sleep(1.5 * IDLE_MS);
      assert.equal(a.gone.length, 1);
    }));

  it("comes before its successor's first request", () =>
    simulate(async ({ a, b, start }) => {
      a.handle(echo, () => ({ value: a.gone.length }));
      assert.deepEqual(await b.call(A, echo, { value: 0 }), { value: 0 });
      b.process.crash();
      assert.deepEqual(await (await start('b')).call(A, echo, { value: 0 }), { value: 1 });
    }));
});

describe('connections', () => {
  it('are one for each pair, even if both dial at once', () =>
    simulate(
      async ({ a, b, network, sleep }) => {
        await Promise.all([touch(a, B), touch(b, A)]);
        await sleep(AT_ONCE_MS);
        assert.deepEqual([network.connections.size, a.gone, b.gone], [2, [], []]);
      },
      { seeds: 100 },
    ));

  it('close when idle, with every timer, and a restart meanwhile costs no call', () =>
    simulate(async ({ a, b, network, sleep, start }) => {
      await touch(a, B);
      await sleep(1.3 * IDLE_MS);
      assert.deepEqual([network.connections.size, a.process.pendingTimers, b.process.pendingTimers], [0, 0, 0]);
      assert.deepEqual([a.gone, b.gone], [[], []]);
      b.process.crash();
      await start('b');
      await touch(a, B);
      assert.deepEqual(a.gone, [B]);
    }));

  it('lose no call that crosses an idle close', () =>
    simulate(async ({ a, b, network, sleep }) => {
      await touch(a, B);
      await sleep(IDLE_MS);
      while (network.connections.size === 2) await sleep(0.2);
      await Promise.all([touch(a, B), touch(b, A)]);
      assert.deepEqual([a.gone, b.gone], [[], []]);
    }));

  it('are capped', () => {
    const others = range(MAX_NODE_LINKS + 20).map((index) => `n${index}`);
    const scenario = async ({ a, network, start, sleep }) => {
      for (const name of others) await touch(a, (await start(name)).self);
      await sleep(IDLE_MS / 5);
      assert.deepEqual([network.connections.size, a.gone], [2 * MAX_NODE_LINKS, []]);
    };
    return simulate(scenario, { seeds: 1, names: ['a', 'b', ...others] });
  });
});

describe('load @slow', () => {
  it('has at most 16 payloads of one message in flight', () =>
    simulate(async ({ a, b, sleep }) => {
      let [running, most] = [0, 0];
      b.handle(transfer, async (request) => {
        most = Math.max(most, ++running);
        await sleep(20);
        running--;
        return request;
      });
      const replies = await Promise.all(range(200).map((byte) => a.call(B, transfer, { data: Buffer.of(byte) })));
      assert.deepEqual([most, replies.map(({ data }) => data[0])], [16, range(200)]);
    }));

  it('keeps a queued call alive while those before it advance', () =>
    simulate(async ({ a, b, sleep, timed }) => {
      b.handle(transfer, (request) => sleep(80).then(() => request));
      const calls = range(2000).map(() => a.call(B, transfer, { data: Buffer.of(1) }));
      assert((await timed(Promise.all(calls))) > 4 * TIMEOUT_MS);
    }));

  it('does not deadlock when calls nest to and fro beyond the window', () =>
    simulate(
      async ({ a, b }) => {
        for (const rpc of [a, b]) {
          rpc.handle(echo, ({ value }, { from }) =>
            value === 0 ? { value } : rpc.call(from, echo, { value: value - 1 }),
          );
        }
        await Promise.all(range(3000).flatMap(() => [a.call(B, echo, { value: 3 }), b.call(A, echo, { value: 3 })]));
      },
      { seeds: 1 },
    ));

  it('stops making replies that the peer does not take, in both directions at once', () =>
    simulate(
      async ({ a, b, network }) => {
        const bytes = Buffer.alloc(1 << 20);
        let mostBytes = 0;
        for (const rpc of [a, b]) {
          rpc.handle(page, () => {
            mostBytes = Math.max(mostBytes, ...[...network.connections].map((end) => end.backlogBytes));
            return { bytes };
          });
        }
        const fetch = (rpc, peer) => rpc.call(peer, page, { size: 0 }).then((reply) => reply.bytes.length);
        const sizes = await Promise.all(range(80).flatMap(() => [fetch(a, B), fetch(b, A)]));
        assert(sizes.every((size) => size === bytes.length));
        assert(mostBytes > 16 << 20 && mostBytes < 34 << 20, `${mostBytes}`);
      },
      { seeds: 1 },
    ));

  /** Makes calls among a, b and a client while `fault` strikes. @returns the values whose calls failed. */
  async function churn({ a, b, start, random, sleep }, fault) {
    const client = await start('x');
    const applied = new Map();
    for (const rpc of [a, b, client]) {
      rpc.handle(apply, async ({ value }) => {
        applied.set(value, (applied.get(value) ?? 0) + 1);
        if (value % 3 === 0) await sleep(random.between(0, 5));
        return { value: value + 1 };
      });
    }
    a.handle(echo, (request, { from }) => a.call(from, apply, request));
    const routes = [
      [a, B, apply],
      [b, A, apply],
      [client, B, apply],
      [client, A, echo],
    ];
    const failed = [];
    const calls = [];
    for (const value of range(150)) {
      const [rpc, peer, message] = random.pick(routes);
      const check = (reply) => assert.deepEqual([reply.value, applied.has(value)], [value + 1, true]);
      // The nested call of a `safe` request may run again, as a new call.
      calls.push(
        rpc.call(peer, message, { value: message === echo ? value + 1000 : value }).then(
          (reply) => message === echo || check(reply),
          () => failed.push(value),
        ),
      );
      if (random.fraction() < 0.15) await fault(random.pick([a, b, client]).process);
      await sleep(random.between(0, 1.5));
    }
    await Promise.all(calls);
    for (const [value, count] of applied) assert(value >= 1000 || count === 1, `${value} was applied ${count} times`);
    return { failed, gone: [...a.gone, ...b.gone, ...client.gone] };
  }

  it('applies each call exactly once, however often connections are cut', () =>
    simulate(
      async (world) =>
        assert.deepEqual(await churn(world, (process) => world.network.cut(process)), { failed: [], gone: [] }),
      { seeds: 100 },
    ));

  it('applies each call at most once through cuts, freezes and partitions', async () => {
    let failures = 0;
    const scenario = async (world) => {
      const { network, random, sleep } = world;
      const longMs = () => random.between(0, 1.5 * TIMEOUT_MS);
      const faults = [
        (process) => network.cut(process),
        (process) => process.freeze(longMs()),
        (process) => {
          network.block(process, random.pick(['a', 'b', 'x']));
          void sleep(longMs()).then(() => network.heal());
        },
        () => sleep(longMs()),
      ];
      failures += (await churn(world, (process) => random.pick(faults)(process))).failed.length;
    };
    await simulate(scenario, { seeds: 100 });
    assert(failures > 0);
  });
});
