import assert from 'node:assert/strict';
import fs from 'node:fs';
import { markedProcesses } from '../../cli/helpers.mjs';
import { Client } from '../nfs/client.mjs';
import {
  eventually,
  FEDFS,
  makeScratch,
  mountsUnder,
  prepareCluster,
  Program,
  readTree,
  removeScratch,
  freePort,
  writeTree,
} from '../../support/cluster.mjs';
import { runProgram } from '../library/federation.mjs';
import { needMounts, NOBODY, outputOf, python, startPython } from './mounts.mjs';

/** Every way in which a job would use the path. It prints the errors that they give. */
const USE = `
  at = args[0]
  say(*sorted({str(error_of(*call)) for call in [
    (os.makedirs, at + '/made/deep'), (os.open, at + '/new', os.O_CREAT | os.O_WRONLY), (os.listdir, at),
    (os.stat, at + '/absent'), (os.statvfs, at)]}))`;

/** Looks for the directory beneath the mount, which has a file of its own, until its input's file appears. */
const WATCH = `
  at, stop = args
  say('watching')
  while not os.path.exists(stop):
    assert not os.path.exists(at + '/beneath'), 'the bare directory showed'
    time.sleep(0.0002)`;

describe('a mount whose node has gone @slow', () => {
  let cluster, node;
  const mounted = () => mountsUnder(cluster.root);
  const standbys = () =>
    markedProcesses(cluster.root).filter((pid) => /standby/.test(fs.readFileSync(`/proc/${pid}/cmdline`)));
  const assertDead = async (point = node.mount) => assert.equal(await python(USE, [point]), 'ENOTCONN\n');

  beforeEach(async function () {
    needMounts(this, 'python3');
    const env = {};
    const options = { nodes: { a: { mount: true, nfs: true } }, config: { nfsSecurePorts: false }, env };
    cluster = await prepareCluster({ a: {}, b: { '/dir/file': 'text' }, c: {} }, options);
    Object.assign(env, { FEDFS_TEST_MARK: cluster.root, TMPDIR: cluster.root });
    node = cluster.node('a');
    writeTree(node.mount, { '/beneath': '' });
  });
  afterEach(async () => {
    if (!cluster) return;
    await cluster.close();
    for (const pid of markedProcesses(cluster.root)) new Program('kill', ['-KILL', String(pid)]);
  });

  async function neverBare(act) {
    const stop = `${cluster.root}/stop`;
    const watcher = startPython(WATCH, [node.mount, stop]);
    await watcher.printed(/watching/);
    await act().finally(() => fs.writeFileSync(stop, ''));
    await outputOf(watcher);
  }

  it('gives errors after SIGKILL, and is never bare until join has restored it, with NFS', async () => {
    await cluster.start();
    await neverBare(async () => {
      await node.kill();
      await assertDead();
      await cluster.output(['join', '--dir', node.dir]);
    });
    assert.deepEqual([mounted(), readTree(node.mount)], [[node.mount], { '/dir/file': 'text' }]);
    const nfs = await Client.connect(node.nfsPort);
    assert.equal(await nfs.readText(await nfs.find('/dir/file')).finally(() => nfs.close()), 'text');
  });

  it("never takes an old descriptor for a new one's file", async () => {
    await cluster.start();
    const go = `${cluster.root}/go`;
    const script = `
      at, go = args
      old, listing = os.open(at + '/dir/file', os.O_RDWR), os.open(at, os.O_RDONLY)
      os.chdir(at); say('open')
      while not os.path.exists(go): time.sleep(0.02)
      os.mkdir('other'); new = os.open('other/file', os.O_RDWR | os.O_CREAT); os.write(new, b'new')
      other = os.open('other', os.O_RDONLY)
      say(error_of(os.pwrite, old, b'old', 0), error_of(os.listdir, listing) is not None, error_of(os.close, old))
      say(os.pread(new, 9, 0), open('dir/file').read())`;
    const user = startPython(script, [node.mount, go]);
    await user.printed(/open/);
    await node.restart();
    fs.writeFileSync(go, '');
    assert.equal(await outputOf(user), "open\nESTALE True ESTALE\nb'new' text\n");
  });

  it('fails the calls that the node had taken on', async () => {
    await cluster.start();
    const script = `
      held, wanted = (os.open(args[0] + '/dir/file', os.O_RDWR) for _ in range(2))
      fcntl.flock(held, fcntl.LOCK_EX); say('waiting'); say(error_of(fcntl.flock, wanted, fcntl.LOCK_EX))`;
    const user = startPython(script, [node.mount]);
    await user.printed(/waiting/);
    await eventually(() => /request_wait_answer/.test(fs.readFileSync(`/proc/${user.child.pid}/wchan`)));
    fs.statfsSync(node.mount);
    await node.kill();
    assert.match(await outputOf(user), /ECONNABORTED/);
  });

  it('is never bare, and does not pile up, when its standby is killed too', async () => {
    await cluster.start();
    await neverBare(async () => {
      for (let round = 0; round < 3; round++) {
        for (const pid of standbys()) process.kill(pid, 'SIGKILL');
        await node.kill();
        await assertDead();
        await node.start();
      }
    });
    assert.deepEqual([mounted().length, readTree(node.mount)], [2, { '/dir/file': 'text' }]);
    for (const name of ['c', 'b', 'a']) await cluster.node(name).stop();
    await eventually(() => mounted().length === 0);
  });

  for (const [how, end] of Object.entries({
    'is stopped': () => node.stop(),
    leaves: () => cluster.output(['leave', 'a']),
  })) {
    it(`gives errors when it ${how}, until the others have stopped too`, async () => {
      await cluster.start();
      await neverBare(async () => {
        await end();
        await assertDead();
        await cluster.node('b').stop();
        await assertDead();
      });
      await cluster.node('c').stop();
      await eventually(() => mounted().length + standbys().length === 0);
    });
  }

  it('comes back with the store of a node that was evicted', async () => {
    await cluster.start();
    await neverBare(async () => {
      await node.kill();
      await cluster.output(['evict', 'a']);
      await assertDead();
      await cluster.output(['join', '--dir', node.dir]);
    });
    assert.deepEqual(readTree(node.mount), { '/dir/file': 'text' });
  });

  it('gives errors after a linked program or fedfs mount is killed, and after one that took over is stopped', async () => {
    const main = ({ startNode }) => startNode({ name: 'a' }).then(() => console.log('ready'));
    const program = runProgram(cluster, main);
    await Promise.all([program.printed(/ready/), cluster.node('b').start(), cluster.node('c').start()]);
    await program.stop('SIGKILL');
    await assertDead();

    const point = `${cluster.root}/client`;
    for (const signal of ['SIGKILL', 'SIGTERM']) {
      const client = cluster.spawn(['mount', point, '--node', 'b']);
      await client.printed(/ready/);
      assert.equal(fs.readFileSync(`${point}/dir/file`, 'utf8'), 'text');
      await client.stop(signal);
      await assertDead(point);
    }
    for (const name of ['b', 'c']) await cluster.node(name).stop();
    await eventually(() => !mounted().includes(point));
  });

  it('is refused to another federation until its own has ended', async () => {
    await cluster.start();
    await node.kill();
    fs.mkdirSync(`${cluster.root}/other`);
    const run = () => cluster.fedfs(['run', '--dir', 'other', '--mount', node.mount, '--', 'true']);
    const { status, stderr } = await run();
    assert.equal(status, 125);
    assert.match(stderr, /is still running and has lost its mount there/);
    await assertDead();

    for (const name of ['b', 'c']) await cluster.node(name).kill();
    await assertDead();
    assert.equal((await run()).status, 0);
    assert.deepEqual([mounted(), standbys()], [[], []]);
  });
});

