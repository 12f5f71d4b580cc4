// What programs' work on the mount costs in requests, of all nodes together, under default settings.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { numbered, shuffled } from '../federal/support.mjs';
import { needMounts, python, shell } from '../frontends/fuse/mounts.mjs';
import { prepareCluster } from '../support/cluster.mjs';
import { RequestLog } from '../support/requests.mjs';

const MINUTE_MS = Number(process.env.FEDFS_MINUTE_MS ?? 60_000);
const CONTENTS = 'x'.repeat(4000);

/** Paths under `top`, 100 to a directory. */
const pathsIn = (top, count) => numbered(count, (index) => `${top}/${Math.floor(index / 100)}/${index}`);
const treeOf = (paths, entry = CONTENTS) => Object.fromEntries(paths.map((path) => [path, entry]));

/** Four nodes with mounts. The programs run on b, unless they say otherwise, and its store is empty. */
class Federation {
  log = new RequestLog();

  /** Deals the directories of `tree` over a, c and d. @param fill May add to a's store. */
  async start(tree, fill) {
    const trees = { a: {}, b: {}, c: {}, d: {} };
    const directories = [...new Set(Object.keys(tree).map(path.dirname))];
    for (const [name, entry] of Object.entries(tree)) {
      trees['acd'[directories.indexOf(path.dirname(name)) % 3]][name] = entry;
    }
    const nodes = Object.fromEntries(Object.keys(trees).map((name) => [name, { mount: true }]));
    this.cluster = await prepareCluster(trees, { nodes, env: this.log.env });
    this.mounts = Object.fromEntries(this.cluster.nodes.map(({ name, mount }) => [name, mount]));
    await fill?.(this.cluster.node('a').dir);
    await this.cluster.start();
  }

  /** Runs a Python statement for each `path`, as b's mount has it. */
  forEach(paths, statement) {
    const input = paths.map((name) => this.mounts.b + name).join('\n');
    return python(`  for path in sys.stdin.read().split(): ${statement}`, [], { input });
  }

  read(paths) {
    return this.forEach(paths, `assert open(path).read() == 'x' * ${CONTENTS.length}`);
  }

  async close() {
    await this.cluster?.close();
    this.log.close();
  }
}

const PACKAGES = ['asyncio', 'concurrent', 'email', 'http', 'json', 'logging', 'unittest', 'urllib', 'xml'];
const MODULES =
  'asyncio, email.mime.text, http.server, json, logging.handlers, unittest, urllib.request, xml.dom.minidom';

function copyPackages(store) {
  const script = `
    import compileall, shutil
    for name in args[1:]: shutil.copytree(f'{os.path.dirname(os.__file__)}/{name}', f'{args[0]}/{name}')
    assert compileall.compile_dir(args[0], quiet=1)`;
  return python(script, [`${store}/python`, ...PACKAGES]);
}

const [READ, EXAMINED, LINKS] = ['/read', '/examined', '/links'].map((top) => pathsIn(top, 200));
const LISTED = numbered(60, (index) => `/listed/${index}`);
/** A lock is cached only while it is in use, so its count is that of a run of lockings, with the first. */
const LOCKINGS = 1000;

/** Work that is done twice, a minute apart: the most that each of its `operations` may cost the second time. */
const REPEATED = {
  'reading a small file': { limit: 0.05, operations: READ.length, work: (on) => on.read(READ) },
  "a file's stat": {
    limit: 0.05,
    operations: EXAMINED.length,
    work: (on) => on.forEach(EXAMINED, `assert os.stat(path).st_size == ${CONTENTS.length}`),
  },
  'a miss': {
    limit: 0.05,
    operations: EXAMINED.length,
    work: (on) => on.forEach(EXAMINED, `assert error_of(os.stat, path + '.absent') == 'ENOENT'`),
  },
  'a listing': {
    limit: 0.05,
    operations: LISTED.length,
    work: (on) => on.forEach(LISTED, `assert sorted(os.listdir(path)) == list('01234')`),
  },
  "a link's target": {
    limit: 0.05,
    operations: LINKS.length,
    work: (on) => on.forEach(LINKS, `assert os.readlink(path) == 'target'`),
  },
  'a lock by flock(1) that no one else wants': {
    limit: 0.05,
    operations: LOCKINGS,
    work: (on) => shell(on.mounts, `for _ in $(seq ${LOCKINGS}); do flock --nonblock 9 9< "$B/locked/whole"; done`),
  },
  'a lock by fcntl(2) that no one else wants': {
    limit: 0.05,
    operations: LOCKINGS,
    work: (on) =>
      python(
        `
        with open(args[0], 'r+') as file:
          for _ in range(${LOCKINGS}):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 100)
            fcntl.lockf(file, fcntl.LOCK_UN, 100)`,
        [`${on.mounts.b}/locked/range`],
      ),
  },
  "Python's imports from another node's tree": {
    limit: 10,
    operations: 1,
    work: (on) =>
      python(
        `
        import ${MODULES}
        assert sum((getattr(module, '__file__', None) or '').startswith(args[0]) for module in sys.modules.values()) > 60`,
        [on.mounts.b],
        { env: { PYTHONPATH: `${on.mounts.b}/python` } },
      ),
  },
};
const REPEATED_TREE = {
  ...treeOf([...READ, ...EXAMINED, '/locked/whole', '/locked/range']),
  ...treeOf(LISTED.flatMap((directory) => numbered(5, (index) => `${directory}/${index}`))),
  ...treeOf(LINKS, { link: 'target' }),
};

