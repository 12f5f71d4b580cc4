import assert from 'node:assert/strict';
import { MAX_NODES } from '#dist/config/config.js';
import { numberNodes } from '#dist/cluster/roster.js';
import { objectionTo, withChange } from '#dist/cluster/next-roster.js';
import { AT_ONCE_MS, FAILURE_TIMEOUT_MS, simulate } from './federation.mjs';

const idsIn = ({ view }) => Object.fromEntries(view.members.map(({ name, id }) => [name, id]));
const memberIn = ({ view }, name) => view.memberOf(view.idOf(name));
const listOf = (names) => numberNodes([...names].map((name) => ({ name, address: { host: name, port: 7000 } })));

describe('a view', () => {
  it('tells a node that missed nothing from one taken back and from one restarted', () =>
    simulate('abcde', async (fed) => {
      const [a] = await fed.startAll();
      const first = a.view;
      fed.processes.get('b').freeze(3 * FAILURE_TIMEOUT_MS);
      await fed.agree([...'acde'], ['b'], 2 * FAILURE_TIMEOUT_MS);
      assert.deepEqual([memberIn(a, 'b').since, memberIn(a, 'b').incarnation], [a.view.epoch, 0]);
      fed.crash('c');
      await fed.start('c');
      await fed.agree(fed.names, [], 4 * FAILURE_TIMEOUT_MS);

      const kept = (key) => first.members.map((member) => a.view.memberOf(member.id)[key] === member[key]);
      assert.deepEqual(kept('since'), [true, false, false, true, true]);
      assert.deepEqual(kept('incarnation'), [true, true, false, true, true]);
      assert.equal(a.view.origin, first.epoch);
    }));

  for (const [names, isUnbroken] of [
    ['ab', true],
    ['abc', false],
  ]) {
    it(`made by the one survivor of ${names.length} nodes ${isUnbroken ? 'vouches' : 'cannot vouch'} for it`, () =>
      simulate(names, async (fed) => {
        const [a] = await fed.startAll();
        const { epoch } = a.view;
        const others = fed.names.slice(1);
        fed.crash(...others);
        await Promise.all(others.map((name) => fed.start(name)));
        await fed.agree(fed.names, [], AT_ONCE_MS);
        assert.deepEqual([memberIn(a, 'a').since, a.view.origin], [isUnbroken ? epoch : a.view.epoch, epoch]);
      }));
  }

  it('has a new origin when only a node that was voted out remembers the old one', () =>
    simulate('abc', async (fed) => {
      const [, , c] = await fed.startAll();
      fed.network.partition(['a'], ['c']);
      await fed.scheduler.sleep(3 * FAILURE_TIMEOUT_MS);
      const out = c.isCutOff ? 'c' : 'a';
      const others = fed.names.filter((name) => name !== out);
      fed.crash(...others);
      fed.network.heal();
      const [{ view }] = await Promise.all(others.map((name) => fed.start(name)));
      assert.equal(view.origin, view.epoch);
    }));

  for (const names of ['abc', 'abcde', 'ab']) {
    it(`changes once when two of ${names.length} nodes cannot reach each other, and once more when they can`, () =>
      simulate(names, async (fed) => {
        await fed.startAll();
        await fed.startWitness();
        const seen = new Set();
        for (const name of names) fed.membership(name).onView(({ epoch }) => seen.add(epoch));
        fed.network.block('a', 'b');
        await fed.scheduler.sleep(15 * FAILURE_TIMEOUT_MS);
        assert.equal(seen.size, 1);
        assert.equal([...'ab'].filter((name) => fed.membership(name).isCutOff).length, 1);
        fed.network.heal();
        await fed.agree(fed.names, [], 2 * FAILURE_TIMEOUT_MS);
        assert.equal(seen.size, 2);
        assert(fed.names.every((name) => !fed.membership(name).isCutOff));
      }));
  }
});

