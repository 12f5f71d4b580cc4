// One client reads and writes a large file, in order and at random. FedFS has the file on the first node.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { MIB } from '../support/stores.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const FULL = { turns: 5, rehearsalSeconds: 4, seconds: 35, passSeconds: 2, burstSeconds: 0.25, heldMebibytes: 4096 };
const QUICK = { turns: 1, mebibytes: 8, passSeconds: 1, burstSeconds: 0.05 };
const SMALL_BYTES = 4096;
/** The sync after random writes is not bounded in time, so their number is. */
const RANDOM_WRITES = 4096;
/** Adaptive migration must see all I/O, so the data takes the way that it does on an ordinary user's mount. */
const NO_PASSTHROUGH = { kind: 'fedfs', name: 'FedFS, no passthrough', env: { FEDFS_MIGRATION: 'adaptive' } };

/** @param places Which mount writes, and which reads. */
function workloadOf({ writer, reader }, { mebibytes, passSeconds, burstSeconds }) {
  const pass = { bs: MIB, seconds: passSeconds };
  const burst = { bs: SMALL_BYTES, seconds: burstSeconds };

  return async function* (contender, turn) {
    const on = (mount, name) => `${contender.mounts[mount]}/${name}-${turn}`;
    const write = (mount, name) =>
      contender.load('write', [on(mount, name)], { count: mebibytes, seconds: passSeconds });
    const read = (name, options) => contender.fio(on(reader, name), options);
    const names = ['closed', 'synced', 'in-order', 'at-random'];
    await contender.run('touch', ...names.map((name) => on(0, name)));
    await contender.syncDisk();

    const closed = await write(writer, 'closed');
    const fresh = await contender.load('check', [on(reader, 'closed')], { count: closed.done, seconds: passSeconds });
    await contender.run('rm', on(writer, 'closed'));
    yield { closed: closed.rate, fresh: fresh.rate };

    await contender.syncDisk();
    const synced = await contender.fio(on(writer, 'synced'), { rw: 'write', size: mebibytes * MIB, ...pass });
    const scattering = { rw: 'randwrite', size: synced.bytes, number_ios: RANDOM_WRITES, ...burst };
    const scattered = await contender.fio(on(writer, 'synced'), scattering);
    if (contender.kind === 'fedfs')
      assert.equal(fs.statSync(`${contender.stores[0]}/synced-${turn}`).size, synced.bytes);
    await contender.run('rm', on(writer, 'synced'));
    yield { synced: synced.rate, randomWrite: scattered.rate };

    // Two files, since what a node has read of one cannot be taken out of its own cache.
    const sizes = [await write(0, 'in-order'), await write(0, 'at-random')].map(({ done }) => done * MIB);
    await contender.evict(on(0, 'in-order'), on(0, 'at-random'));
    const cold = await read('in-order', { rw: 'read', size: sizes[0], ...pass });
    const again = { size: cold.bytes, time_based: 1 };
    const warm = await read('in-order', { rw: 'read', ...again, ...burst, bs: MIB });
    const randomWarm = await read('in-order', { rw: 'randread', ...again, ...burst });
    const randomCold = await read('at-random', { rw: 'randread', size: sizes[1], ...burst });
    await contender.run('rm', on(0, 'in-order'), on(0, 'at-random'));
    yield { cold: cold.rate, warm: warm.rate, randomCold: randomCold.rate, randomWarm: randomWarm.rate };
  };
}

function figuresOf(file, target) {
  const inOrder = (name) => ({ name, unit: 'MiB/s', targets: [target] });
  const atRandom = (name) => ({ name, unit: 'calls/s' });
  return {
    closed: inOrder(`write ${file}, until closed`),
    synced: inOrder(`write ${file}, until on disk`),
    fresh: inOrder(`read ${file}, just written`),
    cold: inOrder(`read ${file}, cold`),
    warm: inOrder(`read ${file}, warm`),
    randomWrite: atRandom('random 4 KiB writes, until on disk'),
    randomCold: atRandom('random 4 KiB reads, cold'),
    randomWarm: atRandom('random 4 KiB reads, warm'),
  };
}

export function ownFile(options) {
  const size = options.quick ? QUICK : { ...FULL, mebibytes: 256 };
  return contest(options, {
    entries: ['fedfs', NO_PASSTHROUGH, 'local', 'mergerfs'],
    size,
    workload: workloadOf({ writer: 0, reader: 0 }, size),
    figures: figuresOf("the node's own file", [0.9, 'local']),
  });
}

export function remoteFile(options) {
  const size = options.quick ? QUICK : { ...FULL, mebibytes: 128 };
  return contest(options, {
    entries: ['fedfs', ...DISTRIBUTED],
    size,
    workload: workloadOf({ writer: 1, reader: 2 }, size),
    figures: figuresOf('a remote file', [1, ...DISTRIBUTED]),
  });
}
