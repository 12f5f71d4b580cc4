import assert from 'node:assert/strict';
import { ClientLeases } from '#dist/cluster/leasing/client-leases.js';
import { NodeLeases } from '#dist/cluster/leasing/node-leases.js';
import { parentRankOf, subtreesOf } from '#dist/cluster/leasing/tree.js';
import { farewell, toHolder } from '#dist/net/rpc/messages/holder.js';
import { renewLease } from '#dist/net/rpc/messages/leases.js';
import { paxosAccept, paxosPrepare } from '#dist/net/rpc/messages/membership.js';
import { AT_ONCE_MS, FAILURE_TIMEOUT_MS, LEASE_MS, simulate } from './federation.mjs';

const namesOf = (count) => Array.from({ length: count }, (_, rank) => `n${100 + rank}`);

function hasLease(fed, name) {
  const { clock, membership } = fed.processes.get(name);
  return membership.lease.untilMs > clock.nowMs();
}

async function assertLeasesLast(fed, names, durationMs) {
  for (const endMs = fed.scheduler.nowMs + durationMs; fed.scheduler.nowMs < endMs; await fed.scheduler.sleep(5))
    assert.deepEqual(
      names.filter((name) => !hasLease(fed, name)),
      [],
    );
}

async function startLeased(fed) {
  await fed.startAll();
  await fed.scheduler.sleep(LEASE_MS * (1 + fed.random.fraction()));
}

describe("a node's lease", () => {
  it('comes with the first view', () =>
    simulate(namesOf(12), async (fed) => {
      await fed.startAll();
      await fed.scheduler.sleep(LEASE_MS / 8);
      await assertLeasesLast(fed, fed.names, 3 * LEASE_MS);
    }));

  // Of 60, rank 1 heads a branch, and rank 2 a branch of that.
  for (const [count, silent] of [
    [3, [0]],
    [3, [1]],
    [5, [0, 1]],
    [9, [0]],
    [60, [0]],
    [60, [1]],
    [60, [2]],
    [60, [9]],
  ]) {
    it(`lasts among ${count} nodes from when those of rank ${silent} fall silent until after they are voted out`, () => {
      const scenario = async (fed) => {
        await startLeased(fed);
        const lost = silent.map((rank) => fed.names[rank]);
        const others = fed.names.filter((name) => !lost.includes(name));
        for (const name of lost) fed.processes.get(name).freeze(10 * FAILURE_TIMEOUT_MS);
        await assertLeasesLast(fed, others, 3 * FAILURE_TIMEOUT_MS);
        await fed.agree(others, lost, 0);
      };
      return simulate(namesOf(count), scenario, { seeds: count > 9 ? 2 : 5 });
    });
  }

  it("lasts with the witness's half vote", () =>
    simulate('ab', async (fed) => {
      await Promise.all([startLeased(fed), fed.startWitness()]);
      await fed.witnessed(fed.names, AT_ONCE_MS);
      fed.network.partition(['a'], ['b', 'witness']);
      await assertLeasesLast(fed, ['b'], LEASE_MS);
      assert.ok(!hasLease(fed, 'a'));
    }));

  it('ends on the side without a majority, where nobody then sends much more', () => {
    const scenario = async (fed) => {
      const [few, most] = [fed.names.slice(0, 19), fed.names.slice(19)];
      const sentDuring = async (durationMs) => {
        let count = 0;
        fed.network.onSent = (from) => (count += Number(few.includes(from)));
        await fed.scheduler.sleep(durationMs);
        return count;
      };
      await startLeased(fed);
      const usual = await sentDuring(3 * LEASE_MS);
      fed.network.partition(few, most);
      await fed.scheduler.sleep(LEASE_MS);
      assert.ok(!few.some((name) => hasLease(fed, name)));
      const lapsed = await sentDuring(3 * LEASE_MS);
      assert.ok(lapsed < 2 * usual, `${usual} messages have become ${lapsed}`);
      await fed.agree(most, few, 4 * FAILURE_TIMEOUT_MS);
      await fed.scheduler.sleep(LEASE_MS);
      await assertLeasesLast(fed, most, LEASE_MS);
    };
    return simulate(namesOf(40), scenario, { seeds: 2 });
  });

  it('comes back if a majority has accepted a roster whose proposer has forgotten it', () =>
    simulate('abc', async (fed) => {
      await startLeased(fed);
      const { rpc, membership } = fed.processes.get('c');
      const { roster } = membership;
      const { epoch } = roster;
      const ballot = { round: 100, proposer: 1 };
      const delta = { changed: { ...roster, epoch: epoch + 1, entries: [] }, removed: [] };
      for (const { id, incarnation } of roster.entries.slice(1)) {
        await rpc.call(id, paxosPrepare, { epoch, ballot });
        await rpc.call(id, paxosAccept, { epoch, incarnation, ballot, delta, lacksMajority: false });
      }
      await fed.scheduler.sleep(3 * LEASE_MS);
      assert.equal(membership.roster.epoch, epoch + 1);
      await assertLeasesLast(fed, fed.names, LEASE_MS);
    }));

  it('travels along a tree that has each rank once, and few neighbours for each', () => {
    for (const count of [1, 2, 8, 9, 57, 1000]) {
      const parents = [0];
      const visit = (tree) => {
        const subtrees = subtreesOf(tree, tree.first === 0);
        assert.ok(subtrees.length <= 7);
        for (const subtree of subtrees) {
          assert.equal(parents.push(tree.first) - 1, subtree.first);
          visit(subtree);
        }
      };
      visit({ first: 0, count });
      assert.deepEqual(
        Array.from({ length: count }, (_, rank) => parentRankOf(rank, count)),
        parents,
      );
    }
  });
});

