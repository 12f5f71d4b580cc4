import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { Worker } from 'node:worker_threads';
import { systemClock } from '#dist/base/clock.js';
import { ConfigError, ignoring } from '#dist/base/errors.js';
import { openLocalStore } from '#dist/store/local-store.js';
import { portableSystem } from '#dist/store/portable-system.js';
import { errno } from '#dist/store/system.js';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { DIRECTORY, get, list, LOCAL_STORES, makeFolder, me, put, removeFolder, using } from './support.mjs';

const NOBODY = 65534;
const O_CLOEXEC = 0o2000000;

/** Runs `test` without root's privileges. */
async function asUser(test) {
  if (!isRoot) return test();
  process.seteuid(NOBODY);
  try {
    return await test();
  } finally {
    process.seteuid(0);
  }
}

/** Another program, which keeps putting links to `../outside` in place of `d` and `d/f`. */
const SWAPPER = `
  const fs = require('node:fs');
  const { parentPort, workerData: { dir, stop } } = require('node:worker_threads');
  const swap = (path, link) => {
    fs.renameSync(path, dir + '/aside');
    fs.renameSync(link, path);
    fs.renameSync(path, link);
    fs.renameSync(dir + '/aside', path);
  };
  fs.symlinkSync(dir + '/../outside', dir + '/to-directory');
  fs.symlinkSync(dir + '/../outside/f', dir + '/to-file');
  parentPort.postMessage('started');
  while (Atomics.load(stop, 0) === 0) {
    swap(dir + '/d', dir + '/to-directory');
    swap(dir + '/d/f', dir + '/to-file');
  }`;

/** Another program, which holds a lease on a file until its input ends. */
const LEASE_HOLDER = `
import fcntl, os, signal, sys
signal.signal(signal.SIGIO, lambda *_: print('asked', flush=True))
fcntl.fcntl(os.open(sys.argv[1], os.O_RDWR), fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('held', flush=True)
sys.stdin.read()`;

