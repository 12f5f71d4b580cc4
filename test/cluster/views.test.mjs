import assert from 'node:assert/strict';
import { FsError, SetupError } from '#dist/base/errors.js';
import { Acceptor } from '#dist/cluster/paxos.js';
import { AT_ONCE_MS, FAILURE_TIMEOUT_MS, simulate } from './federation.mjs';

const OTHER_SECRET = Buffer.from('another secret altogether');

async function timed({ scheduler }, work) {
  const startMs = scheduler.nowMs;
  await work;
  return scheduler.nowMs - startMs;
}

function rejectsInOneSentence(work, pattern) {
  return assert.rejects(work, (error) => {
    assert(error instanceof SetupError);
    assert.match(error.message, /^[A-Z][^\n]*;[^\n]*\.$/);
    assert.match(error.message, pattern);
    return true;
  });
}

/** What a caller does when its request keeps failing. */
async function recoverUntilNewer(membership, suspect) {
  const { epoch } = membership.view;
  while (membership.view.epoch === epoch) await membership.recover(epoch, suspect);
}

describe('starting', () => {
  it('makes a first view of one node', () =>
    simulate('a', async (fed) => {
      const { view } = await fed.start('a');
      assert.deepEqual([view.isFirst, view.up, view.lost, view.managerOf('/x')], [true, [1], [], 1]);
    }));

  for (const last of 'ace') {
    it(`is ready as soon as the last node, ${last}, listens`, () =>
      simulate('abcde', async (fed) => {
        const early = fed.names.filter((name) => name !== last).map((name) => fed.start(name));
        await fed.scheduler.sleep(7000);
        assert.equal(fed.membership(last === 'a' ? 'b' : 'a'), undefined);
        assert((await timed(fed, Promise.all([...early, fed.start(last)]))) < 60);
        await fed.agree(fed.names, [], 0);
        assert(fed.membership('b').view.isFirst);
      }));
  }

  it('names the nodes that never came', () =>
    simulate('abcdefghij', async (fed) => {
      const starts = [...'abcdefgi'].map((name) => fed.start(name, { startTimeoutMs: 3000 }));
      await Promise.all(
        starts.map((start) => rejectsInOneSentence(start, /nodes h \(h:7000\), j \(j:7000\) within 3 s/)),
      );
    }));

  it('stops waiting when its signal aborts', () =>
    simulate('ab', async (fed) => {
      const controller = new AbortController();
      fed.scheduler.after(500, () => controller.abort());
      await assert.rejects(fed.start('a', { signal: controller.signal }), SetupError);
      assert.equal(fed.processes.get('a').pendingTimers, 0);
    }));

  const misfits = {
    secret: [() => ({ secret: OTHER_SECRET }), /different secret/],
    name: [() => ({ federation: 'other' }), /federation "test", not "other"/],
    'node list': [
      (nodes) => ({ nodes: [...nodes, { id: 4, name: 'd', address: { host: 'd', port: 1 } }] }),
      /list of nodes/,
    ],
  };
  for (const [what, [overrides, pattern]] of Object.entries(misfits)) {
    it(`turns away a node with another ${what}, and goes on waiting for the right one`, () =>
      simulate('abc', async (fed) => {
        const waiting = [fed.start('a'), fed.start('b')];
        await fed.scheduler.sleep(fed.random.between(100, 500));
        assert((await timed(fed, rejectsInOneSentence(fed.start('c', overrides(fed.nodes)), pattern))) < AT_ONCE_MS);
        await fed.scheduler.sleep(5000);
        await Promise.all([...waiting, fed.start('c')]);
      }));
  }

  for (const what of ['secret', 'name']) {
    it(`turns away a client with another ${what}`, () =>
      simulate('abc', async (fed) => {
        const [overrides, pattern] = misfits[what];
        await fed.startAll();
        assert((await timed(fed, rejectsInOneSentence(fed.connect('x', overrides()), pattern))) < AT_ONCE_MS);
      }));
  }

  it('turns away a second process under the name of a live node', () =>
    simulate('abc', async (fed) => {
      const [{ view }] = await fed.startAll();
      const twin = fed.start('b', { processName: 'twin', listenAt: { host: 'twin', port: 7000 } });
      await rejectsInOneSentence(twin, /another live process named b/);
      await fed.scheduler.sleep(3 * FAILURE_TIMEOUT_MS);
      for (const name of fed.names) assert.equal(fed.membership(name).view.epoch, view.epoch);
    }));

  it('rejoins although a stranger has the address of a lost node', () =>
    simulate('abcde', async (fed) => {
      await fed.startAll();
      fed.crash('d', 'e');
      await fed.agree([...'abc'], ['d', 'e'], FAILURE_TIMEOUT_MS);
      const stranger = { id: 5, name: 'e', address: { host: 'e', port: 7000 } };
      await fed.start('e', { secret: OTHER_SECRET, nodes: [stranger] });
      await fed.start('d');
      await fed.agree([...'abcd'], ['e'], AT_ONCE_MS);
    }));

  it('tells a client at once that no node answers', () =>
    simulate('ab', async (fed) => {
      const joining = rejectsInOneSentence(fed.connect('x'), /nodes a \(a:7000\), b \(b:7000\); start the federation/);
      assert((await timed(fed, joining)) < AT_ONCE_MS);
    }));

  it('says what the network said of a node that cannot be reached', () =>
    simulate('ab', async (fed) => {
      const transport = { connect: () => Promise.reject(new FsError('EHOSTUNREACH', 'no such host')) };
      const startTimeoutMs = 2 * FAILURE_TIMEOUT_MS;
      await rejectsInOneSentence(fed.start('a', { transport, startTimeoutMs }), /node b .*no such host/);
    }));

  it('tells a client which node a starting federation waits for', () =>
    simulate('ab', async (fed) => {
      void fed.start('a');
      await rejectsInOneSentence(fed.connect('x'), /still starting and waits for node b/);
    }));
});