/** Nodes a, b and c and the client k, each with `leases`, and a record of what those have told it. */
function withLeases(scenario) {
  const config = { failureTimeoutMs: FAILURE_TIMEOUT_MS, revalidateMs: 1000 };
  const equip = (process, Leases) => {
    const { clock, rpc, membership } = process;
    const leases = new Leases({ config, clock, rpc, membership }, membership);
    Object.assign(process, { leases, voided: [], gone: [], recalled: [] });
    leases.onVoid((issuer) => process.voided.push(issuer));
    leases.onHolderGone((holder) => process.gone.push(holder));
    rpc.handle(toHolder.recallFile, ({ ino }) => void process.recalled.push(ino));
    process.mayUse = (issuer) => leases.untilMs(issuer) > clock.nowMs();
    process.recall = (holder, ino) => leases.recall(holder, () => rpc.call(holder, toHolder.recallFile, { ino }));
    return process;
  };
  return simulate('abc', async (fed) => {
    await startLeased(fed);
    await fed.connect('k');
    const [a, b, c] = fed.names.map((name) => equip(fed.processes.get(name), NodeLeases));
    const k = equip(fed.processes.get('k'), ClientLeases);
    a.rpc.handle(toHolder.noteCopies, (_request, { from }) => void (k.id = from));
    await k.rpc.call(A, toHolder.noteCopies, { ino: 0, secondaries: [] });
    const restart = (name) => fed.start(name).then(() => equip(fed.processes.get(name), NodeLeases));
    await scenario({ fed, a, b, c, k, restart });
  });
}

const [A, B, C] = [1, 2, 3];

