// What tells one file of a store from another, on real file systems.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { systemClock } from '#dist/base/clock.js';
import { loadHashes } from '#dist/base/hash.js';
import { homeOfInode, InodeNumbers, isIssued } from '#dist/base/files/inode-number.js';
import { openLocalStore } from '#dist/store/local-store.js';
import { portableSystem } from '#dist/store/portable-system.js';
import { makeScratch, removeScratch } from '../support/cluster.mjs';
import { DISKS, evictInodes, needDisks } from './disks.mjs';
import { DIRECTORY, FILE, linkTo, needAddon, using } from './support.mjs';

const identityOf = ({ dev, ino, generation }) => `${dev} ${ino} ${generation}`;
const withoutAddon = (dir) => openLocalStore(dir, systemClock, portableSystem);

/** Another program removes each file as soon as it has been seen, so that its number is free for the next. */
async function checkReuse(store, dir) {
  const seen = new Set();
  for (let round = 0; round < 100; round++) {
    for (const file of [FILE, DIRECTORY, linkTo('target')]) {
      seen.add(identityOf(await store.make('/next', file)));
      (file === DIRECTORY ? fs.rmdirSync : fs.unlinkSync)(`${dir}/next`);
    }
  }
  assert.equal(seen.size, 300);
}

describe('the identity of a file in a store @slow', () => {
  let scratch, dir;
  beforeEach(function () {
    needDisks(this);
    needAddon(this);
    dir = `${(scratch = makeScratch())}/store`;
  });
  afterEach(() => scratch && removeScratch(scratch));

  for (const [disk, mount] of Object.entries(DISKS)) {
    it(`is no earlier file's on ${disk}`, () => {
      mount(dir);
      return using(openLocalStore(dir, systemClock), (store) => checkReuse(store, dir));
    });

    it(`outlasts changes, renames and the kernel's cache on ${disk}`, async () => {
      mount(dir, { '/dir/file': 'old', '/dir/link': { link: 'file' }, '/other/file': '' });
      const identitiesOf = (...paths) =>
        using(openLocalStore(dir, systemClock), async (store) =>
          (await Promise.all(paths.map((path) => store.lstat(path)))).map(identityOf),
        );
      const before = await identitiesOf('/', '/dir', '/other', '/dir/file', '/dir/link');
      fs.appendFileSync(`${dir}/dir/file`, 'new');
      for (const name of ['file', 'link']) fs.renameSync(`${dir}/dir/${name}`, `${dir}/${name}`);
      assert.deepEqual(await identitiesOf('/', '/dir', '/other', '/file', '/link'), before);
      evictInodes(dir);
      assert.deepEqual(await identitiesOf('/', '/dir', '/other', '/file', '/link'), before);
    });
  }

  describe('without the addon', () => {
    for (const disk of ['ext4', 'XFS', 'Btrfs', 'tmpfs']) {
      it(`is no earlier file's on ${disk}, even within a tick of the clock`, () => {
        DISKS[disk](dir);
        return using(withoutAddon(dir), (store) => checkReuse(store, dir));
      });
    }

    it('is refused on a disk without birth times', () => {
      DISKS['ext4 without birth times'](dir);
      return using(withoutAddon(dir), (store) => assert.rejects(store.lstat('/'), /no birth times.*sys addon/));
    });

    it('is refused on an overlay, except in a directory that no lower layer has', async () => {
      DISKS.overlayfs(dir, { '/lower/file': '', '/merged/file': '' });
      for (const name of ['merged/new', 'upper']) fs.mkdirSync(`${dir}/${name}`);
      for (const name of ['', 'lower', 'merged']) {
        await using(withoutAddon(`${dir}/${name}`), (store) => assert.rejects(store.lstat('/'), { code: 'ENOTSUP' }));
      }
      await using(withoutAddon(`${dir}/upper`), (store) =>
        Promise.resolve(store.lstat('/')).then(() => checkReuse(store, `${dir}/upper`)),
      );
    });
  });
});

describe('the inode numbers of a store', () => {
  before(loadHashes);
  const [HOME, DEVICE] = [7, 1n];
  const large = (count) => Array.from({ length: count }, (_, at) => ({ dev: DEVICE, ino: BigInt(at + 1) << 40n }));

  it('differ for inodes whose runs hash to one slot', () => {
    // Some 18 pairs of these do.
    const inodes = [...large(50_000), { dev: 2n, ino: 1n << 40n }, { dev: 2n, ino: 5n }, { dev: DEVICE, ino: 5n }];
    const numbers = new InodeNumbers(HOME, DEVICE);
    const given = inodes.map((inode) => numbers.of(inode));
    assert.equal(new Set(given).size, inodes.length);
    assert.ok(given.every((ino) => homeOfInode(ino) === HOME && !isIssued(ino)));
    assert.deepEqual(inodes.map(numbers.of, numbers), given);
  });

  it('are the same after a restart, in whatever order the files are seen', () => {
    const [first, second] = [new InodeNumbers(HOME, DEVICE), new InodeNumbers(HOME, DEVICE)];
    assert.deepEqual(large(100).reverse().map(second.of, second).reverse(), large(100).map(first.of, first));
  });

  it('are refused beyond the limit, but not for the runs that have a slot', () => {
    const numbers = new InodeNumbers(HOME, DEVICE, 2);
    const [one, two, three] = large(3);
    const [ino] = [numbers.of(one), numbers.of(two)];
    assert.throws(() => numbers.of(three), { code: 'EOVERFLOW' });
    assert.equal(numbers.of({ dev: DEVICE, ino: one.ino + 1n }), ino + 1);
  });
});