describe('the witness', () => {
  async function startWitnessed(fed) {
    const [memberships] = await Promise.all([fed.startAll(), fed.startWitness()]);
    await fed.witnessed(fed.names, AT_ONCE_MS);
    return memberships;
  }

  for (const [dead, survivor] of ['ab', 'ba']) {
    it(`lets ${survivor} go on without ${dead}, which returns`, () =>
      simulate('ab', async (fed) => {
        await startWitnessed(fed);
        fed.crash(dead);
        await fed.agree([survivor], [dead], AT_ONCE_MS);
        await fed.start(dead);
        await fed.agree(fed.names, [], AT_ONCE_MS);
      }));
  }

  it('is seated without a pause', () =>
    simulate('ab', async (fed) => {
      const [a] = await fed.startAll();
      const startMs = fed.scheduler.nowMs;
      await fed.startWitness();
      assert(fed.scheduler.nowMs - startMs < a.timing.pauseMs, `it took ${fed.scheduler.nowMs - startMs} ms`);
    }));

  it('comes, dies and comes again without a new view', () =>
    simulate('ab', async (fed) => {
      const [a, b] = await startWitnessed(fed);
      const { view } = a;
      assert(view.isFirst);
      assert.deepEqual(Object.keys(idsIn(a)), fed.names);
      fed.crash('witness');
      await fed.scheduler.sleep(fed.random.pick([0, 3 * FAILURE_TIMEOUT_MS]));
      await fed.startWitness();
      fed.processes.get('witness').freeze(3 * FAILURE_TIMEOUT_MS);
      await fed.scheduler.sleep(4 * FAILURE_TIMEOUT_MS);
      await fed.witnessed(fed.names, FAILURE_TIMEOUT_MS);
      assert.deepEqual([a.view === view, b.view.epoch, a.isCutOff, b.isCutOff], [true, view.epoch, false, false]);
    }));

  it('gives half of four nodes the majority, but not one of three', async () => {
    await simulate('abcd', async (fed) => {
      await startWitnessed(fed);
      fed.network.partition([...'ab'], [...'cd', 'witness']);
      await fed.agree([...'cd'], ['a', 'b'], 2 * FAILURE_TIMEOUT_MS);
      await fed.scheduler.sleep(2 * FAILURE_TIMEOUT_MS);
      assert(fed.membership('a').isCutOff && fed.membership('b').isCutOff);
    });
    await simulate('abc', async (fed) => {
      const [a] = await startWitnessed(fed);
      fed.crash('b', 'c');
      await fed.scheduler.sleep(2 * FAILURE_TIMEOUT_MS);
      assert.deepEqual([a.isCutOff, a.view.lost], [true, []]);
    });
  });
});

