import assert from 'node:assert/strict';
import nodeFs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'fedfs';
import { Program, startCluster } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';
import { outcomeOf, PATIENT, runProgram, startFederation } from './federation.mjs';

/** A slow machine can only make this true wrongly, never false. */
async function keepsWaiting(promise) {
  return (await Promise.race([outcomeOf(promise), sleep(200, 'waiting')])) === 'waiting';
}

describe('FileHandle.lock @slow', () => {
  let federation, handles;

  before(async () => {
    federation = await startFederation({ a: { '/lock': '0' }, b: {} });
  });
  after(() => federation?.close());
  beforeEach(async () => {
    handles = await Promise.all(federation.everyFs.map((fs) => fs.open('/lock', 'r+')));
  });
  afterEach(() => Promise.all(handles.map((handle) => handle.close())));

  it('lets a counter on three members lose no update', async () => {
    const count = async (handle) => {
      for (let round = 0; round < 30; round++) {
        await handle.lock('exclusive');
        const { buffer, bytesRead } = await handle.read({ position: 0 });
        await handle.write(`${Number(buffer.toString('utf8', 0, bytesRead)) + 1}`, 0);
        await handle.unlock();
      }
    };
    await Promise.all(handles.map(count));
    assert.equal(await federation.b.fs.readFile('/lock', 'utf8'), '90');
  });

  it('is shared among readers, and a writer waits for the last to unlock or close', async () => {
    await Promise.all([handles[0].lock('shared'), handles[1].lock('shared')]);
    const writer = handles[2].lock('exclusive');
    await handles[0].unlock();
    assert.ok(await keepsWaiting(writer));
    await handles[1].close();
    await writer;
  });

  it('does not deadlock when two readers both become writers', async () => {
    const readers = handles.slice(1);
    await Promise.all(readers.map((handle) => handle.lock('shared')));
    await Promise.all(readers.map((handle) => handle.lock('exclusive').then(() => handle.unlock())));
    await handles[0].lock('exclusive');
    assert.ok(await keepsWaiting(handles[1].lock('shared')));
  });

  it('stops waiting when its signal aborts, its handle closes or its federation closes', async () => {
    await handles[0].lock('exclusive');
    const leaver = await connect({ config: federation.cluster.configFile });
    const controller = new AbortController();
    const waits = [
      handles[1].lock('shared', { signal: controller.signal }),
      handles[2].lock('shared'),
      (await leaver.fs.open('/lock')).lock('shared'),
    ];
    const outcomes = Promise.all(waits.map(outcomeOf));
    assert.ok(await keepsWaiting(outcomes));
    controller.abort();
    await handles[2].close();
    await leaver.close();

    assert.deepEqual(await outcomes, ['ABORT_ERR', 'ABORT_ERR', 'EINTR']);
    await handles[0].unlock();
    await handles[1].lock('exclusive');
  });

  it('is freed when its process is killed', async () => {
    const holder = runProgram(federation.cluster, async ({ connect }) => {
      const { fs } = await connect();
      await (await fs.open('/lock')).lock('exclusive');
      console.log('locked');
    });
    try {
      await holder.printed(/locked/);
      const wait = handles[1].lock('exclusive');
      assert.ok(await keepsWaiting(wait));
      await holder.stop('SIGKILL');
      await wait;
    } finally {
      await holder.stop('SIGKILL');
    }
  });
});

describe('FileHandle.lock beside a mount @slow', () => {
  let cluster, federation;

  before(async function () {
    need(this, isRoot && nodeFs.existsSync('/dev/fuse') && hasProgram('python3'), 'root, FUSE and python3');
    cluster = await startCluster({ a: { '/lock': '' }, b: {} }, { config: PATIENT, nodes: { b: { mount: true } } });
    federation = await connect({ config: cluster.configFile });
  });
  after(async () => {
    await federation?.close();
    await cluster?.close();
  });

  for (const call of ['flock', 'lockf']) {
    it(`excludes, and is excluded by, a program that calls ${call}`, async () => {
      const script = `
import fcntl, signal, sys
file = open(sys.argv[1], 'r+')
try: fcntl.${call}(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError: print('refused', flush=True)
fcntl.${call}(file, fcntl.LOCK_EX)
print('locked', flush=True)
signal.pause()`;
      const handle = await federation.fs.open('/lock');
      await handle.lock('shared');
      const program = new Program('python3', ['-c', script, `${cluster.node('b').mount}/lock`]);
      try {
        await program.printed(/refused|locked/);
        assert.equal(program.stdout.trim(), 'refused');
        await handle.unlock();
        await program.printed(/locked/);
        const wait = handle.lock('shared');
        assert.ok(await keepsWaiting(wait));
        await program.stop();
        await wait;
      } finally {
        await program.stop();
        await handle.close();
      }
    });
  }
});
