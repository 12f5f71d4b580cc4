import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually, startCluster } from '../../support/cluster.mjs';
import { needMounts, outputOf, python, shell, startPython, useMounts } from './mounts.mjs';

const SQLITE = `
      def connect(dir):
        database = sqlite3.connect(dir + '/db', timeout=60, isolation_level=None)
        database.execute('select count(*) from rows')
        return database
      def insert(database, count):
        for number in range(count): database.execute('insert into rows values (?)', (number,))`;

const LMDB = `
      import lmdb
      def put(environment, prefix, count):
        for number in range(count):
          with environment.begin(write=True) as transaction: transaction.put(b'%s %d' % (prefix, number), b'value')`;

/** As such programs begin: the first user sets the memory up under an exclusive lock, and each keeps a shared one. */
const JOIN_MEMORY = `
      fd = os.open(args[0] + '/region', os.O_RDWR | os.O_CREAT)
      def join():
        is_first = error_of(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1) is None
        if is_first: os.ftruncate(fd, 4096)
        else: fcntl.lockf(fd, fcntl.LOCK_SH, 1)
        memory = mmap.mmap(fd, 4096)
        if is_first: fcntl.lockf(fd, fcntl.LOCK_SH, 1)
        return memory`;

const SETTINGS = { 'with passthrough': {}, 'with two copies, and so without passthrough': { replicas: 2 } };

for (const [title, config] of Object.entries(SETTINGS)) {
  describe(`files as shared memory, ${title} @slow`, () => {
    const mounts = useMounts({ config, programs: ['sqlite3'] });
    const holders = [];
    afterEach(() => Promise.all(holders.splice(0).map((holder) => holder.stop('SIGKILL'))));

    async function hold(script, dir) {
      holders.push(startPython(`${script}\n      say('held'); signal.pause()`, [dir]));
      await holders.at(-1).printed(/held/);
      return holders.at(-1);
    }

    const logged = (name, file) =>
      eventually(() => {
        const line = `${mounts.path}/${file} is refused here: programs on node a use it as shared memory.*one node`;
        return new RegExp(line).test(mounts.cluster.node(name).program.stderr);
      });

    describe('SQLite in WAL mode', () => {
      beforeEach(() => shell(mounts, `sqlite3 $A/db 'pragma journal_mode=wal; create table rows (number)'`));
      const check = () => shell(mounts, `sqlite3 $C/db 'pragma integrity_check; select count(*) from rows'`);

      it('refuses a second node, and admits it once the first has gone', async () => {
        const first = await hold(`${SQLITE}\n      database = connect(args[0]); insert(database, 10)`, mounts.a);
        const second = () => python(`${SQLITE}\n      insert(connect(args[0]), 10)`, [mounts.b]);
        await assert.rejects(second(), /sqlite3.OperationalError/);
        await logged('b', 'db-shm');
        await first.stop('SIGKILL');
        await second();
        assert.equal(await check(), 'ok\n20\n');
      });

      // The second time, the log and the shared memory are in the store too, and not on the node that uses them.
      for (const files of ['db', 'db db-wal db-shm']) {
        it(`keeps apart a program in the store that has ${files}, and one on another node`, async () => {
          const store = mounts.cluster.node('a').dir + mounts.path;
          const connect = SQLITE.replace('timeout=60', 'timeout=0');
          const write = (dir) => python(`${connect}\n      insert(connect(args[0]), 10)`, [dir]);
          for (const [one, other] of [
            [mounts.b, store],
            [store, mounts.b],
          ]) {
            await shell(mounts, `cd $A; touch ${files}`);
            const first = await hold(`${SQLITE}\n      database = connect(args[0]); insert(database, 10)`, one);
            await assert.rejects(write(other), /sqlite3.OperationalError/);
            await write(one);
            await first.stop('SIGKILL');
            await shell({ ...mounts, a: one }, `sqlite3 -cmd '.timeout 60000' $A/db 'pragma wal_checkpoint(truncate)'`);
          }
          assert.equal(await shell({ ...mounts, a: store }, `sqlite3 $A/db 'select count(*) from rows'`), '40\n');
        });
      }

      // With a read-only descriptor for its shared memory, SQLite would delete the log without a checkpoint.
      it('lets the second node open the shared memory for writing, and refuses its locks', async () => {
        await hold(`${SQLITE}\n      database = connect(args[0])`, mounts.a);
        const script = `  say(error_of(fcntl.lockf, os.open(args[0], os.O_RDWR), fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 128))`;
        assert.equal(await python(script, [`${mounts.b}/db-shm`]), 'ENOLCK\n');
      });

      it('serves nodes in turn, each as soon as the last has closed', async () => {
        const script = `${SQLITE}
      for dir in args * 10:
        database = connect(dir); insert(database, 1); database.close()`;
        await python(script, [mounts.a, mounts.b, mounts.c]);
        assert.equal(await check(), 'ok\n30\n');
      });

      it("serves several processes on a node that is not the file's home", async () => {
        await hold(`${SQLITE}\n      database = connect(args[0])`, mounts.b);
        await Promise.all([1, 2, 3].map(() => python(`${SQLITE}\n      insert(connect(args[0]), 50)`, [mounts.b])));
        await holders.pop().stop('SIGKILL');
        assert.equal(await check(), 'ok\n150\n');
      });

      it('keeps every commit of three nodes that all keep trying', async () => {
        const script = `${SQLITE}
      for round in range(4):
        while True:
          try: database = connect(args[0]); insert(database, 1); break
          except sqlite3.OperationalError: database = None; time.sleep(0.05)
        insert(database, 4); database.close()`;
        await Promise.all([mounts.a, mounts.b, mounts.c].map((dir) => python(script, [dir])));
        assert.equal(await check(), 'ok\n60\n');
      });
    });

    for (const [layout, options, lockFile] of [
      ['a directory', 'subdir=True', 'db/lock.mdb'],
      ['one file', 'subdir=False', 'db-lock'],
    ]) {
      describe(`LMDB in ${layout}`, () => {
        const open = (more = '') => `${LMDB}\n      environment = lmdb.open(args[0] + '/db', ${options}, ${more})`;
        const write = (dir, prefix) => python(`${open()}; put(environment, b'${prefix}', 50)`, [dir]);
        const COUNT = `${open('readonly=True')}; say(sum(1 for _ in environment.begin().cursor()))`;

        it('refuses a second writing node, and admits it once the first has gone', async () => {
          const first = await hold(`${open()}; put(environment, b'first', 50)`, mounts.a);
          await assert.rejects(write(mounts.b, 'second'), /Read-only file system/);
          await logged('b', lockFile);
          await first.stop('SIGKILL');
          await Promise.all(['second', 'third', 'fourth'].map((prefix) => write(mounts.b, prefix)));
          assert.equal(await python(COUNT, [mounts.c]), '200\n');
        });

        it('refuses a writer on another node while a program in the store has it open, and serves a reader', async () => {
          await write(mounts.a, 'key');
          await hold(open(), mounts.cluster.node('a').dir + mounts.path);
          await assert.rejects(write(mounts.b, 'second'), /Read-only file system/);
          assert.equal(await python(COUNT, [mounts.b]), '50\n');
        });

        it('serves readers that start on every node at once', async () => {
          await write(mounts.a, 'key');
          const readers = await Promise.all([mounts.a, mounts.b, mounts.c, mounts.b].map((dir) => hold(COUNT, dir)));
          for (const { stdout } of readers) assert.match(stdout, /^50\n/);
        });
      });
    }

    it('knows another such program by its locks, for as long as any of its processes stays', async () => {
      const first = await hold(`${JOIN_MEMORY}\n      memory = join()`, mounts.a);
      const second = await hold(`${JOIN_MEMORY}\n      memory = join()`, mounts.a);
      const attempt = () => outputOf(startPython(`${JOIN_MEMORY}\n      say(error_of(join))`, [mounts.b]));
      await first.stop('SIGKILL');
      assert.equal(await attempt(), 'ENOLCK\n');
      await logged('b', 'region');
      await second.stop('SIGKILL');
      assert.equal(await attempt(), 'None\n');
    });

    it('leaves alone a lock file of such a name, and such locks without a mapping', async () => {
      fs.writeFileSync(`${mounts.a}/job`, 'not a database, though long enough');
      const script = `
      fd = os.open(args[0] + '/job-lock', os.O_RDWR | os.O_CREAT)
      error_of(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1); fcntl.lockf(fd, fcntl.LOCK_SH, 1)`;
      for (const dir of [mounts.a, mounts.b]) await hold(script, dir);
    });
  });
}

