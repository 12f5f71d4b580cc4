import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { connect, startNode } from '#dist/index.js';
import { assertRefused, canMount, markedProcesses, shell, shellOutput } from '../cli/helpers.mjs';
import {
  eventually,
  freePort,
  makeScratch,
  mountsUnder,
  readTree,
  removeScratch,
  startCluster,
  writeTree,
} from '../support/cluster.mjs';
import { need } from '../support/needs.mjs';

/** Only a refused connection can then make a node lost, however loaded the machine is. */
const config = { failureTimeout: '60s', startTimeout: '100s' };

describe('changing the nodes of a federation @slow', () => {
  let scratch, env, cluster;
  const at = (name) => path.join(scratch, name);
  const status = async () => JSON.parse((await cluster.fedfs(['status', '--json'])).stdout);
  const states = async () => Object.fromEntries((await status()).nodes.map(({ name, state }) => [name, state]));
  const pidOf = async (name) => (await status()).nodes.find((node) => node.name === name).pid;
  const processes = () => markedProcesses(env.FEDFS_TEST_MARK);

  async function kill(name) {
    const pid = await pidOf(name);
    process.kill(pid, 'SIGKILL');
    await eventually(() => !processes().includes(pid));
  }

  beforeEach(() => {
    scratch = makeScratch();
    writeTree(scratch, { tmp: null, mnt: null, '/one/1': 'one', '/two/2': 'two', '/new/theirs': 'joined' });
    env = { FEDFS_TEST_MARK: randomUUID(), TMPDIR: at('tmp') };
    cluster = undefined;
  });

  afterEach(async () => {
    await cluster?.close();
    for (const pid of processes()) {
      try {
        process.kill(pid, 'SIGKILL');
      } catch {
        // It ended just now.
      }
    }
    removeScratch(scratch);
  });

  it('join and leave go on while a program writes, and it follows them', async () => {
    cluster = await startCluster({ a: { '/log/old': '' }, b: {} }, { config, env });
    const federation = await connect({ config: cluster.configFile });
    const written = ['old'];
    let isOver = false;
    const writing = (async () => {
      while (!isOver) {
        await federation.fs.writeFile(`/log/${written.length}`, 'text', { flag: 'wx' });
        written.push(String(written.length));
      }
    })();
    writing.catch(() => undefined);
    try {
      await cluster.output(['join', '--dir', at('new')]);
      assert.deepEqual(await states(), { a: 'up', b: 'up', n3: 'up' });
      await eventually(async () => (await federation.fs.readdir('/')).includes('theirs'));
      await cluster.output(['put', '--node', 'n3', at('one/1'), '/placed']);
      assert.deepEqual((await cluster.json(['where', '/placed'])).localPaths, { n3: at('new/placed') });

      await cluster.output(['leave', 'b']);
      assert.equal((await cluster.node('b').program.ended).status, 0);
      const pid = await pidOf('n3');
      await cluster.output(['leave', 'n3']);
      assert(!processes().includes(pid));
      assert.deepEqual([await states(), await cluster.output(['ls', '/'])], [{ a: 'up' }, 'log\n']);
      assert.deepEqual(readTree(at('new')), { '/placed': 'one', '/theirs': 'joined' });
      assert.deepEqual(fs.readdirSync(at('tmp')), []);

      await cluster.node('b').start();
      assert.deepEqual(await states(), { a: 'up', b: 'up' });
      isOver = true;
      await writing;
      assert.deepEqual((await federation.fs.readdir('/log')).sort(), written.sort());
    } finally {
      isOver = true;
      await writing.finally(() => federation.close());
    }
  });

  it('a joined node restarts as itself, and stands in for the listed one', async () => {
    cluster = await startCluster({ a: { '/mine': 'listed' } }, { config, env });
    await cluster.output(['join', '--dir', `j=${at('new')}`]);
    const { ino } = await cluster.json(['stat', '/theirs']);
    await kill('j');
    await cluster.output(['join', '--dir', at('new')]);
    assert.equal((await cluster.json(['stat', '/theirs'])).ino, ino);
    await kill('j');
    await cluster.spawn(['node', '--name', 'j']).printed(/^ready$/m);

    await cluster.output(['join', '--dir', `k=${at('two')}`]);
    await cluster.node('a').restart();
    assert.equal(await cluster.output(['cat', '/mine', '/theirs', '/2']), 'listedjoinedtwo');
    await cluster.output(['leave', 'a']);
    assert.deepEqual(await states(), { j: 'up', k: 'up' });
  });

  it('evict gives up a lost node, by force where there is no majority', async () => {
    cluster = await startCluster({ a: { '/1': '' }, b: { '/2': '' }, c: { '/3': '' } }, { config, env });
    assertRefused(await cluster.fedfs(['evict', '--force', 'c']), 1, /Node c is up; .*fedfs leave c/);
    await cluster.node('c').kill();
    assertRefused(await cluster.fedfs(['leave', 'c']), 1, /Node c is lost; .*fedfs evict c/);
    await cluster.output(['evict', 'c']);
    assert.equal(await cluster.output(['ls', '/']), '1\n2\n');

    await cluster.node('b').kill();
    assertRefused(await cluster.fedfs(['evict', 'b']), 1, /no majority is left without node b.*--force/);
    await cluster.output(['evict', '--force', 'b']);
    assert.deepEqual([await cluster.output(['ls', '/']), (await status()).healthy], ['1\n', true]);
    await cluster.node('c').start();
    assert.equal(await cluster.output(['ls', '/']), '1\n3\n');
  });

  it("a program's own node joins by a longer configuration, and closes when it is made to leave", async () => {
    cluster = await startCluster({ b: { '/log': '' } }, { config, env });
    const own = { name: 'a', address: `127.0.0.1:${await freePort()}`, dir: at('new') };
    const node = await startNode({ config: { ...cluster.config, nodes: [own, ...cluster.config.nodes] }, name: 'a' });
    try {
      await (await node.fs.open('/log', 'r+')).write('held back');
      await cluster.output(['leave', 'a']);
      assert.deepEqual(cluster.node('b').tree(), { '/log': 'held back' });
      await assert.rejects(node.fs.stat('/'), { code: 'ENOTCONN' });
    } finally {
      await node.close();
    }
  });

  it('what cannot be done is refused, and leaves nothing behind', async () => {
    cluster = await startCluster({ a: { '/inner': null } }, { config, env });
    const { dir, address } = cluster.node('a');
    const refusals = [
      [['join', '--dir', `a=${at('new')}`], 2, /"a" is up already/],
      [['join', '--dir', dir], 2, /same directory as the store of node "a"/],
      [['join', '--dir', `${dir}/inner`], 2, /is inside the store of node "a"/],
      [['join', '--dir', cluster.root], 2, /is inside the store of node "n2"/],
      [['join', '--dir', at('absent')], 2, /absent/],
      [['join', '--dir', at('new'), '--address', address], 2, /already used by node "a"/],
      [['join', '--dir', at('new'), '--address', 'nonsense'], 2, /HOST:PORT/],
      [['leave', 'a'], 1, /a is the last node/],
      [['leave', 'z'], 2, /no node named "z"/],
      [['ls', '--node', 'z'], 2, /no node named "z"/],
    ];
    for (const [args, wanted, pattern] of refusals) assertRefused(await cluster.fedfs(args), wanted, pattern);
    assert.deepEqual([await states(), fs.readdirSync(at('tmp'))], [{ a: 'up' }, []]);
  });

  describe('that was launched', () => {
    const options = () => ({ cwd: scratch, env });
    const LAUNCH = '--config patient.json --dir one --dir two';
    beforeEach(() => fs.writeFileSync(at('patient.json'), JSON.stringify(config)));

    async function assertNothingIsLeft() {
      await eventually(() => processes().length === 0);
      assert.deepEqual([fs.readdirSync(at('tmp')), mountsUnder(scratch)], [[], []]);
    }

    it('down stops a joined node and its mount, though the launched nodes have left', async function () {
      need(this, canMount(), '/dev/fuse');
      const script = `eval "$(fedfs up ${LAUNCH})"; fedfs join --dir new --mount mnt; cat mnt/1
        fedfs leave n1; fedfs leave n2; echo saved > mnt/result; ls mnt; fedfs down`;
      assert.equal(await shellOutput(script, options()), 'oneresult\ntheirs\n');
      assert.equal(readTree(at('new'))['/result'], 'saved\n');
      await assertNothingIsLeft();
    });

    it('a joined node ends with run', async () => {
      const script = `fedfs run ${LAUNCH} -- bash -ec 'fedfs join --dir new; fedfs leave n1; fedfs ls /'`;
      assert.equal(await shellOutput(script, options()), '2\ntheirs\n');
      await assertNothingIsLeft();
    });

    it('a joined node ends when run is killed', async () => {
      const script = `fedfs run ${LAUNCH} -- bash -ec 'fedfs join --dir new; echo joined; kill -KILL $PPID'`;
      assert.equal((await shell(script, options()).ended).stdout, 'joined\n');
      await assertNothingIsLeft();
    });

    it('either of two nodes can die, since the launcher is their witness', async () => {
      const script = `eval "$(fedfs up ${LAUNCH})"
        for victim in 0 1; do
          pid=$(fedfs status --json | "$NODE" -p "JSON.parse(fs.readFileSync(0)).nodes[$victim].pid")
          kill -KILL "$pid"
          while [ -e "/proc/$pid/fd/0" ]; do sleep 0.02; done
          fedfs mkdir "/made-$victim"
          fedfs join --dir "$([ $victim = 0 ] && echo one || echo two)"
        done
        fedfs ls /; fedfs down`;
      assert.equal(await shellOutput(script, options()), '1\n2\nmade-0\nmade-1\n');
      await assertNothingIsLeft();
    });
  });
});
