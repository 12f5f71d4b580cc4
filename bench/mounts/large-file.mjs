// One client reads and writes a large file, in order and at random. FedFS has the file on the first node.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { MIB } from '../support/stores.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const FULL = { turns: 3, burstSeconds: 0.25, heldMebibytes: 4096 };
const QUICK = { turns: 1, mebibytes: 8, burstSeconds: 0.05 };
const SMALL_BYTES = 4096;
/** The sync after random writes is not bounded in time, so their number is. */
const RANDOM_WRITES = 4096;
/** Adaptive migration must see all I/O, so root's mount then does without passthrough too. */
const NO_PASSTHROUGH = { key: 'fedfs', name: 'FedFS, no passthrough', env: { FEDFS_MIGRATION: 'adaptive' } };

/** @param places Which mount writes, and which reads. */
function workloadOf({ writer, reader }, { mebibytes, burstSeconds }) {
  const size = mebibytes * MIB;
  const burst = { bs: SMALL_BYTES, size, seconds: burstSeconds };

  return async function* (contender) {
    const on = (mount, name) => `${contender.mounts[mount]}/${name}`;
    const pass = (verb, mount, name) => contender.load(verb, [on(mount, name)], { count: mebibytes });
    const read = (name, options) => contender.fio(on(reader, name), { ...burst, ...options });
    const write = (options) => contender.fio(on(writer, 'synced'), options);
    await contender.run('touch', ...['closed', 'synced', 'in-order', 'at-random'].map((name) => on(0, name)));
    await contender.syncDisk();

    const closed = await pass('write', writer, 'closed');
    const fresh = await pass('check', reader, 'closed');
    await pass('verify', reader, 'closed');
    await contender.run('rm', on(writer, 'closed'));
    yield { closed: closed.rate, fresh: fresh.rate };

    await contender.syncDisk();
    const synced = await write({ rw: 'write', bs: MIB, size, buffer_pattern: '"S"' });
    const scattered = await write({ rw: 'randwrite', ...burst, number_ios: RANDOM_WRITES, buffer_pattern: '"R"' });
    const counts = await contender.run('sh', '-c', 'wc -c <"$0"; tr -d S <"$0" | wc -c', on(reader, 'synced'));
    assert.equal(counts, `${size}\n${scattered.bytes}\n`);
    if (contender.kind === 'fedfs') assert.equal(fs.statSync(`${contender.stores[0]}/synced`).size, size);
    await contender.run('rm', on(writer, 'synced'));
    yield { synced: synced.rate, randomWrite: scattered.rate };

    // Two files, since what a node has read of one cannot be taken out of its own cache.
    const names = ['in-order', 'at-random'];
    for (const name of names) await pass('write', 0, name);
    await contender.evict(...names.map((name) => on(0, name)));
    const cold = await pass('check', reader, 'in-order');
    const warm = await read('in-order', { rw: 'read', time_based: 1, bs: MIB });
    const randomWarm = await read('in-order', { rw: 'randread', time_based: 1 });
    const randomCold = await read('at-random', { rw: 'randread' });
    for (const name of names) await pass('verify', reader, name);
    await contender.run('rm', ...names.map((name) => on(0, name)));
    yield { cold: cold.rate, warm: warm.rate, randomCold: randomCold.rate, randomWarm: randomWarm.rate };
  };
}

/** @param targets For writing until closed, for a first read, and for the other passes in order. */
function figuresOf(file, rivals, { write, firstRead, other }) {
  const inOrder = (name, target) => ({ name, unit: 'MiB/s', targets: [[target, ...rivals]] });
  const atRandom = (name) => ({ name, unit: 'calls/s' });
  return {
    closed: inOrder(`write ${file}, until closed`, write),
    synced: inOrder(`write ${file}, until on disk`, other),
    fresh: inOrder(`read ${file}, just written`, firstRead),
    cold: inOrder(`read ${file}, cold`, firstRead),
    warm: inOrder(`read ${file}, warm`, other),
    randomWrite: atRandom('random 4 KiB writes, until on disk'),
    randomCold: atRandom('random 4 KiB reads, cold'),
    randomWarm: atRandom('random 4 KiB reads, warm'),
  };
}

export function ownFile(options) {
  const size = options.quick ? QUICK : { ...FULL, mebibytes: 256 };
  return contest(options, {
    entries: ['fedfs', 'user', NO_PASSTHROUGH, 'local', 'mergerfs'],
    size,
    workload: workloadOf({ writer: 0, reader: 0 }, size),
    figures: figuresOf("the node's own file", ['local'], { write: 0.9, firstRead: 0.9, other: 0.9 }),
  });
}

export function remoteFile(options) {
  const size = options.quick ? QUICK : { ...FULL, mebibytes: 128 };
  return contest(options, {
    entries: ['fedfs', ...DISTRIBUTED],
    size,
    workload: workloadOf({ writer: 1, reader: 2 }, size),
    figures: figuresOf('a remote file', DISTRIBUTED, { write: 1.5, firstRead: 2, other: 1 }),
  });
}
