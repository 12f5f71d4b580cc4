import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { succeedsWithin } from '#dist/base/clock.js';
import { WHOLE_FILE } from '#dist/base/files/stripe.js';
import { FileReplay } from '#dist/policies/branch/healing/file-replay.js';
import { SideTree } from '#dist/policies/branch/side/side-tree.js';
import { LostNodeGuard } from '#dist/federal/names/lost-node-guard.js';
import { BlockExchange } from '#dist/federal/cache/block-exchange.js';
import { LockCache } from '#dist/federal/data/lock-cache.js';
import { CachedData } from '#dist/federal/cache/cached-data.js';
import { CachedOpens } from '#dist/federal/cache/cached-opens.js';
import { Watchers } from '#dist/federal/cache/watchers.js';
import { ReadTokens } from '#dist/server/home/files/read-tokens.js';
import { WriteTokenHolder } from '#dist/server/home/files/write-tokens.js';
import { DirectoryTokens } from '#dist/server/manager/directory-tokens.js';
import { ClientHolders } from '#dist/cluster/leasing/client-holders.js';
import { NodeLeases } from '#dist/cluster/leasing/node-leases.js';
import { ViewLease } from '#dist/cluster/leasing/view-lease.js';
import epochs from '#dist/cluster/epochs.js';
import { JournalFile } from '#dist/server/replica/journal/file.js';
import { OwnInventory } from '#dist/server/replica/inventory/own-inventory.js';
import { ReplicaPeers } from '#dist/server/replica/peers.js';
import { NameReservations } from '#dist/server/replica/inventory/reservations.js';
import { Promoter } from '#dist/server/replica/failover/promoter.js';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';
import { assertReachesRanges } from './ranges-reached.mjs';
import { assertSomeFails, attempt, parseSeeds, report, RUNS, shrink } from './seeds.mjs';
import { FAILURE_TIMEOUT_MS } from './simulation.mjs';
import { cutsOffHolder } from './stale-tokens.mjs';

const DEFAULT_SEEDS = { history: '1-100', faults: '1-500', branches: '1-8' };

/** The first of `seeds` that fails, with its outcome. */
async function firstFailure(kind, seeds) {
  for (const seed of seeds) {
    const plan = RUNS[kind].plan(seed);
    const outcome = await attempt(kind, plan);
    if (outcome.error) return { plan, outcome };
  }
}

/** Runs `work` while a method of a production class does nothing, or what `mutate` makes of it. */
async function without({ prototype }, method, work, mutate = () => async () => ({})) {
  const original = prototype[method];
  assert.equal(typeof original, 'function');
  prototype[method] = mutate(original);
  try {
    await work();
  } finally {
    prototype[method] = original;
  }
}

async function assertCaught() {
  const failure = await firstFailure('history', parseSeeds('1-100'));
  assert.match(failure?.outcome.error.message ?? 'no seed fails', /^No order of the last burst/);
  return failure;
}

const faultsFailWith = (symptom) => failsWith('faults', DEFAULT_SEEDS.faults, symptom);
const branchesFailWith = (symptom) => failsWith('branches', '1-100', symptom);

const failsWith = (kind, seeds, symptom) => () =>
  assertSomeFails(kind, parseSeeds(seeds).map(RUNS[kind].plan), symptom);

/** Among the fault runs that cut off a holder, one must show what it gets from a token that it should no longer use. */
const readsStale = () =>
  assertSomeFails(
    'faults',
    parseSeeds(DEFAULT_SEEDS.faults).filter(cutsOffHolder).map(RUNS.faults.plan),
    /lacks flushed bytes|silently short|should be gone|not to exist/,
  );