describe('a file as shared memory when nodes are killed @slow', () => {
  const started = [];
  let cluster;
  before(function () {
    needMounts(this, 'python3');
  });
  afterEach(async () => {
    await Promise.all(started.splice(0).map((program) => program.stop('SIGKILL')));
    await cluster?.close();
  });

  const lockFileOn = (name) => `${cluster.node(name).mount}/work/lock.mdb`;
  const openOn = (name) => python(`  say(error_of(os.open, args[0], os.O_RDWR))`, [lockFileOn(name)]);
  async function holdOn(name) {
    started.push(startPython(`  os.open(args[0], os.O_RDWR); say('held'); signal.pause()`, [lockFileOn(name)]));
    await started.at(-1).printed(/held/);
    return started.at(-1);
  }

  it('stays with its node when its home dies, and is free when that node dies too', async () => {
    const nodes = Object.fromEntries([...'abc'].map((name) => [name, { mount: true }]));
    cluster = await startCluster(5, { nodes, config: { replicas: 3 } });
    fs.mkdirSync(`${cluster.node('c').mount}/work`);
    fs.writeFileSync(lockFileOn('c'), '');
    await holdOn('a');
    await cluster.node('c').kill();
    await eventually(() => /without node c/.test(cluster.node('b').program.stderr));
    assert.equal(await openOn('b'), 'EROFS\n');
    await cluster.node('a').kill();
    await eventually(async () => (await openOn('b')) === 'None\n');
  });

  it('serves one node at a time on a side without a majority', async () => {
    const config = { policies: [{ path: '/work', partition: 'branch' }] };
    const trees = { a: { '/work/lock.mdb': '' }, b: {}, c: {}, d: {}, e: {} };
    cluster = await startCluster(trees, { nodes: { a: { mount: true }, b: { mount: true } }, config });
    await Promise.all([...'cde'].map((name) => cluster.node(name).kill()));
    await eventually(() => [...'ab'].every((name) => /stopped serving/.test(cluster.node(name).program.stderr)));
    await eventually(async () => (await openOn('b')) === 'None\n');
    await eventually(async () => (await openOn('a')) === 'None\n');
    const [first, second] = [await holdOn('a'), await holdOn('a')];
    await second.stop('SIGKILL');
    assert.equal(await openOn('b'), 'EROFS\n');
    await first.stop('SIGKILL');
    await eventually(async () => (await openOn('b')) === 'None\n');
  });
});