describe('joining', () => {
  it('takes one view, gives the next id, and moves only the paths that the new node manages', () =>
    simulate('bcd', async (fed) => {
      const [b] = await fed.startAll();
      const client = await fed.connect('x');
      const before = b.view;
      await fed.join('a');
      await fed.agree([...'abcdx'], [], AT_ONCE_MS);
      assert.deepEqual(idsIn(client), { b: 1, c: 2, d: 3, a: 4 });
      assert.equal(b.view.epoch, before.epoch + 1);
      const paths = Array.from({ length: 400 }, (_, index) => `/${index}`);
      const moved = paths.filter((path) => b.view.managerOf(path) !== before.managerOf(path));
      assert(moved.length > 60 && moved.length < 140 && moved.every((path) => b.view.managerOf(path) === 4));
    }));

  it('works for several at once', () =>
    simulate('a', async (fed) => {
      await fed.startAll();
      await Promise.all([...'bcde'].map((name) => fed.join(name)));
      await fed.agree([...'abcde'], [], AT_ONCE_MS);
      assert.deepEqual(fed.membership('a').view.up, [1, 2, 3, 4, 5]);
    }));

  it('works for a node or client whose configuration numbers the nodes otherwise', () =>
    simulate('bcd', async (fed) => {
      await fed.startAll();
      await fed.start('a', { nodes: listOf('abcd') });
      const client = await fed.connect('x', { nodes: listOf('ad') });
      fed.crash('c');
      await fed.start('c', { nodes: listOf('abcd') });
      await fed.agree([...'abcdx'], [], AT_ONCE_MS);
      assert.deepEqual(idsIn(client), { b: 1, c: 2, d: 3, a: 4 });
    }));

  for (const names of ['a', 'abc']) {
    it(`again keeps the id, at another address too, beside ${names.length} listed`, () =>
      simulate(names, async (fed) => {
        const [a] = await fed.startAll();
        await fed.join('j');
        await fed.agree([...names, 'j'], [], AT_ONCE_MS);
        const ids = idsIn(a);
        fed.crash('j');
        await fed.scheduler.sleep(fed.random.pick([0, 1000]));
        await fed.join('j', { port: 7001 });
        await fed.agree([...names, 'j'], [], AT_ONCE_MS);
        const { epoch } = a.view;
        fed.network.cut('j');
        await fed.scheduler.sleep(3 * FAILURE_TIMEOUT_MS);
        assert.deepEqual([idsIn(a), memberIn(a, 'j').address.port, a.view.epoch], [ids, 7001, epoch]);
      }));
  }

  it('is refused under the name of a live node', () =>
    simulate('abc', async (fed) => {
      const [a] = await fed.startAll();
      const { epoch } = a.view;
      await assert.rejects(fed.join('b', { processName: 'twin', host: 'twin' }), /another live process named b/);
      assert.equal(a.view.epoch, epoch);
    }));

  it('is refused without a majority, naming the missing', () =>
    simulate('ab', async (fed) => {
      await fed.startAll();
      fed.crash('b');
      await assert.rejects(
        fed.join('c', { startTimeoutMs: 3000 }),
        /cannot take this node in, as no majority is left without node b;/,
      );
    }));

  it('is not granted to a late request from a node that may have come and gone since', () => {
    const change = { kind: 'join', node: 1, applicant: { name: 'late', incarnation: 1 } };
    assert.equal(objectionTo({ entries: listOf('ab'), lastId: 2 }, change), undefined);
    assert.equal(objectionTo({ entries: listOf('a'), lastId: 2 }, change).code, 'EAGAIN');
  });

  it('is refused once every id has been given', () => {
    const change = { kind: 'join', node: MAX_NODES, applicant: { name: 'last', incarnation: 1 } };
    assert.equal(withChange({ entries: [], lastId: MAX_NODES - 1 }, change).entries[0].id, MAX_NODES);
    assert.equal(objectionTo({ entries: [], lastId: MAX_NODES }, change).code, 'ENOSPC');
  });

  it('stops a listed node that has founded another federation, not knowing of the joined', () =>
    simulate('a', async (fed) => {
      await fed.startAll();
      const b = await fed.join('b');
      await fed.join('c');
      fed.crash('a');
      await fed.agree([...'bc'], ['a'], AT_ONCE_MS);
      await fed.scheduler.sleep(500);
      const { epoch } = b.view;
      await (
        await fed.start('a')
      ).dismissed;
      assert.match(fed.violations.pop(), /^a: This node stops, .*; add one of them to the configuration/);
      await fed.stop('a');
      assert.deepEqual([b.view.epoch, b.isCutOff], [epoch, false]);
      await fed.start('a', { nodes: listOf('ab') });
      await fed.agree([...'abc'], [], AT_ONCE_MS);
    }));
});

