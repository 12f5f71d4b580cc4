// Files of one name that the user had on several nodes, with real nodes, mounts and programs.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { needMounts, shell } from '../../frontends/fuse/mounts.mjs';
import { eventually } from '../../support/cluster.mjs';
import { useTrial } from './support.mjs';

const MOUNTED = { nodes: { a: { mount: true } } };

const onMount = (cluster, script, env) => shell({ a: cluster.node('a').mount }, script, { env });
const stores = (cluster) => cluster.nodes.map((node) => node.tree());

/** All that a change could alter of a file in a store. */
function describeFile(path) {
  const { ino, mode, nlink, mtimeNs, ctimeNs } = fs.statSync(path, { bigint: true });
  return { ino, mode, nlink, mtimeNs, ctimeNs, text: fs.readFileSync(path, 'utf8') };
}

describe("a user's file of a name that another node has too @slow", function () {
  this.timeout(120_000);
  const trial = useTrial();
  beforeEach(function () {
    needMounts(this);
  });

  it("keeps each rank's log, which is open and still empty, when the name is touched", async () => {
    const empty = { '/out.log': '' };
    const cluster = await trial.start({ a: empty, b: empty, c: empty }, MOUNTED);
    const logs = await Promise.all(cluster.nodes.map(({ dir }) => fs.promises.open(`${dir}/out.log`, 'a')));
    await onMount(cluster, 'touch "$A/out.log"');
    for (const [rank, log] of logs.entries()) {
      await log.write(`rank ${rank}\n`);
      await log.sync();
      await log.close();
    }
    const expected = 'rank 0\nrank 1\nrank 2\n';
    assert.equal(stores(cluster).flatMap(Object.values).join(''), expected);
    await eventually(async () => (await onMount(cluster, 'cat "$A"/out.log*')) === expected);
  });

  it('stays as it is when the name is opened for writing and closed', async () => {
    const tree = { '/equal': 'same', '/linked': 'same' };
    const cluster = await trial.prepare({ a: { ...tree, '/other': '1' }, b: { ...tree, '/other': '22' } }, MOUNTED);
    fs.linkSync(`${cluster.node('b').dir}/linked`, `${cluster.node('b').dir}/link`);
    await cluster.start();
    const describeAll = () =>
      cluster.nodes.map(({ dir }) => fs.readdirSync(dir).map((name) => [name, describeFile(`${dir}/${name}`)]));
    const before = describeAll();
    const listing = await onMount(cluster, 'ls "$A"');
    const openAll = 'exec 3<>"$A/equal" 4<>"$A/linked" 5<>"$A/other" 6>>"$(echo "$A"/other.*)"; sleep 1.2; ls "$A"';
    assert.equal(await onMount(cluster, openAll), listing);
    assert.deepEqual(describeAll(), before);
  });

  it('follows a change only if nobody has it open and it has no other link', async () => {
    const changes = {
      append: 'echo -n more >> append',
      overwrite: 'echo -n new > overwrite',
      truncate: 'truncate -s 2 truncate',
      allocate: 'fallocate -l 6 allocate',
      touch: 'touch -d 2001-01-01 touch',
      chmod: 'chmod 600 chmod',
      link: 'ln link link-2; echo -n more >> link-2',
      rename: 'mv rename renamed',
      replace: 'echo -n new > tmp; mv tmp replace',
      unlink: 'rm unlink',
      late: 'exec 3>>late; mv late later; echo -n more >&3',
    };
    const names = [...Object.keys(changes), 'migrate', 'replicate'];
    const tree = Object.fromEntries(names.map((name) => [`/d/${name}`, 'same']));
    const cluster = await trial.prepare({ a: tree, b: tree, c: tree, d: tree, e: {} }, MOUNTED);
    const [a, b, c, d] = cluster.nodes;
    // Equal times and bytes, so that the order of the nodes' names decides which file is the one.
    for (const { dir } of [a, b, c, d]) for (const name of names) fs.utimesSync(`${dir}/d/${name}`, 1e9, 1e9);
    fs.mkdirSync(`${d.dir}/kept`);
    for (const name of names) {
      trial.closing(await fs.promises.open(`${c.dir}/d/${name}`));
      fs.linkSync(`${d.dir}/d/${name}`, `${d.dir}/kept/${name}`);
    }
    await cluster.start();
    await onMount(cluster, `cd "$A/d"; ${Object.values(changes).join('; ')}`);
    await cluster.output(['replicate', '/d/replicate', '1']);
    await cluster.output(['migrate', '/d/migrate', 'e']);

    const describeNames = (folder, except = []) =>
      fs
        .readdirSync(folder)
        .filter((name) => !except.includes(name))
        .map((name) => {
          const { mode, text, mtimeNs } = describeFile(`${folder}/${name}`);
          return [name, mode, text, mtimeNs];
        });
    const notFollowed = ['migrate', 'replicate', 'replace'];
    assert.deepEqual(describeNames(`${b.dir}/d`, notFollowed), describeNames(`${a.dir}/d`, notFollowed));
    assert.equal(a.tree()['/d/later'], 'samemore');
    for (const { dir, name: node } of [c, d]) {
      const untouched = names.map((name) => [`${name}.fedfs-conflict-${node}`, 0o100644n, 'same', 10n ** 18n]);
      assert.deepEqual(describeNames(`${dir}/d`), untouched.sort());
    }
  });

  it('is spared by later changes once a program has opened it, though it has followed earlier ones', async () => {
    const tree = { '/written': 'same', '/removed': 'same' };
    const cluster = await trial.start({ a: tree, b: tree }, MOUNTED);
    const [a, b] = cluster.nodes;
    const writer = trial.closing(await fs.promises.open(`${a.mount}/written`, 'a'));
    await writer.write('+');
    await writer.sync();
    await onMount(cluster, 'echo -n + >> "$A/removed"');
    assert.deepEqual(b.tree(), { '/written': 'same+', '/removed': 'same+' });

    for (const path of Object.keys(tree)) trial.closing(await fs.promises.open(b.dir + path, 'a'));
    await writer.write('!');
    await writer.sync();
    await onMount(cluster, 'rm "$A/removed"');
    assert.deepEqual(stores(cluster), [
      { '/written': 'same+!' },
      { '/written.fedfs-conflict-b': 'same+', '/removed.fedfs-conflict-b': 'same+' },
    ]);
  });

  for (const replicas of [1, 2]) {
    it(`stays as it is when the file that it followed is written directly, with replicas: ${replicas}`, async () => {
      const cluster = await trial.start(
        { a: { '/f': 'same' }, b: { '/f': 'same' } },
        { ...MOUNTED, config: { replicas } },
      );
      const [a, b] = cluster.nodes;
      await onMount(cluster, 'echo -n + >> "$A/f"');
      fs.writeFileSync(`${a.dir}/f`, 'written directly');
      const isShown = async () => (await onMount(cluster, 'ls "$A"')) === 'f\nf.fedfs-conflict-b\n';
      await eventually(async () => b.tree()['/f'] !== 'same+' || (await isShown()));
      assert.deepEqual(stores(cluster), [{ '/f': 'written directly' }, { '/f': 'same+' }]);
    });
  }

  it("keeps a mode that is set directly on a primary's copy through the loss of its node", async () => {
    const cluster = await trial.start(3, { config: { replicas: 2 } });
    const [a, b, c] = cluster.nodes;
    await (await trial.connect(cluster, 'a')).fs.writeFile('/f', 'secret', { mode: 0o644 });
    fs.chmodSync(`${a.dir}/f`, 0o600);
    const modeOn = ({ dir }) => fs.statSync(`${dir}/f`, { throwIfNoEntry: false })?.mode;
    await eventually(() => [b, c].map(modeOn).filter(Boolean).join() === `${0o100600}`);
    await a.kill();
    assert.equal((await (await trial.connect(cluster, 'c')).fs.stat('/f')).mode, 0o100600);
  });

  it('is not changed where it is the same file, on a file system that has another name on each node', async () => {
    const lower = await trial.start(
      { a: { '/store/f': 'only' }, b: {} },
      { nodes: { a: { mount: true }, b: { mount: true } } },
    );
    const [x, y] = lower.nodes.map(({ mount }) => ({ dir: `${mount}/store` }));
    const cluster = await trial.start({ x: {}, y: {} }, { nodes: { x, y } });
    const fed = await trial.connect(cluster, 'x');
    assert.equal(await fed.fs.readFile('/f', 'utf8'), 'only');
    await assert.rejects(fed.fs.appendFile('/f', '!'), /nodes x and y have one and the same directory/);
    assert.deepEqual(stores(lower), [{ '/store/f': 'only' }, {}]);
  });

  it('is listed and copied though it differs only where no sample is taken, and is read in full only once', async () => {
    const one = randomBytes(8 << 20);
    const other = Buffer.from(one).fill(0, 100_000, 200_000);
    const cluster = await trial.start({ a: { '/big': one }, b: { '/big': other }, c: {} }, MOUNTED);
    const [, b, c] = cluster.nodes;
    const copyOut = async (folder) => {
      await onMount(cluster, 'cp -r "$A" "$OUT"', { OUT: folder });
      const copied = fs.readdirSync(folder).map((name) => fs.readFileSync(`${folder}/${name}`));
      assert.deepEqual(
        [one, other].map((data) => copied.filter((copy) => copy.equals(data)).length),
        [1, 1],
      );
    };
    await copyOut(`${cluster.root}/out`);
    assert.match(b.program.stderr, /Comparing \/big with another node's file of that name: 0 B of 8.0 MiB read/);

    // In a new view the managers start afresh.
    await c.restart();
    const bytesRead = () => Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${b.pid}/io`, 'latin1'))[1]);
    const before = bytesRead();
    assert.match(await onMount(cluster, 'ls "$A"'), /^big\nbig.fedfs-conflict-[ab]\n$/);
    assert.ok(bytesRead() - before < 4 << 20);
  });
});

describe('a start @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();
  const partsIn = (dir) => fs.readdirSync(dir).filter((name) => /^\.fedfs-copy-[0-9a-f]{20}$/.test(name));

  it("shows a user's file whose name begins as those of copies on their way in, and removes a killed node's", async () => {
    const notes = { '/.fedfs-copy-notes.txt': 'mine' };
    const cluster = await trial.start({ a: { ...notes, [`/.fedfs-copy-${'0'.repeat(20)}`]: 'left over' } });
    const { dir } = cluster.node('a');
    await eventually(() => partsIn(dir).length === 0);
    assert.equal(await cluster.output(['cat', '/.fedfs-copy-notes.txt']), 'mine');
    assert.match(await cluster.output(['ls', '-a', '/']), /\.fedfs-copy-notes\.txt/);
    assert.deepEqual(cluster.node('a').tree(), notes);
  });

  it('spares the copy that another federation is writing, until its node is killed', async () => {
    const env = { NODE_OPTIONS: `--import ${new URL('stall-copies.mjs', import.meta.url)}` };
    const first = await trial.start({ a: { '/f': 'text' }, b: {} }, { env });
    const b = first.node('b');
    first.spawn(['migrate', '/f', 'b']);
    await eventually(() => partsIn(b.dir).length > 0);
    const parts = partsIn(b.dir);

    // The leftover that is added shows when the start has been through the store.
    const second = await trial.prepare({ x: {} }, { nodes: { x: { dir: b.dir } } });
    fs.writeFileSync(`${b.dir}/.fedfs-copy-${'0'.repeat(20)}`, '');
    await second.start();
    await eventually(() => partsIn(b.dir).length <= 1);
    await second.node('x').stop();
    assert.deepEqual(partsIn(b.dir), parts);

    await b.kill();
    await second.start();
    await eventually(() => fs.readdirSync(b.dir).length === 0);
  });
});