describe('views', () => {
  for (const ending of ['crash', 'stop']) {
    it(`lose a node at once after a ${ending}, and take it back when it restarts`, () =>
      simulate('abcde', async (fed) => {
        await fed.startAll();
        await fed.connect('x', { preferred: 3 });
        await fed[ending]('c');
        await fed.agree([...'abdex'], ['c'], AT_ONCE_MS);
        assert.equal(fed.warnings.length > 0, ending === 'crash');
        await fed.start('c');
        await fed.agree([...'abcdex'], [], AT_ONCE_MS);
        assert.equal(fed.membership('c').view.isFirst, false);
      }));
  }

  it('change epoch when a node restarts before anyone misses it', () =>
    simulate('abc', async (fed) => {
      const [{ view }] = await fed.startAll();
      fed.crash('a');
      assert((await fed.start('a')).view.epoch > view.epoch);
      await fed.agree(fed.names, [], FAILURE_TIMEOUT_MS);
    }));

  it('lose a silent node only after failureTimeout, and it rejoins by itself', () =>
    simulate('abc', async (fed) => {
      await fed.startAll();
      const lostInOwnViews = [];
      fed.membership('c').onView((view) => lostInOwnViews.push(view.lost));
      fed.processes.get('c').freeze(3 * FAILURE_TIMEOUT_MS);
      assert((await fed.agree([...'ab'], ['c'], 1.4 * FAILURE_TIMEOUT_MS)) > 0.7 * FAILURE_TIMEOUT_MS);
      await fed.agree(fed.names, [], 3 * FAILURE_TIMEOUT_MS);
      assert.deepEqual(lostInOwnViews, [[3], []]);
    }));

  it('stay as they are when every process is frozen at once', () =>
    simulate('abc', async (fed) => {
      const [{ view }] = await fed.startAll();
      for (const process of fed.processes.values()) process.freeze(10 * FAILURE_TIMEOUT_MS);
      await fed.scheduler.sleep(15 * FAILURE_TIMEOUT_MS);
      for (const name of fed.names) assert.equal(fed.membership(name).view.epoch, view.epoch);
    }));

  it('go on with the majority, while the minority and its clients fail promptly', () =>
    simulate('abcde', async (fed) => {
      await fed.startAll();
      await fed.connect('x');
      fed.network.partition([...'abx'], [...'cde']);
      await fed.agree([...'cde'], ['a', 'b'], 1.5 * FAILURE_TIMEOUT_MS);
      await fed.scheduler.sleep(FAILURE_TIMEOUT_MS);
      for (const name of 'abx') {
        const failing = assert.rejects(recoverUntilNewer(fed.membership(name)), { code: 'EIO', detail: /c, d, e/ });
        assert((await timed(fed, failing)) < FAILURE_TIMEOUT_MS / 4);
      }
      fed.network.heal();
      await fed.agree([...'abcdex'], [], 2 * FAILURE_TIMEOUT_MS);
    }));

  it('need both of two nodes, and resume when the other restarts', () =>
    simulate('ab', async (fed) => {
      const [a] = await fed.startAll();
      const client = await fed.connect('x');
      const { epoch } = a.view;
      fed.crash('b');
      for (const membership of [a, client]) {
        const failing = assert.rejects(recoverUntilNewer(membership, 2), { code: 'EIO', detail: /without node b/ });
        assert((await timed(fed, failing)) < AT_ONCE_MS);
      }
      await fed.scheduler.sleep(fed.random.between(0, 3000));
      await fed.start('b');
      await fed.agree([...'abx'], [], AT_ONCE_MS);
      assert(a.view.epoch > epoch && !a.view.isFirst);
    }));

  it('give a restarted process no vote', () =>
    simulate('abc', async (fed) => {
      const [a] = await fed.startAll();
      const { epoch } = a.view;
      fed.network.partition(['c'], [...'ab']);
      fed.crash('b');
      await rejectsInOneSentence(fed.start('b', { startTimeoutMs: 3 * FAILURE_TIMEOUT_MS }), /node c /);
      assert.equal(a.view.epoch, epoch);
    }));

  for (const [clock, wallOffsetMs] of [
    ['runs on', 0],
    ['was set back', -3_600_000],
  ]) {
    it(`grow in epoch for a client that outlives all nodes, when the wall clock ${clock}`, () =>
      simulate('abc', async (fed) => {
        await fed.startAll();
        const client = await fed.connect('x');
        const { epoch } = client.view;
        fed.crash(...fed.names);
        await assert.rejects(recoverUntilNewer(client, 1), { code: 'EIO' });
        await fed.scheduler.sleep(500);
        await Promise.all(fed.names.map((name) => fed.start(name, { wallOffsetMs })));
        await fed.agree([...'abcx'], [], FAILURE_TIMEOUT_MS);
        assert(client.view.epoch > epoch);
      }));
  }

  it('can be reached by one that missed them, and an unknown epoch fails', () =>
    simulate('abc', async (fed) => {
      const [a] = await fed.startAll();
      const client = await fed.connect('x');
      fed.network.partition(['x'], ['a']);
      fed.crash('c');
      await fed.agree([...'ab'], ['c'], AT_ONCE_MS);
      await client.reach(a.view.epoch);
      assert.deepEqual(client.view.lost, [3]);
      await assert.rejects(a.reach(a.view.epoch + 1), { code: 'EIO' });
    }));

  it('cost a node a bounded number of connections, and no counted request', () => {
    const names = Array.from({ length: 40 }, (_, index) => `n${index + 10}`);
    const scenario = async (fed) => {
      await fed.startAll();
      await fed.scheduler.sleep(80_000);
      // Each end counts: two neighbours on each side for heartbeats, and a tree for the leases.
      const { size } = fed.network.connections;
      assert(size >= 4 * names.length && size < 6 * names.length, `${size} connections`);
      for (const { rpc } of fed.processes.values()) assert.equal(rpc.requestsSent, 0);
      fed.crash('n30');
      await fed.agree(
        names.filter((name) => name !== 'n30'),
        ['n30'],
        AT_ONCE_MS,
      );
    };
    return simulate(names, scenario, { seeds: 1 });
  });

  it('leave no timer or connection once closed, and fail those who wait', () =>
    simulate('abc', async (fed) => {
      const [a] = await fed.startAll();
      await fed.connect('x');
      const waiting = assert.rejects(a.reach(a.view.epoch + 9), { code: 'EIO' });
      for (const name of 'abxc') await fed.stop(name);
      await waiting;
      await fed.scheduler.sleep(50);
      for (const process of fed.processes.values()) assert.equal(process.pendingTimers, 0, process.name);
      assert.equal(fed.network.connections.size, 0);
    }));
});

describe('an acceptor', () => {
  it('keeps its promise to the highest ballot', () => {
    const acceptor = new Acceptor();
    const [low, high] = [1, 2].map((proposer) => ({ ballot: { round: 1, proposer } }));
    assert(acceptor.promise(low.ballot) && acceptor.promise(high.ballot));
    assert.deepEqual([acceptor.accept(low), acceptor.accept(high), acceptor.promise(low.ballot)], [false, true, false]);
    assert.equal(acceptor.accepted, high);
  });
});
