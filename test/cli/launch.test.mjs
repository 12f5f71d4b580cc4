import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import {
  eventually,
  FEDFS,
  fedfs,
  freePort,
  makeScratch,
  mountsUnder,
  Program,
  readTree,
  removeScratch,
  spawnFedfs,
  writeTree,
} from '../support/cluster.mjs';
import { hasProgram, need } from '../support/needs.mjs';
import { assertRefused, canMount, markedProcesses, shell, shellOutput } from './helpers.mjs';

const DIRS = ['--dir', 'a', '--dir', 'b', '--dir', 'c'];
const inRepository = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));

describe('a launched federation @slow', () => {
  let root;
  let here;
  const leftovers = () => [...markedProcesses(root), ...mountsUnder(root), ...fs.readdirSync(here.env.TMPDIR)];
  /** Runs `script` as the command of `fedfs run`. */
  const runScript = (script, flags = DIRS.join(' ')) =>
    shell(`exec "$NODE" "$MAIN" run ${flags} -- bash -c "$SCRIPT"`, { ...here, env: { ...here.env, SCRIPT: script } });
  const nodePids = async (configFile) =>
    JSON.parse((await fedfs(['status', '--json', '--config', configFile])).stdout).nodes.map(({ pid }) => pid);

  beforeEach(() => {
    root = makeScratch();
    writeTree(root, { '/a/one': '1', '/b/two': '2', '/c': null, "/it's $tmp": null });
    here = { cwd: root, env: { FEDFS_TEST_MARK: root, TMPDIR: `${root}/it's $tmp` } };
  });
  afterEach('leaves nothing behind', () => {
    const left = leftovers();
    for (const pid of markedProcesses(root)) process.kill(pid, 'SIGKILL');
    removeScratch(root);
    assert.deepEqual(left, []);
  });

  describe('run', () => {
    it('gives the command a federation and its streams, and exits as it did', async () => {
      const script = 'fedfs ls; cat; stat -c %a "${FEDFS_CONFIG%/*}"; echo oops >&2; exit 7';
      const options = { ...here, input: 'typed\n', env: { ...here.env, SCRIPT: script } };
      const { status, stdout, stderr } = await shell('fedfs run --dir a --dir b -- bash -c "$SCRIPT"', options).ended;
      assert.deepEqual({ status, stdout, stderr }, { status: 7, stdout: 'one\ntwo\ntyped\n700\n', stderr: 'oops\n' });
      assert.equal((await runScript('kill -KILL $$').ended).status, 137);
      assertRefused(await fedfs(['run', ...DIRS, '--', './absent'], here), 127, /Cannot run ".\/absent"/);
    });

    it('passes paths and arguments as text', async () => {
      const odd = `x=\${HOME} '";\n`;
      writeTree(`${root}/${odd}`, { '/file': 'odd' });
      const { stdout } = await fedfs(
        ['run', '--dir', `./${odd}`, '--', process.execPath, FEDFS, 'where', '--json', '/file'],
        here,
      );
      assert.deepEqual(JSON.parse(stdout).localPaths, { n1: `${root}/${odd}/file` });
      const bytes = await shellOutput(`fedfs run --dir a printf '[%s]' --json '' $'\\xff7\\\\n $x\\n'`, {
        ...here,
        encoding: 'latin1',
      });
      assert.equal(bytes, '[--json][][\xff7\\n $x\n]');
    });

    it('lets flags override the file', async () => {
      writeTree(root, { '/job.yaml': 'name: job\nplacement: manager\nnodes: [{ name: x, dir: c }]' });
      const { stdout } = await runScript(
        'cat "$FEDFS_CONFIG"',
        '--config job.yaml --dir left=a --dir b --placement most-free',
      ).ended;
      const { name, placement, nodes } = JSON.parse(stdout);
      assert.deepEqual([name, placement, ...nodes.map((node) => node.name)], ['job', 'most-free', 'left', 'n2']);
    });

    for (const [whom, signal] of [
      ['the launcher', 'SIGTERM'],
      ['the launcher', 'SIGUSR1'],
      ['its process group', 'SIGINT'],
      ['every process', 'SIGTERM'],
    ]) {
      it(`lets the command save its work after ${signal} to ${whom}`, async () => {
        const script = `trap 'trap "" INT TERM; sleep 0.3; fedfs mkdir /saved; exit 5' INT TERM USR1; echo "$FEDFS_CONFIG"; while :; do sleep 0.05; done`;
        here.detached = true;
        const program = runScript(script);
        await program.printed(/\n/);
        const { pid } = program.child;
        const others = whom === 'every process' ? await nodePids(program.stdout.trim()) : [];
        for (const target of [...others, whom === 'its process group' ? -pid : pid]) process.kill(target, signal);
        assert.equal((await program.ended).status, 5);
        assert.deepEqual(readTree(`${root}/a`), { '/one': '1', '/saved': null });
      });
    }

    it("gives the command a terminal's Ctrl-C once", async function () {
      need(this, hasProgram('script'), 'script');
      const counter = `let n = 0; const wait = setInterval(() => {}, 1000);
        process.on('SIGINT', () => n++ || setTimeout(() => { clearInterval(wait); console.log('count ' + n); }, 500));
        console.log('waiting');`;
      const script = `(until grep -qs waiting screen; do sleep 0.05; done; printf '\\3'; until grep -qs count screen; do sleep 0.05; done) |
        script -qfec 'exec "$NODE" "$MAIN" run --dir a -- "$NODE" -e "$COUNTER"' /dev/null > screen; cat screen`;
      assert.match(await shellOutput(script, { ...here, env: { ...here.env, COUNTER: counter } }), /count 1\r/);
    });

    it('has nodes that end by themselves when it is killed', async () => {
      const program = spawnFedfs(['run', ...DIRS, '--', 'sh', '-c', 'echo $$; exec sleep 600'], here);
      await program.printed(/\n/);
      program.child.kill('SIGKILL');
      await once(program.child, 'exit');
      process.kill(Number(program.stdout));
      await eventually(() => leftovers().length === 0);
    });

    it('warns of a node that dies, and exits 125 since its files are out of reach', async () => {
      const program = runScript('echo "$FEDFS_CONFIG"; until rm done 2> /dev/null; do sleep 0.05; done');
      await program.printed(/\n/);
      process.kill((await nodePids(program.stdout.trim()))[1], 'SIGKILL');
      await eventually(() => /warn: Node "n2" was killed by SIGKILL/.test(program.stderr));
      writeTree(root, { '/done': '' });
      const { status, stderr } = await program.ended;
      assert.equal(status, 125);
      assert.match(stderr, /the only copy of some files/);
    });

    it('stages out though the command fails, and fails if the staging does', async () => {
      const staged = (script, flags) => runScript(script, `--dir a --dir b ${flags}`).ended;
      assert.equal((await staged('exit 9', '--stage-out /:out')).status, 9);
      assert.deepEqual(readTree(`${root}/out`), { '/one': '1', '/two': '2' });
      const blocked = await staged('mkdir -p blocked/one', '--stage-out /:blocked');
      assert.equal(blocked.status, 125);
      assert.match(blocked.stderr, /The stage-out of \/ is incomplete/);
      const { status, stdout } = await staged('echo started', '--stage-in out:/one --stage-out /:never');
      assert.deepEqual([status, stdout, fs.existsSync(`${root}/never`)], [125, '', false]);
    });

    it('stages out what the command wrote directly in a store, just after listing it', async () => {
      writeTree(root, { '/a/results/early': '1', '/job.yaml': 'revalidate: 2s' });
      const flags = '--config job.yaml --dir a --dir b --stage-out /results:out';
      const { status, stderr } = await runScript('fedfs ls /results; printf 2 > a/results/late', flags).ended;
      assert.equal(status, 0, stderr);
      assert.deepEqual(readTree(`${root}/out`), { '/early': '1', '/late': '2' });
    });

    it('mounts the tree, and ends though the mount is busy', async function () {
      need(this, canMount(), 'FUSE');
      const script = 'cd "$FEDFS_MOUNT"; cat one two; echo 3 > three; sleep 600 < one > /dev/null 2>&1 & echo " $!"';
      const { status, stdout, stderr } = await runScript(script, '--dir a --dir b --mount mnt').ended;
      assert.match(stdout, /^12 \d+\n$/, stderr);
      process.kill(Number(stdout.split(' ')[1]));
      assert.equal(status, 0, stderr);
      assert.equal(readTree(`${root}/a`)['/three'], '3\n');
      await eventually(() => leftovers().length === 0);
    });
  });

  describe('up and down', () => {
    it('start and stop it, and leave another alone', async () => {
      const script = `eval "$(fedfs up --dir c)"; other=$FEDFS_CONFIG
        eval "$(fedfs up --dir a --dir b)"; fedfs cat /one /two; fedfs down
        fedfs mkdir --config "$other" /alive; fedfs down --config "$other"`;
      assert.equal(await shellOutput(script, here), '12');
    });

    it('print only the export on stdout, and the NFS mount command on stderr', async () => {
      const port = await freePort();
      const { stdout, stderr } = await fedfs(['up', '--dir', 'a', '--nfs', `${port}`], here);
      await shellOutput(`${stdout} fedfs down`, here);
      assert.match(stdout, /^export FEDFS_CONFIG=.*\n$/);
      assert.match(stderr, new RegExp(`mount .*port=${port}`));
      assertRefused(await shell(`${stdout} fedfs down`, here).ended, 2, /down already/);
    });

    it('cope with dead and frozen nodes, and spare a process that has taken over an id', async () => {
      const configFile = await shellOutput(
        'eval "$(fedfs up --dir a --dir b --dir c)"; printf %s "$FEDFS_CONFIG"',
        here,
      );
      const [dead, frozen] = await nodePids(configFile);
      process.kill(dead, 'SIGKILL');
      process.kill(frozen, 'SIGSTOP');
      const bystander = new Program('sleep', ['600']);
      const list = path.join(path.dirname(configFile), 'n1.process');
      fs.writeFileSync(list, fs.readFileSync(list, 'utf8').replace(`"pid":${dead},`, `"pid":${bystander.child.pid},`));
      const { status, stderr } = await fedfs(['down', '--config', configFile], here);
      assert.equal((await bystander.stop('SIGKILL')).signal, 'SIGKILL');
      assert.equal(status, 0, stderr);
    });
  });

  for (const [command, ...tail] of [['run', '--', 'echo', 'started'], ['up']]) {
    describe(`${command} ends in one sentence`, () => {
      const launch = (...flags) => fedfs([command, ...flags, ...tail], here);

      it('on a missing directory', async () =>
        assertRefused(await launch(...DIRS, '--dir', 'absent'), 2, /absent does not exist/));

      it('on names, stores or mount points that clash', async () => {
        assertRefused(await launch('--dir', 'x=a', '--dir', 'x=b'), 2, /name "x" is used twice/);
        assertRefused(await launch('--dir', '.', '--dir', 'b'), 2, /is inside the store/);
        assertRefused(await launch(...DIRS, '--mount', 'b/mnt'), 2, /mount point.*is inside the store/);
      });

      it('on a network that this host lacks', async () => {
        assertRefused(await launch(...DIRS, '--interface', 'none0'), 2, /--interface is "none0".*lo/);
      });

      it('on a time limit where there is none', async () =>
        assertRefused(await launch(...DIRS, '--stop-before', '5m'), 2, /--stop-before/));

      it('on a bad configuration', async () => {
        writeTree(root, { '/bad.yaml': 'name: x\nreplica: 1' });
        assertRefused(await launch(...DIRS, '--config', 'bad.yaml'), 2, /bad.yaml, line 2.*"replicas"/);
        assertRefused(await launch(...DIRS, '--replicas', '0'), 2, /a number from 1 up/);
      });

      it('on a taken port', async () => {
        const server = net.createServer().listen(0, '127.0.0.1');
        await once(server, 'listening');
        const address = `127.0.0.1:${server.address().port}`;
        writeTree(root, { '/taken.yaml': `nodes: [{ name: a, dir: a }, { name: b, dir: b, address: "${address}" }]` });
        const results = [await launch('--config', 'taken.yaml'), await launch('--dir', 'a', '--nfs', address)];
        server.close();
        for (const result of results) assertRefused(result, command === 'run' ? 125 : 1, new RegExp(address));
      });
    });
  }

  describe('from the repository', () => {
    it('runs the local example configuration', async () => {
      let text = fs.readFileSync(inRepository('cluster-configs/local.yaml'), 'utf8');
      for (const port of ['7001', '7002', '7003']) text = text.replace(`:${port}`, `:${await freePort()}`);
      writeTree(root, { '/local.yaml': text });
      const { status, stdout, stderr } = await runScript('fedfs ls --config local.yaml', '--config local.yaml').ended;
      assert.deepEqual({ status, stdout }, { status: 0, stdout: 'one\ntwo\n' }, stderr);
    });

    it('npm start shows the merged tree, a write and a read, and the mount or why not', async () => {
      const { status, stdout, stderr } = await new Program(process.execPath, [inRepository('examples/start.mjs')], here)
        .ended;
      assert.equal(status, 0, stderr);
      for (const name of fs.readdirSync(inRepository('node_modules/commander/lib')))
        assert.match(stdout, new RegExp(`^-r.* ${name}$`, 'm'));
      assert.match(stdout, /cat --node c .*\nHello from node a/);
      assert.match(stdout, canMount() ? /cat mnt.*\nHello from node a/ : /cannot be mounted here.*\nfedfs: /);
    });

    it("npm start -- ARGS runs fedfs in the caller's directory", async () => {
      const args = [inRepository('examples/start.mjs'), 'run', '--dir', 'a', '--', 'sh', '-c', 'cat a/one; exit 4'];
      const { status, stdout } = await new Program(process.execPath, args, { env: { ...here.env, INIT_CWD: root } })
        .ended;
      assert.deepEqual({ status, stdout }, { status: 4, stdout: '1' });
    });
  });
});
