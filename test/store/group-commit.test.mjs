import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { createRequire } from 'node:module';
import { GroupCommit } from '#dist/store/group-commit.js';
import { OwnThreads } from '#dist/store/own-threads.js';
import { errno } from '#dist/store/system.js';
import { FILE, LOCAL_STORES, makeFolder, needAddon, removeFolder, using } from './support.mjs';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

describe('a small call beside a sync', () => {
  function onDisk() {
    const disk = { nowMs: 0, writeMs: 0, syncs: [] };
    const inline = {
      lstat: () => 'inline',
      open: () => 'inline',
      write: () => ((disk.nowMs += disk.writeMs), 'inline'),
    };
    const sync = () => new Promise((resolve) => disk.syncs.push(resolve));
    const blocking = { sync, open: () => 'off', write: () => 'off' };
    const commits = new GroupCommit(inline, blocking, { nowMs: () => disk.nowMs });
    /** Where three writes run during a sync that then takes `durationMs` more. */
    async function writesBeside(durationMs) {
      const syncing = commits.sync(0, false);
      const places = times(3, () => commits.small.write());
      disk.nowMs += durationMs;
      disk.syncs.pop()(0);
      await syncing;
      return places.join();
    }
    return { disk, commits, writesBeside };
  }

  it('stays inline while it is not held up, however long the sync takes', async () => {
    const { writesBeside } = onDisk();
    for (const durationMs of [1, 1000, 1]) assert.equal(await writesBeside(durationMs), 'inline,inline,inline');
  });

  it('leaves the loop if the journal holds it up, for as long as syncs are slow', async () => {
    const { disk, commits, writesBeside } = onDisk();
    disk.writeMs = 30;
    assert.equal(await writesBeside(20), 'inline,inline,off');
    for (let count = 0; count < 10; count++) assert.equal(await writesBeside(1000), 'off,off,off');
    disk.writeMs = 0;
    assert.equal(commits.small.write(), 'inline');
    void commits.sync(0, false);
    const { lstat, open } = commits.small;
    assert.deepEqual([lstat(), open(0, '', 0), open(0, '', constants.O_CREAT)], ['inline', 'inline', 'off']);
    disk.nowMs += 5000;
    assert.equal(await writesBeside(1), 'inline,inline,inline');
  });
});

describe('syncs that are asked for at once', () => {
  function slowDisk() {
    const waiting = [];
    return { waiting, sync: () => new Promise((resolve) => waiting.push(resolve)) };
  }

  it('wait for the disk together, up to a bound, and leave room in the thread pool', async () => {
    const [pool, threads] = [slowDisk(), slowDisk()];
    const sync = new OwnThreads().beyondPool('sync', pool.sync, threads.sync);
    const counts = () => [pool.waiting.length, threads.waiting.length];
    const syncs = times(130, (fd) => sync(fd, false));
    assert.deepEqual(counts(), [2, 128]);
    syncs.push(sync(130, false));
    assert.deepEqual(counts(), [3, 128]);
    for (const end of [...pool.waiting.splice(0), ...threads.waiting.splice(0)]) end(0);
    await Promise.all(syncs);
    void sync(0, false);
    assert.deepEqual(counts(), [1, 0]);
  });

  it('go to the pool if there is no thread to be had', async () => {
    const pool = slowDisk();
    const sync = new OwnThreads().beyondPool('sync', pool.sync, () => undefined);
    const syncs = times(5, (fd) => sync(fd, false));
    await nextTurn();
    for (const end of pool.waiting) end(0);
    assert.deepEqual(await Promise.all(syncs), [0, 0, 0, 0, 0]);
  });

  it('are not repeated after a failure, which the kernel reports only once', async () => {
    const sync = new OwnThreads().beyondPool(
      'sync',
      async () => 0,
      async () => errno('EAGAIN'),
    );
    assert.deepEqual(await Promise.all(times(3, (fd) => sync(fd, false))), [0, 0, errno('EAGAIN')]);
  });

  it('each get their own result from the addon', async function () {
    const { sync } = needAddon(this)({ isOffLoop: true, isBlocking: true, timed: (call) => call });
    const folder = makeFolder();
    try {
      await using(LOCAL_STORES.native(this, folder), (store) =>
        using(store.create('/file', FILE, 'write'), async ({ fd }) => {
          const results = await Promise.all(times(20, (index) => sync(index % 2 ? -1 : fd, index % 4 === 0)));
          assert.deepEqual(
            results,
            times(20, (index) => (index % 2 ? errno('EBADF') : 0)),
          );
        }),
      );
    } finally {
      removeFolder(folder);
    }
  });

  it('let a thread be stopped in their midst', async function () {
    needAddon(this);
    const code = `
      const { parentPort, workerData } = require('node:worker_threads');
      const { read } = require(workerData).loadAddon('sys').callsOnOwnThreads(false);
      const again = () => read(-1, Buffer.alloc(8), 0).then(again);
      for (let count = 0; count < 16; count++) again();
      parentPort.postMessage('calling');`;
    const workerData = createRequire(import.meta.url).resolve('#dist/base/host/addon.js');
    const worker = new Worker(code, { eval: true, workerData });
    await once(worker, 'message');
    assert.equal(await worker.terminate(), 1);
  });
});
