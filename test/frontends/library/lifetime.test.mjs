import assert from 'node:assert/strict';
import { once } from 'node:events';
import nodeFs from 'node:fs';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, startNode } from 'fedfs';
import { eventually, prepareCluster, startCluster } from '../../support/cluster.mjs';
import { outcomeOf, PATIENT, runProgram } from './federation.mjs';

for (const inline of [false, true]) {
  describe(`the life of a Federation ${inline ? 'on the event loop' : 'on a worker thread'} @slow`, () => {
    let cluster;
    afterEach(() => cluster.close());

    it('ends with close, which flushes what is open; it prints nothing and takes no signal', async () => {
      cluster = await prepareCluster(1, { config: PATIENT });
      const main = async ({ connect, startNode }, inline) => {
        const members = [await startNode({ name: 'a', inline }), await connect({ inline })];
        for (const [index, { fs }] of members.entries()) await (await fs.open(`/${index}`, 'w')).write('never closed');
        const unawaited = members[1].fs.writeFile('/unawaited', 'under way');
        if (process.eventNames().some((name) => String(name).startsWith('SIG'))) console.log('a signal is handled');
        for (const member of members.reverse()) await member.close();
        await unawaited;
      };
      const ending = await runProgram(cluster, main, [inline]).ended;

      assert.deepEqual(ending, { status: 0, signal: null, stdout: '', stderr: '' });
      assert.deepEqual(cluster.node('a').tree(), {
        '/0': 'never closed',
        '/1': 'never closed',
        '/unawaited': 'under way',
      });
    });

    it('refuses calls after close, but not another close', async () => {
      cluster = await prepareCluster(1, { config: PATIENT });
      const federation = await startNode({ config: cluster.config, name: 'a', inline });
      const handle = await federation.fs.open('/file', 'w');
      await federation.close();

      const { fs, status, where } = federation;
      for (const call of [() => fs.stat('/'), () => handle.write('late'), status, () => where('/')]) {
        await assert.rejects(call, { code: 'ENOTCONN', message: /the federation has been closed/ });
      }
      await handle.close();
      await federation.close();
    });

    it('does not begin on a taken port or a wrong name, says why, and leaves nothing running', async () => {
      cluster = await prepareCluster(1, { config: PATIENT });
      const [host, port] = cluster.node('a').address.split(':');
      const squatter = net.createServer().listen(port, host);
      await once(squatter, 'listening');
      const main = async ({ connect, startNode }, inline) => {
        const report = (error) => console.log(error.message);
        await startNode({ name: 'a', inline }).catch(report);
        await startNode({ name: 'z', inline }).catch(report);
        delete process.env.FEDFS_CONFIG;
        await connect({ inline }).catch(report);
      };
      const { status, stdout } = await runProgram(cluster, main, [inline]).ended.finally(() => squatter.close());

      assert.equal(status, 0);
      assert.match(stdout, new RegExp(`^.*${port}.*\\n.*no node named "z".*\\n.*FEDFS_CONFIG.*\\n$`));
    });

    it('reports on the federation', async () => {
      cluster = await startCluster(
        { a: { '/only': 'a', '/both': 'one' }, b: { '/both': 'another' } },
        { config: PATIENT },
      );
      const federation = await connect({ config: cluster.configFile, node: 'b', inline });
      try {
        await federation.fs.symlink('/', '/root');
        await federation.fs.writeFile('/new', '');
        const { homes, localPaths } = await federation.where('root/only');

        assert.deepEqual({ homes, localPaths }, { homes: ['a'], localPaths: { a: `${cluster.node('a').dir}/only` } });
        assert.deepEqual((await federation.where('/new')).homes, ['b']);
        await assert.rejects(federation.where('/none'), { code: 'ENOENT', path: '/none' });
        assert.deepEqual(
          (await federation.conflicts()).map(({ path }) => path),
          ['/both'],
        );
        assert.deepEqual(
          (await federation.status()).nodes.map(({ pid }) => pid),
          cluster.nodes.map(({ pid }) => pid),
        );
        assert.deepEqual(Object.keys((await federation.stats()).nodes).sort(), ['a', 'b']);
      } finally {
        await federation.close();
      }
    });

    it("gives EIO, with the node's name, for data whose home has died", async () => {
      cluster = await startCluster({ a: {}, b: {}, c: { '/file': '' } }, { config: { failureTimeout: '2s' } });
      const federation = await connect({ config: cluster.configFile, inline });
      try {
        const handle = await federation.fs.open('/file', 'r+');
        await cluster.node('c').kill();
        const saving = handle.write('lost').then(() => handle.close());
        await assert.rejects(saving, { code: 'EIO', errno: -5, message: /\(.*\bc\b.*\)$/ });
      } finally {
        await outcomeOf(federation.close());
      }
    });
  });
}