const DATA_SET_FILES = 1500;
const DATA_SET = pathsIn('/data', DATA_SET_FILES);
const [SHALLOW, DEEP] = [50, 500];
const MAX_PER_LEVEL = 5;
const DEEP_STATS = {
  'name by name, as the kernel goes': (on, path) => shell(on.mounts, `stat -c %s "$B${path}"`),
  'in one call': (on, path) => on.cluster.output(['stat', '--json', path]),
};
const pathOfDepth = (depth) => `/${depth}${'/d'.repeat(depth - 1)}/file`;

const [RANKS, FILES_PER_RANK] = [8, 750];
/**
 * A node whose names are changing tells its two backup nodes every 0.75 s, however few the changes. So that a host which
 * crawls cannot fail a test, that much is allowed for the time beyond `seconds`.
 */
const SLOW_HOST = { seconds: 20, requestsPerSecond: (4 * 2) / 0.75 };
/** Two ranks on each mount. They meet after every tenth file, so that they overlap however they are scheduled. */
const RANKS_PROGRAM = `
  import multiprocessing, random
  action, naming, *directories = args
  barrier = multiprocessing.Barrier(${RANKS}, timeout=100)
  def work(rank):
    chance = random.Random(rank)
    for index in range(${FILES_PER_RANK}):
      if index % 10 == 0: barrier.wait()
      name = f'rank{rank}.{index}' if naming == 'prefixed' else f'{chance.getrandbits(64):016x}'
      path = f'{directories[rank % len(directories)]}/{name}'
      if action == 'remove': os.unlink(path)
      else:
        with open(path, 'x') as file: file.write('result')
  ranks = [multiprocessing.get_context('fork').Process(target=work, args=[rank]) for rank in range(${RANKS})]
  for rank in ranks: rank.start()
  for rank in ranks: rank.join()
  assert all(rank.exitcode == 0 for rank in ranks)`;

describe('the requests of programs on the mount @slow', function () {
  this.timeout(300_000);
  // One federation lets its minute pass while others work. Each of those is new, since work leads to guesses at more.
  let resting, working, minute;

  async function startWorking(tree) {
    await working?.close();
    await (working = new Federation()).start(tree);
  }

  before(async function () {
    needMounts(this, 'python3', 'flock');
    await (resting = new Federation()).start(REPEATED_TREE, copyPackages);
    for (const { work } of Object.values(REPEATED)) await work(resting);
    minute = resting.log.during(() => sleep(MINUTE_MS, undefined, { ref: false }));
    minute.catch(() => undefined);
  });

  after(() => Promise.all([resting?.close(), working?.close()]));

  describe('in a first, shuffled read of small remote files', () => {
    async function assertCost(limit, paths, prepare) {
      await startWorking(treeOf(DATA_SET));
      const requests = await working.log.during(async () => {
        await prepare?.();
        await working.read(paths);
      });
      requests.assertAtMost(limit, paths.length);
    }

    it('are at most 1.2 for each, if the job reads a third of them', () =>
      assertCost(1.2, shuffled(DATA_SET).slice(0, DATA_SET_FILES / 3)));

    it('are at most 0.3 for each, if it reads most of them', () =>
      assertCost(0.3, shuffled(DATA_SET).slice(0, 0.8 * DATA_SET_FILES)));

    it('are at most 0.3 for each, if it finds them all and then reads them', () =>
      assertCost(0.3, shuffled(DATA_SET), () =>
        shell(working.mounts, `test $(find "$B/data" -type f | wc -l) = ${DATA_SET_FILES}`),
      ));
  });

  for (const [naming, limit] of [
    ['prefixed', 0.1],
    ['random', 1.2],
  ]) {
    describe(`in one directory that all nodes fill with ${naming} names`, () => {
      const directories = () => Object.values(working.mounts).map((mount) => `${mount}/${naming}`);

      async function assertCost(action, namesLeft) {
        const [files, startMs] = [RANKS * FILES_PER_RANK, performance.now()];
        const requests = await working.log.during(() => python(RANKS_PROGRAM, [action, naming, ...directories()]));
        const lateSeconds = Math.max(0, (performance.now() - startMs) / 1000 - SLOW_HOST.seconds);
        // A listing on a mount would bring the files' attributes, whose recalls are no part of a removal's cost.
        const listing = await working.cluster.output(['ls', `/${naming}`]);
        assert.equal(listing.split('\n').length - 1, namesLeft);
        requests.assertAtMost(limit + (lateSeconds * SLOW_HOST.requestsPerSecond) / files, files);
      }

      before(async () => {
        await startWorking({});
        fs.mkdirSync(directories()[0]);
      });
      it(`are at most ${limit} for a create`, () => assertCost('create', RANKS * FILES_PER_RANK));
      it(`are at most ${limit} for a removal`, () => assertCost('remove', 0));
    });
  }

  describe('for the first stat of a deep remote path', () => {
    for (const [how, statOf] of Object.entries(DEEP_STATS)) {
      it(`are linear in its depth, ${how}`, async () => {
        await startWorking(treeOf([SHALLOW, DEEP].map(pathOfDepth)));
        const requestsAt = (depth) =>
          working.log.during(async () =>
            assert.match(await statOf(working, pathOfDepth(depth)), new RegExp(`\\b${CONTENTS.length}\\b`)),
          );
        const [shallow, deep] = [await requestsAt(SHALLOW), await requestsAt(DEEP)];
        deep.assertAtMost(Math.min(MAX_PER_LEVEL, (1.5 * shallow.total) / SHALLOW), DEEP);
      });
    }
  });

  describe('after a minute', () => {
    before(() => minute);

    it('have been next to none meanwhile', async () => (await minute).assertAtMost(10));

    for (const [name, { limit, operations, work }] of Object.entries(REPEATED)) {
      it(`are at most ${limit} for ${name}`, async () =>
        (await resting.log.during(() => work(resting))).assertAtMost(limit, operations));
    }
  });
});