describe('seeded runs of the simulation @slow', function () {
  this.timeout(0); // Virtual time has its own limit, and the count of seeds is the caller's.

  const promises = {
    history: 'behave as one file system',
    faults: 'neither hang nor lose anything when processes fail',
    branches: 'converge and lose no version over partitions on paths that branch',
  };
  for (const [kind, promise] of Object.entries(promises)) {
    const seeds = process.env.FEDFS_SIM_SEEDS ?? DEFAULT_SEEDS[kind];
    it(`${promise} (seeds ${seeds})`, async () => {
      const failure = await firstFailure(kind, parseSeeds(seeds));
      if (failure) assert.fail(report(kind, failure.plan, failure.outcome));
    });

    it(`replay a ${kind} seed exactly, in another process, by the command that they print`, async () => {
      for (const plan of [3].map(RUNS[kind].plan)) {
        const expected = report(kind, plan, await attempt(kind, plan));
        const command = /Replay it: node (.*)/.exec(expected)[1].split(' ');
        const cwd = fileURLToPath(new URL('../..', import.meta.url));
        const { stdout } = spawnSync(process.execPath, command, { cwd, encoding: 'utf8' });
        assert.ok(expected.split('\n').length > 30);
        assert.equal(stdout.slice(0, expected.length), expected);
      }
    });
  }

  it('fail if directory tokens are not recalled', () => without(DirectoryTokens, 'send', assertCaught));

  it('fail if two nodes hold one name, after a split', () =>
    without(DirectoryTokens, 'recallRanges', assertCaught, () => async () => 0));

  it('fail if two nodes hold one name, after it is taken out of a range', () =>
    without(DirectoryTokens, 'recallFromRanges', assertCaught));

  it('fail if the manager forgets who has looked a name up', () =>
    without(DirectoryTokens, 'noteLookup', assertCaught, () => () => undefined));

  for (const kind of ['history', 'faults'])
    it(`reach splits, ranges of each kind, reports and the present time in ${kind} runs`, () =>
      assertReachesRanges(kind, parseSeeds(DEFAULT_SEEDS[kind])));

  it('fail if a recall to a client whose lease has run out is lost', () => {
    const notQueueing = (recall) =>
      async function (peer, send) {
        if (this.recordOf(peer).untilMs > this.clock.nowMs()) await recall.call(this, peer, send);
      };
    return without(ClientHolders, 'recall', assertCaught, notQueueing);
  });

  it('fail if a recall to a silent node is given up after a lease', () => {
    const impatient = (recall) =>
      function (holder, send) {
        return succeedsWithin(this.context.clock, this.leaseMs, recall.call(this, holder, send));
      };
    return without(NodeLeases, 'recall', readsStale, impatient);
  });

  it("fail if a node's lease outlasts its place in the view", () => {
    const longer = () =>
      function () {
        this.untilMs = this.clock.nowMs() + 2 * FAILURE_TIMEOUT_MS;
        this.voter.waits.notify();
      };
    return without(ViewLease, 'extend', readsStale, longer);
  });

  it("fail if a client's lease outlasts its issuer's", () => {
    const longer = (renew) =>
      function (peer) {
        return renew.call(this, peer, 2 * FAILURE_TIMEOUT_MS);
      };
    return without(ClientHolders, 'renew', readsStale, longer);
  });

  it('fail if a writer keeps a stripe that another writes to', () => {
    const onlyWholeFiles = (meets) =>
      function (bytes) {
        return (bytes === WHOLE_FILE || this.stripes.includes(WHOLE_FILE)) && meets.call(this, bytes);
      };
    return without(WriteTokenHolder, 'meets', assertCaught, onlyWholeFiles);
  });

  it("fail if a holder lends another data version's block", () => {
    const oldestVersion = (lend) =>
      function (loan) {
        const keys = [...this.cache.data.arena.extents.rkeys()];
        const key = keys.find((each) => new RegExp(`^${loan.ino}:\\d+#0$`).test(each));
        return lend.call(this, key ? { ...loan, dataVersion: Number(/:(\d+)#/.exec(key)[1]) } : loan);
      };
    // Old blocks are dropped to save memory, and must be harmless where they stay.
    return without(CachedData, 'drop', () => without(BlockExchange, 'lend', assertCaught, oldestVersion));
  });

  it('fail if a home is not told of the files that are open under a token', () =>
    without(CachedOpens, 'report', assertCaught));

  it('fail if a holder does not report the locks that it has cached', () => {
    const locks = ({ config, bursts }) => config.replicas === 1 && JSON.stringify(bursts).includes('lockOpen');
    const plans = parseSeeds('1-2000').map(RUNS.faults.plan).filter(locks);
    const caught = () => assertSomeFails('faults', plans, /hold one lock/);
    return without(LockCache, 'stateOf', caught, () => () => ({ locks: [], unused: [] }));
  });

  it('fail if watchers are not told of recalls', () => without(Watchers, 'tellAll', assertCaught));

  it("fail if a lost node's names are passed over in silence", () =>
    without(LostNodeGuard, 'refuseFor', faultsFailWith(/silently short|not to exist|looks absent|ENOENT/)));

  it('fail if a node makes names that it has not reserved', () =>
    without(OwnInventory, 'reserve', faultsFailWith(/looks absent|not to exist|ENOENT/), () => () => false));

  it('fail if its reservations never end', () =>
    without(NameReservations, 'endRound', faultsFailWith(/new name cannot be made/)));

  it('fail without the epoch fence', async () => {
    const { checkEpoch, enterEpoch } = epochs;
    Object.assign(epochs, { checkEpoch() {}, enterEpoch: (membership, epoch) => membership.reach(epoch) });
    const caught = without(ReplicaPeers, 'checkFence', faultsFailWith(/./));
    await caught.finally(() => Object.assign(epochs, { checkEpoch, enterEpoch }));
  });

  it('fail if a new primary does not wait out the lease', () =>
    without(Promoter, 'graceMs', faultsFailWith(/lacks flushed bytes|hold one lock|fails with EIO/), () => () => 0));

  it('fail if a primary does not wait for its secondary', () => {
    const notWaiting = (deliver) =>
      function (node, message, ...rest) {
        const delivered = deliver.call(this, node, message, ...rest);
        delivered.catch(() => undefined);
        return message === toSecondary.update ? Promise.resolve({}) : delivered;
      };
    return without(ReplicaPeers, 'deliver', faultsFailWith(/flushed|copies differ|should be gone/), notWaiting);
  });

  it('fail if the nodes keep no replica journal', () =>
    without(JournalFile, 'append', faultsFailWith(/should be gone|fails with EIO|two names|copies differ|flushed/)));

  it('fail if a side replaces what the other has changed', () =>
    without(
      FileReplay,
      'isReplaceable',
      branchesFailWith(/last change is lost/),
      () => async (_change, _path, live) => !!live,
    ));

  it('fail if a side keeps no version of a file that it closes', () =>
    without(SideTree, 'seal', branchesFailWith(/closed version is not in the history/)));

  it('fail if data tokens are not recalled, and shrink to a few steps', () =>
    without(ReadTokens, 'send', async () => {
      const { plan, outcome } = await assertCaught();
      const { bursts } = await shrink('history', plan, outcome.error);
      assert.ok(bursts.flatMap(({ steps }) => steps).length < plan.bursts.flatMap(({ steps }) => steps).length / 4);
    }));
});