describe('the worker thread @slow', () => {
  let cluster;
  afterEach(() => cluster.close());

  it('fails the calls under way and all later ones with EIO if it dies', async () => {
    cluster = await startCluster({ a: { '/lock': '' } }, { config: PATIENT });
    const started = once(process, 'worker');
    const { fs, close } = await connect({ config: cluster.configFile });
    const [worker] = await started;
    const holder = await fs.open('/lock');
    await holder.lock('exclusive');
    const waiting = outcomeOf((await fs.open('/lock')).lock('exclusive'));
    await worker.terminate();

    await assert.rejects(holder.close(), { code: 'EIO', syscall: 'close', message: /thread/ });
    assert.deepEqual([await waiting, await outcomeOf(fs.stat('/')), await outcomeOf(close())], ['EIO', 'EIO', 'EIO']);
  });

  for (const [how, status] of [
    ['process.exit', 0],
    ['an uncaught error', 1],
  ]) {
    it(`flushes the open files of a program that ends with ${how}`, async () => {
      cluster = await startCluster({ a: { '/log': '' } }, { config: PATIENT });
      const main = async ({ connect }, throws) => {
        const file = await (await connect()).fs.open('/log', 'w');
        for (let count = 0; count < 200; count++) await file.write('line\n');
        if (throws) throw new Error('on purpose');
        process.exit(0);
      };
      assert.equal((await runProgram(cluster, main, [status !== 0]).ended).status, status);
      assert.equal(cluster.node('a').tree()['/log'].length, 1000);
    });
  }

  it('fails an exit at which that cannot be done', async () => {
    cluster = await startCluster({ a: { '/log': '' } }, { config: { failureTimeout: '1s' } });
    const main = async ({ connect }, pid) => {
      const file = await (await connect()).fs.open('/log', 'w');
      for (let count = 0; count < 200; count++) await file.write('line\n');
      process.kill(pid, 'SIGSTOP');
      await file.write('never arrives\n').catch(() => process.exit(3));
      process.kill(pid, 'SIGKILL');
      process.exit(0);
    };
    const { status, stderr } = await runProgram(cluster, main, [cluster.node('a').pid]).ended;
    // Without a token at that moment, the write itself has failed.
    if (status !== 3) assert.deepEqual([status, /could not be flushed/.test(stderr)], [1, true]);
  });

  it('answers for a node and a client whose program blocks its event loop for 15 s', async () => {
    cluster = await prepareCluster({ a: { '/input': 'from a' }, b: {}, c: {} });
    const release = `${cluster.root}/release`;
    const main = async ({ connect, startNode }, release) => {
      const { existsSync, writeSync } = await import('node:fs');
      const members = [await startNode({ name: 'a' }), await connect({ node: 'b' })];
      for (const [index, { fs }] of members.entries()) {
        await fs.mkdir(`/work-${index}`);
        await (await fs.open(`/work-${index}/open`, 'w')).write('unclosed');
      }
      writeSync(1, 'blocked\n');
      while (!existsSync(release)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
      console.log((await members[1].fs.readdir('/work-1')).length);
      for (const member of members.reverse()) await member.close();
    };
    const program = runProgram(cluster, main, [release]);
    let peer;
    try {
      await Promise.all([cluster.node('b').start(), cluster.node('c').start(), program.printed(/blocked/)]);
      peer = await connect({ config: cluster.configFile, node: 'c' });
      const { epoch } = await peer.status();
      let rounds = 0;
      for (const endMs = performance.now() + 15_000; performance.now() < endMs; rounds++, await sleep(500)) {
        assert.equal(await peer.fs.readFile('/input', 'utf8'), 'from a');
        for (const directory of ['/work-0', '/work-1']) {
          assert.equal(await peer.fs.readFile(`${directory}/open`, 'utf8'), 'unclosed');
          await peer.fs.writeFile(`${directory}/${rounds}`, '');
        }
      }
      const status = await peer.status();
      assert.deepEqual([status.epoch, status.healthy], [epoch, true]);
      await peer.close();
      nodeFs.writeFileSync(release, '');
      assert.deepEqual(await program.ended, {
        status: 0,
        signal: null,
        stdout: `blocked\n${rounds + 1}\n`,
        stderr: '',
      });
    } finally {
      await peer?.close();
      await program.stop();
    }
  });
});

describe('while a node is lost @slow', () => {
  it('a recursive mkdir goes on', async () => {
    const cluster = await startCluster(3, { config: { failureTimeout: '2s' } });
    const { fs, status, close } = await connect({ config: cluster.configFile });
    try {
      await cluster.node('c').kill();
      await eventually(async () => (await status()).nodes.at(-1).state === 'lost');
      assert.equal(await fs.mkdir('/made/deep/down', { recursive: true }), '/made');
      assert.deepEqual(cluster.node('a').tree(), { '/made/deep/down': null });
    } finally {
      await close().finally(() => cluster.close());
    }
  });
});

describe('an inline node @slow', () => {
  it('lets timers and peers in while its program does nothing but call it', async () => {
    const cluster = await prepareCluster(1, { config: PATIENT });
    const { fs, close } = await startNode({ config: cluster.config, name: 'a', inline: true });
    let hasFired = false;
    setTimeout(() => (hasFired = true), 50);
    for (let calls = 0; calls < 5_000_000 && !hasFired; calls++) await fs.stat('/');
    const firedMeanwhile = hasFired;
    await close().finally(() => cluster.close());
    assert.ok(firedMeanwhile);
  });
});
