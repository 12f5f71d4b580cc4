import assert from 'node:assert/strict';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { eventually, startCluster } from '../../support/cluster.mjs';
import { ALL_MOUNTED, needMounts, NOBODY, outputOf, python, startPython } from './mounts.mjs';

const KINDS = { fcntl: 'fcntl.lockf', flock: 'fcntl.flock' };
const GETLK = `say(*struct.unpack('hhqqi4x', fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, 0, 0, 0)))[:4])`;

describe('locks and the programs in a store @slow', () => {
  const started = [];
  let cluster, other, name, stored;
  let count = 0;

  /** With the file open as `fd`. */
  function start(file, script, access = 'O_RDWR') {
    const program = startPython(`      fd = os.open(args[0], os.${access})\n      ${script}`, [file]);
    started.push(program);
    return program;
  }
  const run = async (...args) => (await outputOf(start(...args))).trim();
  const attempt = (file, call, type = 'EX') =>
    run(file, `say(error_of(${call}, fd, fcntl.LOCK_${type} | fcntl.LOCK_NB))`);
  const mounted = (node, federation = cluster) => `${federation.node(node).mount}/${name}`;
  /** The type that the store refuses for each of the first bytes: `X` both, `s` an exclusive lock, `.` none. */
  const lockedBytes = () =>
    run(
      stored,
      `refuses = lambda kind, at: error_of(fcntl.lockf, fd, kind | fcntl.LOCK_NB, 1, at)
      say(''.join('X' if refuses(fcntl.LOCK_SH, at) else 's' if refuses(fcntl.LOCK_EX, at) else '.' for at in range(8)))`,
    );

  async function hold(file, script, access) {
    const holder = start(file, `${script}; say('held'); signal.pause()`, access);
    await holder.printed(/held/);
    return holder;
  }

  async function startWaiting(file, call) {
    const waiter = start(file, `say('waiting'); ${call}(fd, fcntl.LOCK_EX)`);
    await waiter.printed(/waiting/);
    await eventually(() => fs.readFileSync(`/proc/${waiter.child.pid}/stat`, 'utf8').includes(') S '));
    return waiter;
  }

  before(async function () {
    needMounts(this, 'python3');
    cluster = await startCluster(3, { nodes: ALL_MOUNTED });
    const nodes = { a: { dir: cluster.node('a').dir }, b: { dir: cluster.node('b').dir, mount: true } };
    other = await startCluster(2, { nodes });
  });
  beforeEach(async () => {
    name = `file-${++count}`;
    stored = `${cluster.node('a').dir}/${name}`;
    fs.writeFileSync(mounted('a'), '0');
    await eventually(() => fs.existsSync(mounted('b', other)));
  });
  afterEach(() => Promise.all(started.splice(0).map((program) => program.stop('SIGKILL'))));
  after(async () => {
    await other?.close();
    await cluster?.close();
  });

  for (const [kind, call] of Object.entries(KINDS)) {
    for (const node of ['a', 'b']) {
      it(`keeps the store and another federation from a ${kind} lock taken on ${node}, until its holder dies`, async () => {
        const holder = await hold(mounted(node), `${call}(fd, fcntl.LOCK_EX)`);
        for (const file of [stored, mounted('b', other)]) assert.equal(await attempt(file, call, 'SH'), 'EAGAIN');
        const waiters = [await startWaiting(stored, call), await startWaiting(mounted('b', other), call)];
        await holder.stop('SIGKILL');
        await Promise.all(waiters.map(outputOf));
      });
    }

    it(`honours a ${kind} lock of a program in the store, with a wait that Ctrl-C ends`, async () => {
      const holder = await hold(stored, `${call}(fd, fcntl.LOCK_SH)`);
      for (const node of ['a', 'b']) assert.equal(await attempt(mounted(node), call), 'EAGAIN');
      assert.equal(await attempt(mounted('b'), call, 'SH'), 'None');
      assert.match((await (await startWaiting(mounted('b'), call)).stop('SIGINT')).stderr, /KeyboardInterrupt/);
      const waiter = await startWaiting(mounted('c'), call);
      await holder.stop('SIGKILL');
      await outputOf(waiter);
    });

    it(`loses no update of a counter that two federations share under ${kind} locks`, async () => {
      const update = `os.pwrite(fd, b'%d' % (int(os.pread(fd, 20, 0)) + 1), 0)`;
      const script = `for round in range(100): ${call}(fd, fcntl.LOCK_EX); ${update}; ${call}(fd, fcntl.LOCK_UN)`;
      await Promise.all([mounted('a'), mounted('c'), mounted('b', other), stored].map((file) => run(file, script)));
      assert.equal(fs.readFileSync(stored, 'utf8'), '400');
    });
  }

  it('shows each holder what the last one wrote, in the store or in another federation', async () => {
    const files = [mounted('a'), mounted('b'), mounted('b', other), stored];
    const script = `fds = [os.open(name, os.O_RDWR) for name in args[1:]]
      for turn in range(1, 41):
        fd = fds[turn * 3 % len(fds)]
        fcntl.flock(fd, fcntl.LOCK_EX)
        assert (os.fstat(fd).st_size, os.pread(fd, 100, 0)) == (turn, b'0' * turn), turn
        os.pwrite(fd, b'0', turn)
        fcntl.flock(fd, fcntl.LOCK_UN)`;
    await python(`      ${script}`, ['', ...files]);
  });

  it("holds the library's exclusive lock on a file that is open only for reading", async () => {
    const federation = await connect({ config: cluster.configFile });
    try {
      const file = await federation.fs.open(`/${name}`, 'r');
      await file.lock('exclusive');
      for (const call of Object.values(KINDS)) assert.equal(await attempt(stored, call, 'SH'), 'EAGAIN');
      await file.close();
      for (const call of Object.values(KINDS)) assert.equal(await attempt(stored, call), 'None');
    } finally {
      await federation.close();
    }
  });

  for (const [kind, call] of Object.entries(KINDS)) {
    it(`refuses a ${kind} lock that another federation holds on another of the file's copies`, async () => {
      // With the names of the stores exchanged, each federation reads another of two equal files.
      const nodes = { a: { dir: cluster.node('b').dir, mount: true }, b: { dir: cluster.node('a').dir } };
      const crossed = await startCluster(2, { nodes });
      try {
        const refuseEachOther = async () => {
          for (const [first, second] of [
            [mounted('c'), mounted('a', crossed)],
            [mounted('a', crossed), mounted('c')],
          ]) {
            const holder = await hold(first, `${call}(fd, fcntl.LOCK_EX)`);
            assert.equal(await attempt(second, call, 'SH'), 'EAGAIN');
            const waiter = await startWaiting(second, call);
            await holder.stop('SIGKILL');
            await outputOf(waiter);
          }
        };
        const hasTwoHomes = async (federation) => {
          const { stdout } = await federation.fedfs(['where', `/${name}`, '--json']);
          return stdout !== '' && JSON.parse(stdout).homes.length === 2;
        };
        fs.copyFileSync(stored, `${cluster.node('b').dir}/${name}`);
        for (const federation of [cluster, crossed]) await eventually(() => hasTwoHomes(federation));
        await refuseEachOther();
        await cluster.output(['replicate', `/${name}`, '2']);
        await refuseEachOther();
      } finally {
        await Promise.all(started.splice(0).map((program) => program.stop('SIGKILL')));
        await crossed.close();
      }
    });
  }

  for (const [kind, call] of Object.entries(KINDS)) {
    it(`refuses a ${kind} lock on a file that two federations have each made, in different stores`, async () => {
      // Neither sees the other's file until it looks at the stores again.
      const nodes = { a: { dir: cluster.node('a').dir }, b: { dir: cluster.node('b').dir, mount: true } };
      const late = await startCluster(2, { nodes, config: { revalidate: '1h' } });
      try {
        name = `new-${kind}`;
        fs.readdirSync(late.node('b').mount);
        const holder = await hold(
          mounted('a'),
          `${call}(fd, fcntl.LOCK_EX); os.write(fd, b'1')`,
          'O_RDWR | os.O_CREAT',
        );
        fs.writeFileSync(mounted('b', late), '');
        assert.ok(fs.existsSync(`${cluster.node('b').dir}/${name}`));
        assert.equal(await attempt(mounted('b', late), call), 'EAGAIN');

        await eventually(() => fs.readdirSync(cluster.node('c').mount).some((it) => it.startsWith(`${name}.`)));
        assert.equal(await attempt(mounted('c'), call), 'EAGAIN');
        const waiter = await startWaiting(mounted('b', late), call);
        await holder.stop('SIGKILL');
        await outputOf(waiter);
      } finally {
        await Promise.all(started.splice(0).map((program) => program.stop('SIGKILL')));
        await late.close();
      }
    });
  }

  const COPIES = {
    'an equal file': () => fs.copyFileSync(stored, `${cluster.node('c').dir}/${name}`),
    'a secondary copy': () => cluster.output(['replicate', `/${name}`, '3']),
  };
  for (const [kind, call] of Object.entries(KINDS)) {
    for (const [what, makeCopy] of Object.entries(COPIES)) {
      it(`holds a ${kind} lock on ${what} too, which goes on following the file's changes`, async () => {
        const copy = `${cluster.node('c').dir}/${name}`;
        await makeCopy();
        await eventually(async () =>
          JSON.parse(await cluster.output(['where', `/${name}`, '--json'])).homes.includes('c'),
        );
        const attempts = async () => [await attempt(copy, call, 'SH'), await attempt(copy, call)];
        const reader = await hold(mounted('b'), `${call}(fd, fcntl.LOCK_SH)`);
        assert.deepEqual(await attempts(), ['None', 'EAGAIN']);
        await reader.stop('SIGKILL');

        const script = `${call}(fd, fcntl.LOCK_SH); ${call}(fd, fcntl.LOCK_EX); os.write(fd, b'1'); os.fsync(fd)`;
        const writer = await hold(mounted('b'), script);
        assert.deepEqual(await attempts(), ['EAGAIN', 'EAGAIN']);
        assert.equal(fs.readFileSync(copy, 'utf8'), '1');
        await writer.stop('SIGKILL');
        await eventually(async () => (await attempt(copy, call)) === 'None');

        await hold(copy, `${call}(fd, fcntl.LOCK_SH)`);
        assert.equal(await attempt(mounted('b'), call), 'EAGAIN');
        assert.equal(await attempt(stored, call), 'None');
      });
    }
  }

  it("names a program's lock in the store to F_GETLK", async () => {
    await hold(stored, 'fcntl.lockf(fd, fcntl.LOCK_SH, 10, 100)');
    assert.equal(await run(mounted('b'), GETLK), '0 0 100 10');
  });

  it('holds in the store just the bytes that someone still has', async () => {
    const first = await hold(mounted('b'), 'fcntl.lockf(fd, fcntl.LOCK_SH, 4, 0)', 'O_RDONLY');
    await hold(mounted('c'), 'fcntl.lockf(fd, fcntl.LOCK_SH, 3, 2); fcntl.lockf(fd, fcntl.LOCK_UN, 1, 3)', 'O_RDONLY');
    await hold(mounted('a'), 'fcntl.lockf(fd, fcntl.LOCK_EX, 1, 6)', 'O_WRONLY');
    assert.equal(await lockedBytes(), 'sssss.X.');
    await first.stop('SIGKILL');
    await eventually(async () => (await lockedBytes()) === '..s.s.X.');
  });

  it('lets a process strengthen its lock through a second descriptor', async () => {
    const strengthen = 'fcntl.lockf(os.open(args[0], os.O_WRONLY), fcntl.LOCK_EX | fcntl.LOCK_NB, 2, 1)';
    await hold(mounted('b'), `fcntl.lockf(fd, fcntl.LOCK_SH, 4, 0); ${strengthen}`, 'O_RDONLY');
    assert.equal(await lockedBytes(), 'sXXs....');
  });

  it('holds a lock on the new primary of a file that has moved', async () => {
    await hold(mounted('c'), 'fcntl.flock(fd, fcntl.LOCK_EX); fcntl.lockf(fd, fcntl.LOCK_EX)');
    await cluster.output(['migrate', `/${name}`, 'b']);
    for (const call of Object.values(KINDS))
      assert.equal(await attempt(`${cluster.node('b').dir}/${name}`, call), 'EAGAIN');
  });

  it('holds a lock on the new primary after a failover', async () => {
    await cluster.output(['replicate', `/${name}`, '3']);
    await hold(mounted('c'), 'fcntl.flock(fd, fcntl.LOCK_EX)');
    await cluster.node('a').kill();
    assert.equal(await attempt(mounted('b'), KINDS.flock), 'EAGAIN');
    for (const node of ['b', 'c'])
      assert.equal(await attempt(`${cluster.node(node).dir}/${name}`, KINDS.flock), 'EAGAIN');
  });
});