describe('a store on a real directory', () => {
  let top, dir;

  beforeEach(() => {
    top = makeFolder();
    dir = `${top}/store`;
    fs.mkdirSync(dir);
    for (const folder of [top, dir]) fs.chmodSync(folder, 0o777);
  });
  afterEach(() => removeFolder(top));

  it('names the cause and the remedy when the directory cannot serve', async () => {
    fs.writeFileSync(`${top}/file`, '');
    fs.mkdirSync(`${top}/unreadable`, 0o111);
    fs.mkdirSync(`${top}/unsearchable`, 0o444);
    const problems = {
      missing: /missing does not exist; create it/,
      file: /file is not a directory; name a directory/,
      unreadable: /cannot be read by this user; grant/,
      unsearchable: /cannot be read by this user; grant/,
    };
    for (const [name, message] of Object.entries(problems)) {
      const opening = asUser(() => openLocalStore(`${top}/${name}`, systemClock, portableSystem));
      await assert.rejects(opening, (error) => error instanceof ConfigError && message.test(error.message));
    }
  });

  it("lists a directory without changing its access time, and lists another user's too", async () => {
    fs.mkdirSync(`${dir}/d`);
    fs.writeFileSync(`${dir}/d/f`, '');
    fs.utimesSync(`${dir}/d`, 1000, 2000);
    await using(openLocalStore(dir, systemClock), async (store) => {
      const count = () => using(store.openDirectory('/d'), async (reader) => (await reader.read(9)).names.length);
      assert.equal(await count(), 1);
      assert.equal(fs.statSync(`${dir}/d`).atimeMs, 1_000_000);
      assert.equal(await asUser(count), 1);
    });
  });

  it('has the disk id of another store on its file system, and of no other', async () => {
    const idOf = (path) => using(openLocalStore(path, systemClock), (store) => store.diskId);
    assert.equal(await idOf(dir), await idOf(top));
    assert.notEqual(await idOf(dir), await idOf('/proc'));
  });

  it('works on a worker thread, with the addon or without', async () => {
    const source = `
      const { openLocalStore } = require('#dist/store/local-store.js');
      const { systemClock } = require('#dist/base/clock.js');
      const { dir, name } = require('node:worker_threads').workerData;
      const store = openLocalStore(dir, systemClock);
      Promise.resolve(store.create(name, { mode: 0o644, uid: 0, gid: 0 }, 'write'))
        .then((file) => file.write(Buffer.alloc(1 << 20), 0).then(() => file.close()))
        .then(() => store.close());`;
    for (const [name, env] of Object.entries({ '/with': process.env, '/without': { FEDFS_ADDON_DIR: top } })) {
      await once(new Worker(source, { eval: true, env, workerData: { dir, name } }), 'exit');
      assert.equal(fs.statSync(dir + name).size, 1 << 20);
    }
  });

  it('prints nothing on a worker thread where the kernel gives no file handles', async () => {
    const source = `
      const { openLocalStore } = require('#dist/store/local-store.js');
      const { nativeBackEnd } = require('#dist/store/native-system.js');
      const clock = { ...require('#dist/base/clock.js').systemClock, wallMs: () => 1 };
      const store = openLocalStore(require('node:worker_threads').workerData, clock, (callMode) => {
        const system = nativeBackEnd()(callMode);
        const newborn = async (stat) => ({ ...(await stat), hasHandle: false, birthtimeNs: 1_000_000n });
        return { ...system, fstat: (fd) => newborn(system.fstat(fd)) };
      });
      store.watcher.inspect('/', true).then(() => store.close());`;
    const worker = new Worker(source, { eval: true, stderr: true, workerData: dir });
    const [printed] = await Promise.all([worker.stderr.toArray(), once(worker, 'exit')]);
    assert.equal(printed.join(''), '');
  });

  it("waits for another program's lease off the event loop", async function () {
    need(this, hasProgram('python3'), 'python3');
    fs.writeFileSync(`${dir}/f`, 'text');
    const holder = spawn('python3', ['-c', LEASE_HOLDER, `${dir}/f`]);
    const exit = once(holder, 'exit');
    await once(holder.stdout, 'data');
    await using(openLocalStore(dir, systemClock), async (store) => {
      const reading = get(store, '/f');
      const first = await Promise.race([reading, once(holder.stdout, 'data').then(() => 'asked')]).finally(() =>
        holder.stdin.end(),
      );
      assert.deepEqual([first, await reading], ['asked', 'text']);
    }).finally(() => exit);
  });

  it('examines entries whose type the file system does not give, and skips those that have gone', async () => {
    fs.mkdirSync(`${dir}/d`);
    fs.writeFileSync(`${dir}/f`, '');
    const readDirectory = () => ({ names: ['d', 'gone', 'f'], types: [], isLast: true });
    const store = openLocalStore(dir, systemClock, (callMode) => ({ ...portableSystem(callMode), readDirectory }));
    assert.deepEqual(await using(store, () => list(store, '/')), { d: 'directory', f: 'file' });
  });

  it('leaves nothing behind when it cannot give a new file its owner', async function () {
    need(this, isRoot, 'root');
    const store = openLocalStore(dir, systemClock, (callMode) => ({
      ...portableSystem(callMode),
      chown: () => errno('EDQUOT'),
    }));
    await using(store, async () => {
      for (const mode of [0o100644, 0o040755]) {
        await assert.rejects(store.make('/new', { mode, uid: 11, gid: 22 }), { code: 'EDQUOT' });
      }
    });
    assert.deepEqual(fs.readdirSync(dir), []);
  });

  for (const [kind, open] of Object.entries(LOCAL_STORES)) {
    describe(kind, () => {
      let store;
      beforeEach(function () {
        store = undefined;
        store = open(this, dir);
      });
      afterEach(() => store?.close());

      it('keeps plain files, and stays with its directory when that is moved', async () => {
        fs.renameSync(dir, `${top}/moved`);
        await store.make('/d', DIRECTORY);
        await put(store, '/d/\xc3\xa9', 'text');
        assert.equal(fs.readFileSync(`${top}/moved/d/é`, 'utf8'), 'text');
        const expected = fs.lstatSync(`${top}/moved/d/é`, { bigint: true });
        for (const [field, value] of Object.entries(await store.lstat('/d/\xc3\xa9'))) {
          if (field !== 'generation' && field !== 'hasHandle') assert.equal(BigInt(value), expected[field], field);
        }
      });

      it('refuses text that would become another path as bytes', async () => {
        for (const path of ['/\u012e\u012e', '/..\0', '/..', '//etc', 'x']) {
          await assert.rejects(store.lstat(path), { code: 'EINVAL' });
        }
      });

      it('does not open a FIFO', async () => {
        execFileSync('mkfifo', [`${dir}/fifo`]);
        await assert.rejects(store.open('/fifo', 'write'), { code: 'ENXIO' });
        await assert.rejects(store.openDirectory('/fifo'), { code: 'ENOTDIR' });
        await assert.rejects(store.setAttributes('/fifo', { size: 0 }), { code: 'EINVAL' });
        assert.deepEqual(await list(store, '/'), { fifo: 'fifo' });
      });

      it('passes no descriptor on to a child', async () => {
        for (const opening of [
          () => store.create('/f', { ...me, mode: 0o600 }, 'read'),
          () => store.open('/f', 'read'),
        ]) {
          const info = await using(opening(), ({ fd }) => fs.readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'));
          assert.ok(parseInt(/flags:\s*(\d+)/.exec(info)[1], 8) & O_CLOEXEC);
        }
      });

      it('acts as its user when that is not root, who can still append to a file made read-only', () =>
        asUser(async () => {
          await using(store.create('/f', { mode: 0o444, uid: 11, gid: 22 }, 'write'), async (file) => {
            await Promise.all([...'aaa'].map((text) => file.write(Buffer.from(text), 'end')));
            assert.equal((await file.stat()).uid, process.geteuid());
          });
          assert.equal(await get(store, '/f'), 'aaa');
          await assert.rejects(store.open('/f', 'write'), { code: 'EACCES' });
        }));

      it('stays inside while another program swaps links in @slow', async () => {
        for (const folder of [`${dir}/d`, `${top}/outside`]) fs.mkdirSync(folder);
        fs.writeFileSync(`${dir}/d/f`, '');
        fs.writeFileSync(`${top}/outside/f`, 'outside');
        fs.writeFileSync(`${top}/outside/victim`, 'outside');
        const describeOutside = () =>
          ['', '/f', '/victim'].map((name) => fs.statSync(`${top}/outside${name}`, { bigint: true }));
        const before = describeOutside();
        const stop = new Int32Array(new SharedArrayBuffer(4));
        const swapper = new Worker(SWAPPER, { eval: true, workerData: { dir, stop } });
        const exit = once(swapper, 'exit');
        await once(swapper, 'message');

        let linksMet = 0;
        const attempt = (call) =>
          Promise.resolve(call).catch((error) => {
            ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EINVAL', 'ENOTSUP')(error);
            if (error.code !== 'ENOENT') linksMet++;
          });
        try {
          for (let round = 0; round < 100 || linksMet < 10; round++) {
            assert.notEqual(await attempt(get(store, '/d/f')), 'outside');
            await attempt(store.setAttributes('/d/f', { size: 0, mode: 0o600, mtimeNs: 1000n }));
            await attempt(store.make(`/d/${round}`, { ...me, mode: 0o040777 }));
            await attempt(put(store, `/d/new-${round}`, 'inside'));
            await attempt(store.link('/d/f', `/link-${round}`));
            await attempt(store.rename(`/d/new-${round}`, '/d/victim', true));
            await attempt(store.unlink('/d/victim'));
          }
        } finally {
          Atomics.store(stop, 0, 1);
          await exit;
        }
        assert.deepEqual(describeOutside(), before);
      });
    });
  }
});