describe('removing', () => {
  it('dismisses the node, and never gives its id again', () =>
    simulate('abc', async (fed) => {
      const [a, , c] = await fed.startAll();
      const client = await fed.connect('x', { preferred: 3 });
      await fed.change('x', 'c', 'leaving');
      assert.deepEqual([memberIn(client, 'c').isLeaving, client.view.up], [true, [1, 2, 3]]);
      await fed.change('a', 'c', 'staying');
      assert.equal(memberIn(a, 'c').isLeaving, false);
      await fed.change(fed.random.pick([...'acx']), 'c', 'remove');
      await c.dismissed;
      assert.deepEqual([c.isCutOff, c.view.memberOf(3), a.view.idOf('c')], [false, undefined, undefined]);
      await assert.rejects(a.change(3, 'leaving'), { code: 'ENOENT' });

      await fed.stop('c');
      await fed.start('c');
      await fed.agree([...'abcx'], [], AT_ONCE_MS);
      assert.deepEqual(idsIn(client), { a: 1, b: 2, c: 4 });
    }));

  it('after a drain is refused if the node has restarted, and so may have new files', () =>
    simulate('abc', async (fed) => {
      await fed.startAll();
      await fed.change('a', 'c', 'leaving');
      fed.crash('c');
      await fed.start('c');
      await assert.rejects(fed.change('c', 'c', 'drained'), { code: 'ECANCELED' });
      await fed.change('a', 'c', 'leaving');
      await fed.change('a', 'c', 'drained');
      assert.deepEqual(idsIn(fed.membership('a')), { a: 1, b: 2 });
    }));

  it('spares the last node, even when two are told to go at once', () =>
    simulate('ab', async (fed) => {
      await fed.startAll();
      const outcomes = await Promise.allSettled([fed.change('a', 'b', 'remove'), fed.change('b', 'a', 'remove')]);
      assert.deepEqual(outcomes.map(({ reason }) => reason?.code).sort(), ['EBUSY', undefined]);
    }));

  it('dismisses a frozen node when it wakes', () =>
    simulate('abc', async (fed) => {
      const [a, , c] = await fed.startAll();
      fed.processes.get('c').freeze(5 * FAILURE_TIMEOUT_MS);
      await fed.agree([...'ab'], ['c'], 2 * FAILURE_TIMEOUT_MS);
      await fed.change('a', 'c', 'remove');
      await c.dismissed;
      assert.deepEqual(idsIn(a), { a: 1, b: 2 });
    }));

  it('reaches a sleeping client, though every node that it knew has come back under a new id', () =>
    simulate('ab', async (fed) => {
      await fed.startAll();
      const client = await fed.connect('x');
      fed.network.partition(['x'], fed.names);
      for (const [name, other] of ['ab', 'ba']) {
        await fed.change(other, name, 'remove');
        await fed.stop(name);
        await fed.join(name);
      }
      fed.network.heal();
      await fed.agree([...'abx'], [], 3 * FAILURE_TIMEOUT_MS);
      assert.deepEqual(idsIn(client), { a: 3, b: 4 });
    }));

  for (const how of ['crash', 'cut']) {
    it(`needs force without a majority, after a ${how}`, () =>
      simulate('ab', async (fed) => {
        const [a, b] = await fed.startAll();
        await fed.startWitness();
        const client = await fed.connect('x');
        if (how === 'crash') fed.crash('b', 'witness');
        else fed.network.partition(['b', 'witness'], [...'ax']);
        await assert.rejects(fed.change('x', 'b', 'remove'), { code: 'EIO', detail: /without node b/ });
        assert(a.isCutOff);
        await fed.change('x', 'b', 'remove', { force: true });
        assert.deepEqual([idsIn(client), a.isCutOff], [{ a: 1 }, false]);
        // The user was wrong: b lives, and has gone on with the witness. It gives way.
        fed.network.heal();
        if (how === 'cut') await b.dismissed;
      }));
  }

  it('by force forgets the word on a node that answers again', () =>
    simulate('abcde', async (fed) => {
      const [a] = await fed.startAll();
      const { view } = a;
      for (const name of 'bcde') fed.processes.get(name).freeze(3 * FAILURE_TIMEOUT_MS);
      await assert.rejects(fed.change('a', 'c', 'remove', { force: true }), { code: 'EAGAIN' });
      await fed.scheduler.sleep(6 * FAILURE_TIMEOUT_MS);
      fed.crash(...'cde');
      await assert.rejects(fed.change('a', 'd', 'remove', { force: true }), { code: 'EAGAIN' });
      assert.equal(a.view.members.length, view.members.length);
    }));

  it('by force takes as many words as the majority lacks', () =>
    simulate('abcde', async (fed) => {
      const [a] = await fed.startAll();
      await fed.connect('x');
      fed.crash(...'cde');
      await assert.rejects(fed.change('x', 'c', 'remove', { force: true }), { code: 'EAGAIN', detail: /nodes d, e/ });
      await fed.change('x', 'd', 'remove', { force: true });
      await fed.agree([...'abx'], ['e'], AT_ONCE_MS);
      assert.deepEqual(idsIn(a), { a: 1, b: 2, e: 5 });
    }));
});