describe('a recall to a node', () => {
  it('waits for one that is cut off until it can use no token, and for no other', () =>
    withLeases(async ({ fed, a, b, c }) => {
      fed.network.partition(['c'], ['a', 'b', 'k']);
      const waiting = a.recall(C, 1);
      await a.recall(B, 1);
      assert.deepEqual([b.recalled, c.mayUse(A)], [[1], true]);
      await waiting;
      assert.deepEqual([c.recalled, c.mayUse(A), a.gone, a.leases.mayGrant(C)], [[], false, [C], false]);
      await assert.rejects(c.leases.renew(A), { code: 'EIO' });

      fed.network.heal();
      await fed.agree(fed.names, [], 4 * FAILURE_TIMEOUT_MS);
      await c.leases.renew(A);
      assert.deepEqual([new Set(c.voided), new Set(b.voided)], [new Set([A, B, C]), new Set([C])]);
      assert.ok(c.mayUse(A) && a.leases.mayGrant(C));
    }));

  it("waits out the lease of its former process, and forgets none of the new one's tokens", () =>
    withLeases(async ({ fed, a, restart }) => {
      fed.crash('c');
      const c = await restart('c');
      await a.membership.reach(c.membership.view.epoch);
      const graceEndMs = a.clock.nowMs() + LEASE_MS - AT_ONCE_MS;
      await a.recall(C, 1);
      assert.ok(a.clock.nowMs() > graceEndMs);
      assert.deepEqual([c.recalled, a.gone], [[1], []]);
    }));

  it('fails if no majority is left to vote it out', () =>
    withLeases(async ({ fed, a }) => {
      fed.crash('b', 'c');
      await assert.rejects(a.recall(C, 1), { code: 'ESTALE' });
      assert.deepEqual(a.gone, []);
    }));
});

describe("a client's lease", () => {
  it("ends with its issuer's, though the two still reach each other", () =>
    withLeases(async ({ fed, a, k }) => {
      fed.network.partition(['a', 'k'], ['b', 'c']);
      await fed.scheduler.sleep(LEASE_MS / 4);
      await k.leases.renew(A);
      while (a.mayUse(A)) await fed.scheduler.sleep(1);
      assert.ok(!k.mayUse(A));
      await assert.rejects(k.leases.renew(A), { code: 'ESTALE' });
    }));

  it('is all that a recall waits for', () =>
    withLeases(async ({ fed, a, k }) => {
      await k.leases.renew(A);
      fed.network.partition(['k'], fed.names);
      const startMs = fed.scheduler.nowMs;
      await a.recall(k.id, 1);
      assert.ok(!k.mayUse(A) && fed.scheduler.nowMs - startMs < 1.1 * LEASE_MS);
    }));

  it('is renewed only after the recalls that were kept back while it had run out', () =>
    withLeases(async ({ fed, a, k }) => {
      await Promise.all([a.recall(k.id, 1), a.recall(k.id, 2)]);
      await fed.scheduler.sleep(LEASE_MS);
      assert.deepEqual(k.recalled, []);
      await k.leases.renew(A);
      assert.deepEqual([k.recalled.toSorted(), k.voided, k.mayUse(A)], [[1, 2], [], true]);
    }));

  it('comes without its tokens if there were too many of those, or one has failed', () =>
    withLeases(async ({ fed, a, k }) => {
      for (let ino = 0; a.gone.length === 0; ino++) await a.recall(k.id, ino);
      await k.leases.renew(A);
      assert.deepEqual([k.recalled, k.voided, a.gone], [[], [A], [k.id]]);

      await a.leases.recall(k.id, () => Promise.reject(new Error('lost')));
      await fed.scheduler.sleep(LEASE_MS);
      await k.leases.renew(A);
      assert.deepEqual(k.voided, [A, A]);
    }));

  it('is not given for an earlier view', () =>
    withLeases(async ({ fed, k }) => {
      const { epoch } = k.membership.view;
      fed.crash('c');
      await fed.agree(['a', 'b'], ['c'], AT_ONCE_MS);
      await assert.rejects(k.rpc.call(A, renewLease, { epoch }), { code: 'ESTALE' });
    }));

  it('need not be waited out after its farewell', () =>
    withLeases(async ({ fed, a, k }) => {
      await k.leases.renew(A);
      await k.rpc.call(A, farewell, {});
      await fed.stop('k');
      const startMs = fed.scheduler.nowMs;
      await a.recall(k.id, 1);
      assert.equal(fed.scheduler.nowMs, startMs);
    }));
});