describe('locks on nodes without the addon @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('hold within the federation, and the log says once that they hold only there', async () => {
    cluster = await startCluster({ a: { '/file': '' } }, { env: { FEDFS_ADDON_DIR: '/nonexistent' } });
    const federation = await connect({ config: cluster.configFile });
    try {
      const [first, second] = [await federation.fs.open('/file', 'r+'), await federation.fs.open('/file', 'r+')];
      await first.lock('exclusive');
      await assert.rejects(second.lock('shared', { signal: AbortSignal.timeout(100) }), { name: 'AbortError' });
      await first.close();
      await second.lock('shared');
    } finally {
      await federation.close();
    }
    assert.equal((await cluster.node('a').stop()).stderr.match(/hold only within this federation/g)?.length, 1);
  });
});

describe('an exclusive lock on a file that the node may only read @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('keeps out every flock lock and every exclusive byte-range lock in the store', async function () {
    needMounts(this, 'python3');
    cluster = await startCluster({ a: { '/file': '' } }, { uid: NOBODY });
    const [stored, secretFile] = [`${cluster.node('a').dir}/file`, `${cluster.root}/own-secret`];
    fs.chmodSync(stored, 0o444);
    fs.writeFileSync(secretFile, fs.readFileSync(cluster.config.secretFile), { mode: 0o600 });
    const federation = await connect({ config: { ...cluster.config, secretFile } });
    try {
      await (await federation.fs.open('/file', 'r')).lock('exclusive');
      const script = `      fd = os.open(args[0], os.O_RDWR)
      say(error_of(fcntl.flock, fd, fcntl.LOCK_SH | fcntl.LOCK_NB), error_of(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB))`;
      assert.equal(await python(script, [stored]), 'EAGAIN EAGAIN\n');
    } finally {
      await federation.close();
    }
  });
});