for (const user of ['root', 'an ordinary user']) {
  describe(`a launched mount whose node has gone, as ${user} @slow`, () => {
    let root;
    const PRELUDE = `
      fedfs() { "$NODE" "$MAIN" "$@"; }
      # Runs a command that ends the first node, and waits for that.
      end_first() {
        pid=$(fedfs status --json | "$NODE" -p 'JSON.parse(fs.readFileSync(0)).nodes[0].pid')
        eval "$1"
        while [ -e "/proc/$pid/fd/0" ]; do sleep 0.02; done
      }
      kill_first() { end_first 'kill -KILL $pid'; }
      export -f fedfs end_first kill_first`;

    beforeEach(function () {
      needMounts(this, 'python3', 'unshare', 'setpriv', 'fusermount3');
      root = makeScratch();
      writeTree(root, {
        '/one': null,
        '/two/file': 'text',
        '/three': null,
        '/tmp': null,
        '/dev': null,
        '/mnt/beneath': '',
      });
      writeTree(root, { '/watch.py': `import os, sys, time\nargs = sys.argv[1:]\nsay = print\nif True:\n${WATCH}` });
    });
    afterEach(() => {
      if (!root) return;
      for (const pid of markedProcesses(root)) new Program('kill', ['-KILL', String(pid)]);
      removeScratch(root);
    });

    /** In a mount namespace of its own, where any user may open /dev/fuse. It must leave nothing behind. */
    async function assertPrints(script, wanted) {
      const uid = user === 'root' ? 0 : NOBODY;
      const setUp = `
        umount --all --types fuse.fedfs --lazy --no-canonicalize || true
        chown -R ${uid}:${uid} .
        mount -t tmpfs devices dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        setpriv --reuid ${uid} --regid ${uid} --clear-groups bash -ec "$1"
        ! grep "$PWD/mnt" /proc/mounts`;
      const env = { NODE: process.execPath, MAIN: FEDFS, TMPDIR: `${root}/tmp`, FEDFS_TEST_MARK: root };
      const program = new Program('unshare', ['--mount', 'sh', '-ec', setUp, 'sh', `${PRELUDE}\n${script}`], {
        cwd: root,
        env,
      });
      assert.equal(await outputOf(program), wanted);
      assert.deepEqual([readTree(`${root}/mnt`), fs.readdirSync(`${root}/tmp`)], [{ '/beneath': '' }, []]);
      await eventually(() => markedProcesses(root).length === 0);
      return program.stderr;
    }

    it('fails the writes and the run, even where no file is lost', async () => {
      const job = 'kill_first; mkdir -p mnt/out || echo refused; echo result > mnt/result || echo refused';
      const script = `fedfs run --dir one --dir two --dir three --replicas 3 --mount mnt -- bash -c '${job}' || echo $?`;
      const stderr = await assertPrints(script, 'refused\nrefused\n125\n');
      assert.match(stderr, /Mount \S+\/mnt stopped working while the command ran/);
    });

    it('is restored by join without a bare moment, and the run succeeds', async () => {
      const job = `python3 watch.py mnt stop > /dev/null & kill_first; fedfs join --dir one; kill_first; fedfs join --dir one
        touch stop; wait $!; cp mnt/file mnt/copy`;
      await assertPrints(`fedfs run --dir one --dir two --mount mnt --stage-out /:out -- bash -ec '${job}'`, '');
      assert.deepEqual(readTree(`${root}/out`), { '/copy': 'text', '/file': 'text' });
    });

    it('lets the run succeed once its only node is back', async () => {
      await assertPrints(
        `fedfs run --dir two --mount mnt -- bash -ec 'kill_first; fedfs join --dir two; ls mnt'`,
        'file\n',
      );
    });

    it('is left failing by a lone node that loses its store, and by one that leaves', async () => {
      const lone = 'end_first "rmdir one"; ls mnt || echo refused';
      const left = 'fedfs leave n1; fedfs join --dir three; fedfs leave n2; sleep 1; ls mnt || echo refused';
      const script = `fedfs run --dir one --mount mnt -- bash -c '${lone}' || echo $?; mkdir one
        fedfs run --dir one --dir two --mount mnt -- bash -ec '${left}' || echo $?`;
      await assertPrints(script, 'refused\n125\nrefused\n125\n');
    });

    it('is not uncovered by the death of run, but serves the command to its end', async () => {
      // Nodes that had lost their launcher would unmount before this much work was done.
      const job = `kill -KILL $PPID; for i in $(seq 3); do fedfs ls / > /dev/null; done; cp mnt/file mnt/copy`;
      const script = `fedfs run --dir two --mount mnt -- bash -ec '${job}' | cat
        while [ -n "$(ls tmp)" ]; do sleep 0.05; done`;
      await assertPrints(script, '');
      assert.deepEqual(readTree(`${root}/two`), { '/copy': 'text', '/file': 'text' });
    });

    it('is cleared by down', async () => {
      const script = `eval "$(fedfs up --dir one --dir two --mount mnt)"; kill_first; ls mnt || echo refused; fedfs down`;
      await assertPrints(script, 'refused\n');
    });

    it('is restored by join though it was the only node', async () => {
      const script = `eval "$(fedfs up --dir two --mount mnt --nfs ${await freePort()})"; kill_first; ls mnt || echo refused
        fedfs join --dir two; ls mnt; fedfs down`;
      await assertPrints(script, 'refused\nfile\n');
    });
  });
}
