// Programs that rely on inode numbers, on mounts of stores of each kind.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { loadHashes } from '#dist/base/hash.js';
import { InodeNumbers } from '#dist/base/files/inode-number.js';
import { DISKS, needDisks, run, vastExt4 } from '../../store/disks.mjs';
import { prepareCluster, readTree, startCluster } from '../../support/cluster.mjs';
import { ALL_MOUNTED, needMounts, python, shell } from './mounts.mjs';

describe('inode numbers on a mount @slow', () => {
  let cluster, store, mounts;
  beforeEach(async function () {
    needMounts(this);
    needDisks(this);
    cluster = await prepareCluster(2, { config: { minFree: 0 }, nodes: { a: { mount: true }, b: { mount: true } } });
    store = cluster.node('a').dir;
    mounts = { a: cluster.node('a').mount, b: cluster.node('b').mount };
  });
  afterEach(() => cluster?.close());

  for (const disk of ['ext4', 'ext4 without birth times']) {
    it(`do not lead from a removed directory into the next one on ${disk}`, async () => {
      DISKS[disk](store, { '/work': null });
      await cluster.start();
      const script = `
        mkdir $A/work/old; cd $B/work/old; number=$(stat -c %i .)
        rmdir $A/work/old; mkdir $A/work/new; echo kept >$A/work/new/file
        test $(stat -c %i $B/work/new) = $number
        rm ./* 2>/dev/null || true`;
      await shell(mounts, script);
      assert.deepEqual(readTree(`${store}/work`), { '/new/file': 'kept\n' });
    });
  }

  for (const disk of Object.keys(DISKS).filter((name) => name.startsWith('overlayfs'))) {
    it(`let rm -r remove a lower tree on ${disk}`, async () => {
      const paths = ['/one', '/other'].flatMap((top) =>
        [1, 2, 3, 4, 5, 6, 7].map((depth) => top + '/dir'.repeat(depth)),
      );
      DISKS[disk](
        store,
        Object.fromEntries(paths.flatMap((path) => ['a', 'z'].map((name) => [`${path}/${name}`, '']))),
      );
      await cluster.start();
      await shell(mounts, 'rm -r $A/one; rm -r $B/other');
      assert.deepEqual(fs.readdirSync(store), []);
    });
  }

  it('are refused at the start, with the remedy, where only the addon could tell files apart', async () => {
    DISKS['ext4 without birth times'](store);
    const { status, stderr } = await cluster.fedfs(['node', '--name', 'a'], { env: { FEDFS_ADDON_DIR: cluster.root } });
    assert.notEqual(status, 0);
    assert.match(stderr, /ext4 file system on .* records no birth times.*build the sys addon/);
  });

  it('differ across nested mounts and subvolumes, are equal on all nodes, and outlast a restart', async () => {
    DISKS.Btrfs(store, { '/file': 'top' });
    for (const name of ['one', 'two']) {
      run('btrfs', 'subvolume', 'create', `${store}/${name}`);
      fs.writeFileSync(`${store}/${name}/file`, name);
    }
    run('btrfs', 'subvolume', 'snapshot', `${store}/one`, `${store}/snapshot`);
    for (const name of ['three', 'four']) DISKS.tmpfs(`${store}/${name}`, { '/file': name });
    await cluster.start();
    const numbersAt = async (mount) => (await shell(mounts, `cd ${mount}; stat -c %i * */file`)).trim().split('\n');
    const numbers = await numbersAt('$A');
    assert.equal(new Set(numbers).size, 11);
    assert.deepEqual(await numbersAt('$B'), numbers);
    await Promise.all(cluster.nodes.map((node) => node.stop()));
    await cluster.start();
    assert.deepEqual(await numbersAt('$B'), numbers);
  });

  it('differ for two files of a nested mount that would get the same, so that cp copies each', async () => {
    const disk = vastExt4(`${store}/nested`);
    await loadHashes();
    const [one, other] = collidingInodes(fs.statSync(`${store}/nested`, { bigint: true }).dev);
    disk.writeAs(one, 'one', 'the first');
    disk.writeAs(other, 'other', 'the second');
    await cluster.start();
    await shell(mounts, `cp -r $B/nested/{one,other} ${cluster.root}; test ! $A/nested/one -ef $A/nested/other`);
    const copies = ['one', 'other'].map((name) => fs.readFileSync(`${cluster.root}/${name}`, 'utf8'));
    assert.deepEqual(copies, ['the first', 'the second']);
  });
});

/** Two inode numbers, each of which gets the same number from a node that has not seen the other. */
function collidingInodes(dev) {
  const seen = new Map();
  for (let ino = 4096; ; ino += 4096) {
    const number = new InodeNumbers(1, 0n).of({ dev, ino: BigInt(ino) });
    if (seen.has(number)) return [seen.get(number), ino];
    seen.set(number, ino);
  }
}

describe('a directory on several nodes @slow', () => {
  let cluster, mounts;
  before(async function () {
    needMounts(this, 'python3');
    const trees = { a: { '/lib/a.py': '' }, b: { '/lib/b.py': '' }, c: { '/lib/c.py': '' } };
    cluster = await startCluster(trees, { nodes: ALL_MOUNTED });
    mounts = Object.fromEntries(cluster.nodes.map(({ name, mount }) => [name, mount]));
  });
  after(() => cluster?.close());

  it('shows Python each new module, though its time had been set an hour ahead', () =>
    python(
      `
      sys.dont_write_bytecode = True
      libs = [mount + '/lib' for mount in args]
      sys.path.insert(0, libs[0])
      for count, lib in enumerate(libs * 2):
          ahead = time.time_ns() + 3600 * 10**9
          os.utime(lib, ns=(ahead, ahead))
          assert [os.stat(each).st_mtime_ns for each in libs] == [ahead] * 3
          try: __import__(f'module{count}')
          except ImportError: pass
          open(f'{lib}/module{count}.py', 'w').close()
          __import__(f'module{count}')
          assert all(os.stat(each).st_mtime_ns <= time.time_ns() for each in libs)`,
      Object.values(mounts),
    ));

  it('keeps its number when the node with its oldest part is killed', async () => {
    const script = `
      cd $B/lib; number=$(stat -c %i .)
      kill -KILL ${cluster.node('a').pid}
      until test -e $B/lib/b.py && ! cat $B/lib/a.py 2>/dev/null; do sleep 0.1; done
      test "$(stat -c %i . $B/lib $C/lib | uniq)" = $number`;
    await shell(mounts, script);
  });
});
