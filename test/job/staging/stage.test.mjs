import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { partName, tagOf } from '#dist/base/files/part-name.js';
import { markedProcesses, snapshot } from '../../cli/helpers.mjs';
import { eventually, Program, readTree, startCluster, writeTree } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';

const LAUNCHER = fileURLToPath(new URL('launcher.mjs', import.meta.url));
const FAULT = new URL('fault.mjs', import.meta.url).href;
const LARGE = randomBytes(3 << 20);

const numbered = (count, text = 'file') =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`/${index}`, `${text} ${index}`]));
const namesIn = (folder) => (fs.existsSync(folder) ? fs.readdirSync(folder, { recursive: true }).sort() : []);
const partsIn = (folder) => namesIn(folder).filter((name) => name.includes('.fedfs-part-'));
/** A host that has `own` at the path `shown`. */
const hostWith = (own, shown) => [
  'unshare',
  '-m',
  'sh',
  '-c',
  'mount --bind "$1" "$2"; shift 2; exec "$@"',
  'sh',
  own,
  shown,
];

describe('staging @slow', () => {
  let cluster, folder, path;
  let testCount = 0;
  const started = [];

  function start(flags, { fault, prefix = [], on = cluster } = {}) {
    const [command, ...args] = [...prefix, process.execPath, LAUNCHER, JSON.stringify(flags)];
    const faults = fault && { NODE_OPTIONS: `--import=${FAULT}`, FEDFS_TEST_FAULT: fault, FEDFS_TEST_FOLDER: folder };
    const env = { FEDFS_CONFIG: on.configFile, FEDFS_TEST_MARK: cluster.root, ...faults };
    started.push(new Program(command, args, { cwd: folder, env, detached: true }));
    return started.at(-1);
  }

  /** The log of a staging that must succeed. */
  async function staged(flags, options) {
    const { status, stdout, stderr } = await start(flags, options).ended;
    assert.equal(status, 0, stdout + stderr);
    return stdout;
  }

  const storeOf = (node) => cluster.node(node).dir + path;
  const inStores = (list) => cluster.nodes.flatMap(({ name }) => list(storeOf(name))).sort();

  before(async () => {
    cluster = await startCluster(3, { config: { placement: 'manager', minFree: 0, failureTimeout: '20s' } });
  });
  after(() => cluster.close());
  beforeEach(() => {
    path = `/test-${++testCount}`;
    folder = `${cluster.root}/local${path}`;
    fs.mkdirSync(folder, { recursive: true });
  });
  afterEach(async () => {
    await Promise.all(started.splice(0).map((program) => program.stop('SIGKILL')));
    await eventually(() => markedProcesses(cluster.root).length === 0);
  });

  /** Files that the nodes have, in a directory that the federation has never looked at. */
  async function writeStores(trees) {
    for (const [node, tree] of Object.entries(trees)) writeTree(storeOf(node), tree);
    await eventually(async () => {
      const { stdout } = await cluster.fedfs(['where', path, '--json']);
      return stdout !== '' && JSON.parse(stdout).homes.length === Object.keys(trees).length;
    });
  }

  it('spreads a tree over the nodes, brings it back as it was, and then skips what is equal and nothing else', async () => {
    const source = `${folder}/a:b $x`;
    const odd = {
      '/sub/deep/large': LARGE,
      '/sub/empty': '',
      '/sub/link': { link: '../0' },
      '/new\nline': 'x',
      '/none': null,
    };
    writeTree(source, { ...numbered(30), ...odd });
    fs.writeFileSync(Buffer.from(`${source}/caf\xe9`, 'latin1'), 'not UTF-8');
    fs.linkSync(`${source}/1`, `${source}/sub/again`);
    execFileSync('sh', ['-c', 'echo data > holes; truncate -s 9M holes; chmod 444 2; chmod 555 sub'], { cwd: source });
    const untouched = snapshot(source, { isStore: true });
    const flags = { in: [`a:b $x:${path}/in/here`], out: [`${path}/in/here:out/a:b`] };
    const out = `${folder}/out/a:b`;

    const log = await staged(flags);
    assert.equal(log.match(/: 37 files, 12\.0 MiB in .* \(0 there already, 35 done by the nodes\)/g)?.length, 2, log);
    assert.deepEqual(snapshot(out), snapshot(source));
    assert.deepEqual(snapshot(source, { isStore: true }), untouched);
    assert(fs.statSync(`${out}/holes`).blocks < 1000);
    for (const { name } of cluster.nodes) assert.notDeepEqual(namesIn(`${storeOf(name)}/in/here`), [], name);

    // Neither size nor time gives these away. The second is where the source has a hole.
    for (const [name, offset] of [
      ['sub/deep/large', LARGE.length - 1],
      ['holes', 5 << 20],
    ]) {
      const fd = fs.openSync(`${out}/${name}`, 'r+');
      fs.writeSync(fd, Buffer.of(LARGE.at(-1) === 1 ? 2 : 1), 0, 1, offset);
      fs.closeSync(fd);
      execFileSync('touch', ['-r', `${source}/${name}`, `${out}/${name}`]);
    }
    fs.chmodSync(`${out}/3`, 0o600);
    const { ino } = fs.statSync(`${out}/4`);
    assert.match(await staged(flags), /Staged in .*\(35 there already[^]*Staged out .*\(32 there already/);
    assert.deepEqual({ ...snapshot(out), '/': '' }, { ...snapshot(source), '/': '' });
    assert.equal(fs.statSync(`${out}/4`).ino, ino);
    assert.deepEqual(inStores(partsIn), []);
  });

  it('takes single files, leaves the mode of a directory that is there, and keeps both sides of a conflict', async () => {
    await writeStores({ a: { '/same': 'from a' }, b: { '/same': 'from b, longer' } });
    writeTree(folder, { '/file': 'text', '/out/mine': 'stays' });
    fs.chmodSync(`${folder}/out`, 0o710);
    const log = await staged({
      in: [`file:${path}/into/`, `file:${path}/renamed`],
      out: [`${path}/into:out`, `${path}/renamed:out`, `${path}/same:out/both/name`],
    });
    const { '/file': file, '/renamed': renamed, '/mine': mine, ...both } = readTree(`${folder}/out`);
    assert.deepEqual([file, renamed, mine], ['text', 'text', 'stays']);
    assert.deepEqual(Object.values(both).sort(), ['from a', 'from b, longer']);
    assert.match(log, /warn: .*is in conflict/);
    assert.equal(fs.statSync(`${folder}/out`).mode & 0o777, 0o710);
  });

  for (const direction of ['in', 'out']) {
    it(`names no half file when a stage-${direction} gets SIGKILL, and resumes and sweeps`, async () => {
      const [old, tree] = [{ '/large': 'the old one' }, { ...numbered(10), '/large': LARGE }];
      writeTree(`${folder}/tree`, direction === 'in' ? tree : old);
      await writeStores({ b: direction === 'in' ? old : tree });
      fs.utimesSync(`${direction === 'in' ? storeOf('b') : `${folder}/tree`}/large`, 1, 1);
      const flags = { [direction]: [direction === 'in' ? `tree:${path}` : `${path}:tree`] };
      const target = direction === 'in' ? storeOf('b') : `${folder}/tree`;

      assert.equal((await start(flags, { fault: 'kill all' }).ended).signal, 'SIGKILL');
      assert.equal(fs.readFileSync(`${target}/large`, 'utf8'), 'the old one');
      assert.notDeepEqual(partsIn(target), []);
      // The nodes keep a client's locks for a moment, in case it was only cut off.
      const inodes = inStores((dir) => partsIn(dir).map((name) => fs.statSync(`${dir}/${name}`).ino));
      await eventually(() => inodes.every((ino) => !fs.readFileSync('/proc/locks', 'utf8').includes(`:${ino} `)));

      // Another job is copying another file into the same directory.
      const othersPart = partName(tagOf('other'), 0);
      fs.writeFileSync(`${target}/${othersPart}`, 'live');
      await staged(flags);
      assert(LARGE.equals(fs.readFileSync(`${target}/large`)));
      const names = direction === 'in' ? inStores(namesIn) : namesIn(target);
      assert.deepEqual(names, [othersPart, ...Object.keys(tree).map((name) => name.slice(1))].sort());
    });
  }

  for (const direction of ['in', 'out']) {
    for (const fault of [undefined, 'kill helper']) {
      it(`keeps the newer targets of a stage-${direction}, run after run, when ${fault ? 'the launcher' : 'a node'} copies`, async () => {
        const common = { '/equal': 'same', '/equal-link': { link: 'same' } };
        const source = { ...common, '/large': LARGE, '/link': { link: 'source' }, '/kind': 'file', '/older': 'source' };
        const target = {
          ...common,
          '/large': 'newer',
          '/link': { link: 'newer' },
          '/kind': { link: 'newer' },
          '/older': 'old',
        };
        writeTree(`${folder}/tree`, direction === 'in' ? source : target);
        await writeStores({ b: direction === 'in' ? target : source });
        const [from, to] = direction === 'in' ? [`${folder}/tree`, storeOf('b')] : [storeOf('b'), `${folder}/tree`];
        for (const name of Object.keys(source)) fs.lutimesSync(from + name, 2000, 2000);
        fs.utimesSync(`${to}/older`, 1000, 1000);
        const flags = { [direction]: [direction === 'in' ? `tree:${path}` : `${path}:tree`] };
        const keptIn = (log) =>
          [...new Set(log.match(/(?<=^warn: .* was newer .* is kept as .*)\/[^/\n]*(?=\.$)/gm))].sort();
        const treeOfTarget = () =>
          direction === 'out'
            ? readTree(to)
            : Object.assign({}, ...inStores((dir) => (fs.existsSync(dir) ? readTree(dir) : [])));

        const kept = Object.fromEntries(
          ['/kind', '/large', '/link'].map((name) => [`${name}.fedfs-conflict-newer`, target[name]]),
        );
        assert.deepEqual(keptIn(await staged(flags, { fault })), Object.keys(kept));
        assert.deepEqual(keptIn(await staged(flags, { fault })), []);
        fs.writeFileSync(`${to}/large`, 'newer again');
        assert.deepEqual(keptIn(await staged(flags, { fault })), ['/large.fedfs-conflict-newer-2']);
        const { '/large': large, ...rest } = treeOfTarget();
        assert.ok(large === LARGE.toString());
        assert.deepEqual(
          { ...rest, '/large': LARGE },
          { ...source, ...kept, '/large.fedfs-conflict-newer-2': 'newer again' },
        );
      });
    }
  }

  it('keeps a newer target under a name that no file of the source is copied over', async () => {
    await writeStores({ a: { '/file': 'source', '/file.fedfs-conflict-newer': 'kept before' } });
    fs.utimesSync(`${storeOf('a')}/file`, 1, 1);
    writeTree(`${folder}/out`, { '/file': 'newer' });
    await staged({ out: [`${path}:out`] });
    const kept = { '/file.fedfs-conflict-newer': 'kept before', '/file.fedfs-conflict-newer-2': 'newer' };
    assert.deepEqual(readTree(`${folder}/out`), { '/file': 'source', ...kept });
  });

  it("neither skips nor sweeps a user's file that is named like a part, and says when it skips a part", async () => {
    const [digits, part] = [`/.fedfs-part-${tagOf('file')}0123456789`, `/${partName(tagOf('half'), 1)}`];
    const users = { '/file': 'text', [digits]: 'mine', [`${digits}01234567`]: 'mine too' };
    await writeStores({ a: { ...users, [part]: 'half' } });
    assert.match(await staged({ out: [`${path}:out`] }), /^warn: .*is an unfinished copy/m);
    assert.match(await staged({ out: [`${path}:out`] }), /3 there already/);
    assert.deepEqual(readTree(`${folder}/out`), users);
  });

  it('fails for a file that keeps growing, and keeps its beginning', async () => {
    fs.writeFileSync(`${folder}/source`, LARGE);
    const { status, stdout } = await start({ in: [`source:${path}/`] }, { fault: 'grow' }).ended;
    assert.match(stdout, /error: Cannot copy .*keeps growing, and the copy lacks its end/);
    assert.deepEqual([status, inStores(namesIn)], [1, ['source']]);
  });

  it('has put warn of a file that grows, and refuse one that changes otherwise', async () => {
    fs.writeFileSync(`${folder}/source`, LARGE);
    const put = (fault) => {
      const env = { NODE_OPTIONS: `--import=${FAULT}`, FEDFS_TEST_FAULT: fault, FEDFS_TEST_FOLDER: folder };
      return cluster.fedfs(['put', `${folder}/source`, path], { env });
    };
    const changed = await put('change');
    assert.match(changed.stderr, /it changed while it was being copied/);
    assert.deepEqual([changed.status, inStores((file) => (fs.existsSync(file) ? file : []))], [1, []]);
    const grown = await put('grow');
    assert.match(grown.stderr, /warning: .*source grew while it was being copied/);
    assert.equal(grown.status, 0);
  });

  it('has the launcher finish the part of a helper that is killed, and a helper outlast SIGTERM', async () => {
    await writeStores({ a: { '/large': LARGE } });
    assert.match(await staged({ out: [`${path}:one`] }, { fault: 'kill helper' }), /SIGKILL[^]* 0 done by the nodes/);
    assert.match(await staged({ out: [`${path}:two`] }, { fault: 'terminate helper' }), / 1 done by the nodes/);
    assert.deepEqual(namesIn(folder), ['one', 'one/large', 'two', 'two/large']);
    assert(LARGE.equals(fs.readFileSync(`${folder}/one/large`)));
  });

  it('names no copy that differs from its source, copies the rest, and fails', async () => {
    await writeStores({ a: { '/large': LARGE, '/small': 'fine' } });
    const flags = { out: ['/absent:nothing', `${path}:out`] };
    const { status, stdout, stderr } = await start(flags, { fault: 'flip a byte' }).ended;
    assert.match(stdout, /error: Cannot stage out \/absent to .*no such file/);
    assert.match(stdout, /error: Cannot copy .*\/large to .*the copy differs from its source/);
    assert.match(stderr, /^The stage-out of \/absent, \/test-\d+ is incomplete; the files stay/);
    assert.deepEqual([status, readTree(folder)], [1, { '/out/small': 'fine' }]);
  });

  it('logs its progress without a terminal, and removes its parts when it is interrupted', async () => {
    await writeStores({ a: { '/large': LARGE } });
    const program = start({ out: [`${path}:out`] }, { fault: 'wait for go' });
    await program.printed(/^info: Staging out .*: \d+% of 3\.0 MiB, [\d.]+ [KM]iB, 0 files, .*\/s$/m);
    await eventually(() => fs.existsSync(`${folder}/waiting`));
    assert.equal(partsIn(folder).length, 1);
    program.child.kill('SIGINT');
    assert.equal((await program.ended).stderr, 'interrupted\n');
    assert.deepEqual(namesIn(`${folder}/out`), []);
  });

  it('lets two jobs stage the same file out at once', async () => {
    await writeStores({ a: { '/large': LARGE } });
    const first = staged({ out: [`${path}:out`] }, { fault: 'wait for go' });
    await eventually(() => fs.existsSync(`${folder}/waiting`));
    const parts = partsIn(folder);
    await staged({ out: [`${path}:out`] });
    assert.deepEqual([parts.length, partsIn(folder)], [1, parts]);
    fs.writeFileSync(`${folder}/go`, '');
    await first;
    assert.deepEqual(namesIn(`${folder}/out`), ['large']);
  });

  for (const writer of ['a stage-in', 'put']) {
    it(`leaves the part that ${writer} of another federation is writing in the same stores`, async () => {
      writeTree(`${folder}/tree`, { '/large': LARGE });
      await writeStores({ a: { '/other': '' } });
      const other = await startCluster(1, { nodes: { a: { dir: cluster.node('a').dir } } });
      try {
        const flags = { in: [`tree:${path}`] };
        const env = { NODE_OPTIONS: `--import=${FAULT}`, FEDFS_TEST_FAULT: 'wait for go', FEDFS_TEST_FOLDER: folder };
        const first =
          writer === 'put'
            ? other.output(['put', `${folder}/tree/large`, path], { env })
            : staged(flags, { fault: 'wait for go', on: other });
        await eventually(() => fs.existsSync(`${folder}/waiting`));
        const parts = inStores(partsIn);
        await eventually(async () => (await cluster.output(['ls', '-a', path])).includes(parts[0]));
        await staged(flags);
        assert.deepEqual(inStores(partsIn), parts);
        fs.writeFileSync(`${folder}/go`, '');
        await first;
        assert.deepEqual(inStores(partsIn), []);
      } finally {
        await other.close();
      }
    });
  }

  it('copies for a host that has other files at LOCAL, and leaves nothing there', async function () {
    need(this, isRoot, 'root');
    writeTree(`${folder}/shared/in`, numbered(9, 'right'));
    writeTree(`${folder}/own/in`, numbered(9, 'wrong'));
    fs.mkdirSync(`${folder}/own/out`);
    execFileSync('sh', ['-c', 'touch -d @1000 shared/in/* own/in/*'], { cwd: folder });
    const own = readTree(`${folder}/own`);
    const hosts = { b: hostWith(`${folder}/own`, `${folder}/shared`) };
    const log = await staged({ in: [`shared/in:${path}`], out: [`${path}:shared/out`], hosts });
    assert.equal(log.match(/ 6 done by the nodes/g)?.length, 2, log);
    assert.equal(namesIn(storeOf('b')).length, 3);
    assert.deepEqual(readTree(`${folder}/shared/out`), numbered(9, 'right'));
    assert.deepEqual(readTree(`${folder}/own`), own);
  });

  it('syncs a file before it gets its name, and the directory after', async function () {
    need(this, hasProgram('strace'), 'strace');
    await writeStores({ a: { '/file': 'text' } });
    const prefix = ['strace', '-f', '--seccomp-bpf', '-y', '-e', 'trace=fsync,/^rename', '-o', `${folder}/trace`];
    await staged({ out: [`${path}:out`] }, { prefix });
    assert.match(
      fs.readFileSync(`${folder}/trace`, 'utf8'),
      /fsync\(\d+<[^>]*\/(\.fedfs-part-\w+)>[^]*rename[^\n]*\1[^\n]*"file"[^]*fsync\(\d+<[^>]*\/out>/,
    );
  });

  it('refuses to copy a store into itself', async () => {
    const { status, stdout } = await start({ in: [`${cluster.root}:${path}`], out: [`/:${storeOf('a')}/x`] }).ended;
    assert.equal(stdout.match(/error: Cannot copy .* into itself, through the store/g)?.length, 2, stdout);
    assert.equal(status, 1);
  });

  // Last, since the node does not come back.
  it('gives the group of a file with an ACL no more than it had, and corrects a copy that has the mask', async function () {
    need(this, hasProgram('python3'), 'python3');
    writeTree(folder, { '/source/file': 'text' });
    // The owner, user 1234, the group, the mask and others, as the kernel stores them.
    const acl = "struct.pack('<I' + 'HHI' * 5, 2, 1,6,0, 2,6,1234, 4,4,0, 16,6,0, 32,0,0)";
    const script = `import os, struct; os.setxattr('source/file', 'system.posix_acl_access', ${acl})`;
    execFileSync('python3', ['-c', script], { cwd: folder });
    const copy = () => cluster.nodes.map(({ name }) => `${storeOf(name)}/file`).find((file) => fs.existsSync(file));
    const stagedMode = () => staged({ in: [`source:${path}`] }).then(() => fs.statSync(copy()).mode & 0o777);
    assert.equal(await stagedMode(), 0o640);
    fs.chmodSync(copy(), 0o660);
    assert.equal(await stagedMode(), 0o640);
  });

  it('stages out what there is while a node is lost, and fails', async () => {
    await writeStores({ a: { '/here': 'saved' }, c: { '/there': 'lost' } });
    await cluster.node('c').kill();
    await eventually(async () => (await cluster.fedfs(['status'])).status === 3);
    const { status, stdout } = await start({ out: [`${path}:out`] }).ended;
    assert.match(stdout, /error: (Node "c" is lost|Cannot copy .*\/there)/);
    assert.deepEqual([status, readTree(`${folder}/out`)], [1, { '/here': 'saved' }]);
  });
});
