import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemClock } from '#dist/base/clock.js';
import { OVERFLOW } from '#dist/store/store.js';
import { MemoryDisk } from '../sim/memory-disk.mjs';
import { openMemoryStore } from '../sim/memory-store.mjs';
import { isRoot, need } from '../support/needs.mjs';
import {
  countDescriptors,
  DIRECTORY,
  FILE,
  get,
  linkTo,
  list,
  LOCAL_STORES,
  makeFolder,
  me,
  put,
  readText,
  removeFolder,
  using,
} from './support.mjs';

const STORES = {
  ...LOCAL_STORES,
  memory: () => openMemoryStore(new MemoryDisk(systemClock)),
  'memory, with delays': () => openMemoryStore(new MemoryDisk(systemClock), systemClock.yield),
};

const fails = (code, call) => assert.rejects(call, { code });

for (const [kind, open] of Object.entries(STORES)) {
  describe(`store contract: ${kind}`, () => {
    const isPortable = kind.startsWith('portable');
    let dir, store, descriptors;
    const modeOf = async (path) => (await store.lstat(path)).mode.toString(8);
    /** For what only the addon can do. */
    const itUnlessPortable = (title, test) =>
      isPortable ? it(`gives ENOTSUP where another ${title}`, () => fails('ENOTSUP', test)) : it(title, test);

    before(() => void (dir = makeFolder()));
    after(() => removeFolder(dir));

    beforeEach(async function () {
      store = undefined;
      descriptors = countDescriptors();
      store = open(this, mkdtempSync(`${dir}/`));
      await store.make('/d', DIRECTORY);
      await put(store, '/d/f', 'text');
      await store.make('/l', linkTo('d'));
    });

    afterEach(async () => {
      await store?.close();
      assert.ok(countDescriptors() <= descriptors, 'no descriptor leaks');
    });

    it('describes each file, and gives undefined for a missing one', async () => {
      const { mode, nlink, size, uid, ino } = await store.lstat('/d/f');
      assert.deepEqual({ mode, nlink, size, uid }, { mode: FILE.mode, nlink: 1, size: 4, uid: me.uid });
      assert.equal((await using(store.open('/d/f', 'read'), (file) => file.stat())).ino, ino);
      assert.equal(await modeOf('/l'), '120777');
      assert.equal(await store.readlink('/l'), 'd');
      assert.match(await modeOf('/'), /^4\d{4}$/);
      assert.equal(await store.lstat('/d/missing'), undefined);
      assert.equal(await store.lstat('/missing/f'), undefined);
    });

    it('fails with the codes of the system calls', async () => {
      await store.make('/empty', DIRECTORY);
      const cases = {
        ENOENT: [
          () => store.open('/x', 'read'),
          () => store.create('/x/y', FILE, 'write'),
          () => store.unlink('/x'),
          () => store.rename('/x', '/d/f', false),
          () => store.link('/x', '/y'),
          () => store.setAttributes('/x', { mode: 0 }),
          () => store.openDirectory('/x'),
        ],
        EEXIST: [
          () => store.create('/l', FILE, 'write'),
          () => store.make('/', DIRECTORY),
          () => store.make('/d/f', linkTo('x')),
          () => store.link('/d/f', '/l'),
          () => store.rename('/d/f', '/l', false),
          () => store.rename('/d', '/empty', false),
        ],
        EISDIR: [
          () => store.open('/d', 'read'),
          () => store.unlink('/d'),
          () => store.rename('/d/f', '/empty', true),
          () => store.setAttributes('/d', { size: 0 }),
        ],
        ENOTDIR: [
          () => store.lstat('/d/f/x'),
          () => store.rmdir('/l'),
          () => store.openDirectory('/l'),
          () => store.syncDirectory('/d/f'),
          () => store.rename('/empty', '/d/f', true),
        ],
        ENOTEMPTY: [() => store.rmdir('/d'), () => store.rename('/empty', '/d', true)],
        EINVAL: [
          () => store.readlink('/d/f'),
          () => store.rename('/d', '/d/e', true),
          () => store.rename('/d', '/d/e', false),
          () => store.setAttributes('/l', { size: 0 }),
          () => store.setAttributes('/d/f', { size: -1 }),
          () => store.lstat('/d/../..'),
        ],
        ELOOP: [() => store.open('/l', 'read')],
        EPERM: [() => store.link('/d', '/e')],
        EBUSY: [() => store.rmdir('/'), () => store.rename('/', '/e', true)],
        ENOTSUP: [() => store.setAttributes('/l', { mode: 0o600 })],
        ENAMETOOLONG: [() => store.lstat(`/${'n'.repeat(256)}`)],
      };
      for (const [code, calls] of Object.entries(cases)) {
        for (const call of calls) await assert.rejects(call, { code }, `${code} from ${call}`);
      }
      assert.deepEqual(await list(store, '/'), { d: 'directory', l: 'symlink', empty: 'directory' });
      assert.equal(await get(store, '/d/f'), 'text');
    });

    it('follows no link in place of a parent', async () => {
      const calls = [
        () => store.lstat('/l/f'),
        () => store.lstat('/l/f/deeper'),
        () => store.open('/l/f', 'read'),
        () => store.create('/l/new', FILE, 'write'),
        () => store.make('/l/new', DIRECTORY),
        () => store.readlink('/l/f'),
        () => store.link('/l/f', '/new'),
        () => store.link('/d/f', '/l/new'),
        () => store.rename('/l/f', '/new', true),
        () => store.rename('/d/f', '/l/new', false),
        () => store.unlink('/l/f'),
        () => store.rmdir('/l/f'),
        () => store.setAttributes('/l/f', { size: 0 }),
        () => store.listXattrs('/l/f'),
      ];
      for (const call of calls) await assert.rejects(call, { code: 'ENOTDIR' }, String(call));
    });

    it('makes exactly the mode asked for, whatever the umask', async () => {
      const umask = process.umask(0o077);
      try {
        await put(store, '/file', '', { ...me, mode: 0o104777 });
        await store.make('/plain', { ...me, mode: 0o100000 });
        await store.make('/directory', { ...me, mode: 0o043777 });
        assert.equal(process.umask(0o077), 0o077);
      } finally {
        process.umask(umask);
      }
      const modes = await Promise.all(['/file', '/plain', '/directory'].map(modeOf));
      assert.deepEqual(modes, ['104777', '100000', '43777']);
    });

    it('gives a new file its owner, and the group of a set-group-ID parent', async function () {
      need(this, isRoot, 'root');
      const owner = { uid: 11, gid: 22 };
      await store.make('/program', { ...owner, mode: 0o106755 });
      await store.make('/link', { ...linkTo('d/f'), ...owner });
      await store.make('/team', { uid: 0, gid: 33, mode: 0o042777 });
      await store.make('/team/program', { ...owner, mode: 0o102755 });
      await store.make('/team/directory', { ...owner, mode: 0o040777 });
      const expected = {
        '/program': '11:22 106755',
        '/link': '11:22 120777',
        '/d/f': '0:0 100644',
        '/team/program': '11:33 100755',
        '/team/directory': '11:33 42777',
      };
      for (const [path, description] of Object.entries(expected)) {
        const { uid, gid } = await store.lstat(path);
        assert.equal(`${uid}:${gid} ${await modeOf(path)}`, description, path);
      }
    });

    it('keeps set-ID bits through a change of owner only if the mode is set with it', async function () {
      need(this, isRoot, 'root');
      await store.setAttributes('/d/f', { uid: 11, mode: 0o6755 });
      assert.equal(await modeOf('/d/f'), '106755');
      await store.setAttributes('/d/f', { gid: 22 });
      assert.equal(await modeOf('/d/f'), '100755');
      assert.equal((await store.lstat('/d/f')).uid, 11);
    });

    it('sets times exactly, after the size, and on a link itself', async () => {
      const kept = (ns) => (isPortable ? ns - (ns % 1000n) : ns);
      const [atimeNs, mtimeNs] = [-1_234_567_891n, 1_700_000_000_123_456_789n].map(kept);
      const before = await store.lstat('/d');
      for (const path of ['/d/f', '/l']) {
        await store.setAttributes(path, { atimeNs });
        await store.setAttributes(path, { mtimeNs, size: path === '/l' ? undefined : 1 });
        const file = await store.lstat(path);
        assert.deepEqual([file.atimeNs, file.mtimeNs].map(kept), [atimeNs, mtimeNs]);
      }
      assert.deepEqual(await store.lstat('/d'), before);
      await using(store.open('/d/f', 'read'), (file) => file.setAttributes({ mtimeNs: 'now' }));
      assert.ok((await store.lstat('/d/f')).mtimeNs >= before.mtimeNs - 1_000_000n);
    });

    it('moves the times that Linux moves', async () => {
      const moved = async (path, change) => {
        const before = await store.lstat(path);
        await sleep(12); // Beyond a tick of the kernel's coarsest clock.
        await change();
        const after = await store.lstat(path);
        return ['mtimeNs', 'ctimeNs', 'birthtimeNs'].filter((time) => after[time] !== before[time]).join();
      };
      assert.equal(await moved('/d/f', () => store.link('/d/f', '/g')), 'ctimeNs');
      assert.equal(await moved('/d/f', () => store.setAttributes('/g', { mode: 0o600 })), 'ctimeNs');
      assert.equal(await moved('/d/f', () => store.setAttributes('/g', { size: 1 })), 'mtimeNs,ctimeNs');
      assert.equal(await moved('/d', () => store.rename('/g', '/d/g', true)), 'mtimeNs,ctimeNs');
      assert.equal(await moved('/', () => store.unlink('/d/g')), '');
    });

    it('renames and links, and keeps a removed file for whoever has it open', async () => {
      await store.link('/d/f', '/g');
      await store.rename('/g', '/d/f', true);
      assert.equal((await store.lstat('/g')).nlink, 2);
      await store.rename('/g', '/h', false);
      await store.rename('/d', '/e', false);
      await using(store.open('/e/f', 'read-write'), async (file) => {
        await store.rename('/l', '/h', true);
        await store.unlink('/e/f');
        await store.rmdir('/e');
        await file.write(Buffer.from('!'), 'end');
        await using(file.reopen('write'), (again) => again.write(Buffer.from('?'), 'end'));
        assert.equal(await readText(file), 'text!?');
        assert.equal((await file.stat()).nlink, 0);
      });
      await store.syncDirectory('/');
      assert.deepEqual(await list(store, '/'), { h: 'symlink' });
    });

    it('takes any bytes in a name, and the longest path', async () => {
      let path = '';
      while (path.length < 3840) await store.make((path += `/${'\xff'.repeat(255)}`), DIRECTORY);
      const name = '\xc3\xa9\n\x80'.padEnd(254, 'n');
      await put(store, `${path}/${name}`, 'deep');
      assert.equal(`${path}/${name}`.length, 4095);
      assert.equal(await get(store, `${path}/${name}`), 'deep');
      assert.deepEqual(await list(store, path), { [name]: 'file' });
      await store.make('/long', linkTo('\xfe'.repeat(4095)));
      assert.equal(await store.readlink('/long'), '\xfe'.repeat(4095));
    });

    it('lists a large directory in full pages', async () => {
      const names = Array.from({ length: 700 }, (_, index) => String(index).padEnd(100, '-'));
      for (const name of names) await store.link('/d/f', `/d/${name}`);
      const pages = await using(store.openDirectory('/d'), async (directory) => {
        return [
          await directory.read(300),
          await directory.read(300),
          await directory.read(300),
          await directory.read(1),
        ];
      });
      assert.deepEqual(
        pages.map((page) => page.names.length),
        [300, 300, 101, 0],
      );
      assert.deepEqual(pages.flatMap((page) => page.names).sort(), [...names, 'f'].sort());
    });

    describe('watches', () => {
      const inspect = (path) => store.watcher.inspect(path, true);
      function events() {
        const taken = [];
        store.watcher.takeEvents((watch, name) => taken.push([watch, name]));
        return taken;
      }
      const namesOf = (watch) => events().flatMap(([id, name]) => (id === watch ? [name] : []));

      if (isPortable) {
        it('are not given, and nothing is claimed of writers', async () => {
          const { stat, once, isRefused, hasWriter } = await inspect('/d/f');
          assert.deepEqual(
            [stat.size, once, isRefused, hasWriter, store.watcher.mayHideStores(stat)],
            [4, undefined, false, undefined, true],
          );
          assert.equal((await inspect('/d')).lasting, undefined);
        });
        return;
      }

      it('report each name that is made or removed in a directory, and nothing else that happens in it', async () => {
        const { lasting } = await inspect('/d');
        await store.link('/d/f', '/d/\xff');
        await store.setAttributes('/d/f', { size: 1, mode: 0o600 });
        await store.rename('/d/\xff', '/d/g', false);
        await store.unlink('/d/f');
        await store.rename('/l', '/d/g', true);
        assert.deepEqual(namesOf(lasting), ['\xff', '\xff', 'g', 'f', 'g']);
        await store.rename('/d', '/e', false);
        assert.deepEqual(namesOf(lasting), [undefined]);
      });

      const changes = {
        'a new mode': (path) => store.setAttributes(path, { mode: 0o700 }),
        'a new modification time alone': (path) => store.setAttributes(path, { mtimeNs: 5n }),
        'an extended attribute': (path) => store.setXattr(path, 'user.a', Buffer.from('b'), 'any'),
      };
      const changesOfFiles = {
        'a link in another directory': (path) => store.link(path, '/g'),
        'a new name': (path) => store.rename(path, '/g', false),
        'its removal': (path) => store.unlink(path),
        'its replacement': (path) => put(store, '/g', '').then(() => store.rename('/g', path, true)),
      };
      const cases = {
        '/d': changes,
        '/l': changesOfFiles,
        '/d/f': { ...changes, ...changesOfFiles, 'an open': (path) => get(store, path) },
      };
      for (const [path, ofPath] of Object.entries(cases)) {
        for (const [title, change] of Object.entries(ofPath)) {
          it(`on ${path} end with ${title}`, async () => {
            const { once } = await inspect(path);
            assert.deepEqual(events(), []);
            await change(path);
            assert.ok(namesOf(once).length > 0);
            await store.setAttributes(path, { mtimeNs: 7n }).catch(() => undefined);
            assert.deepEqual(namesOf(once), []);
          });
        }
      }

      it('tell whether a file is open for writing', async () => {
        const hasWriter = async () => (await store.watcher.inspect('/d/f', false)).hasWriter;
        assert.equal(await using(store.open('/d/f', 'read'), hasWriter), false);
        assert.equal(await using(store.open('/d/f', 'write'), hasWriter), true);
        assert.equal(await hasWriter(), false);
        await using(store.open('/d/f', 'read'), async (file) => {
          const stat = await file.stat();
          const ask = () => store.watcher.hasWriter(file, stat);
          assert.deepEqual([await using(store.open('/d/f', 'write'), ask), ask()], [true, false]);
        });
      });

      it('tell a writer whether the file is open by anyone else', () =>
        using(store.open('/d/f', 'read-write'), async (file) => {
          const stat = await file.stat();
          const ask = () => store.watcher.isShared(file, stat);
          assert.deepEqual([await using(store.open('/d/f', 'read'), ask), ask()], [true, false]);
        }));

      it('are the same for one inode, and end on request', async () => {
        const { once, lasting } = await inspect('/d');
        await store.rename('/d', '/e', false);
        assert.equal((await inspect('/e')).lasting, lasting);
        for (const watch of [once, lasting]) store.watcher.unwatch(watch);
        events();
        await store.unlink('/e/f');
        assert.deepEqual(events(), []);
      });

      if (kind.includes(',')) return;
      it('say when events have been lost', async function () {
        const most = Number(readFileSync('/proc/sys/fs/inotify/max_queued_events', 'latin1'));
        need(this, most <= 16_384, 'an inotify queue of the usual length');
        await inspect('/d');
        for (let count = 0; count <= 16_384; count += 4) {
          await store.rename('/d/f', '/d/g', false);
          await store.rename('/d/g', '/d/f', false);
        }
        assert.deepEqual(namesOf(OVERFLOW.lasting), [undefined]);
      });
    });

    it('lists nothing in a directory that was removed after it was opened', async () => {
      await store.make('/e', DIRECTORY);
      await using(store.openDirectory('/e'), async (directory) => {
        await store.rmdir('/e');
        assert.deepEqual(await directory.read(9), { names: [], types: [] });
      });
    });

    it('reads and writes large pieces, beyond 4 GiB, and leaves holes', async () => {
      const data = Buffer.alloc(1 << 20, 'abcdefg');
      const offset = 5 * 2 ** 30 + 1;
      await using(store.open('/d/f', 'read-write'), async (file) => {
        await file.write(data, offset);
        await file.sync(true);
        const copy = new Uint8Array(data.length + 20).subarray(7);
        assert.equal(await file.read(copy, offset), data.length);
        assert.ok(data.equals(copy.subarray(0, data.length)));
        assert.equal(await readText(file, offset - 2, 4), '\0\0ab');
        assert.ok((await file.stat()).blocks * 512 < 4 * data.length);
        await file.setAttributes({ size: 2 });
        await file.setAttributes({ size: 3 });
        assert.equal(await readText(file), 'te\0');
        assert.equal(await readText(file, 9), '');
      });
    });

    it('keeps every one of overlapping appends whole', async () => {
      const files = [await store.open('/d/f', 'write'), await store.open('/d/f', 'write')];
      const lines = Array.from({ length: 40 }, (_, index) => `\n${index}`);
      await Promise.all(lines.map((line, index) => files[index % 2].write(Buffer.from(line), 'end')));
      await files[0].write(Buffer.from('T'), 0);
      await Promise.all(files.map((file) => file.close()));
      assert.deepEqual((await get(store, '/d/f')).split(/(?=\n)/).sort(), ['Text', ...lines].sort());
    });

    it('holds a file to the access it was opened with', async () => {
      await using(store.open('/d/f', 'write'), (file) => fails('EBADF', readText(file)));
      await using(store.open('/d/f', 'read'), async (file) => {
        await fails('EBADF', file.write(Buffer.from('x'), 0));
        await fails('EBADF', file.write(Buffer.from('x'), 'end'));
        await fails('EINVAL', file.setAttributes({ size: 0 }));
        await fails('EINVAL', readText(file, -1));
      });
    });

    it('finishes the calls under way before it closes, and refuses later ones', async () => {
      const file = await store.open('/d/f', 'write');
      const finished = [];
      const note = (name, call) => Promise.resolve(call).then(() => finished.push(name));
      await Promise.all([note('write', file.write(Buffer.alloc(1 << 20), 0)), note('close', file.close())]);
      assert.deepEqual(finished, ['write', 'close']);
      await fails('EBADF', file.stat());
      await file.close();
      const [{ size }] = await Promise.all([store.lstat('/d/f'), store.close()]);
      assert.equal(size, 1 << 20);
      await fails('EBADF', store.lstat('/'));
    });

    it('reports its space', async () => {
      const { bytesTotal, bytesFree, bytesAvailable } = await store.space();
      assert.ok(bytesTotal > bytesFree && bytesFree >= bytesAvailable && bytesAvailable > 0);
    });

    itUnlessPortable('makes a FIFO, and changes it without opening it', async () => {
      await store.make('/d/fifo', { ...me, mode: 0o010666 });
      assert.equal(await modeOf('/d/fifo'), '10666');
      await store.setAttributes('/d/fifo', { mode: 0o600 });
      assert.equal(await modeOf('/d/fifo'), '10600');
      await fails('ENXIO', store.open('/d/fifo', 'read'));
      assert.deepEqual(await list(store, '/d'), { f: 'file', fifo: 'fifo' });
    });

    it('copies a range of another file to the same offset', () =>
      using(store.open('/d/f', 'read-write'), (source) =>
        using(store.create('/d/copy', { mode: 0o100600, uid: 0, gid: 0 }, 'read-write'), async (target) => {
          await source.setAttributes({ size: 0 });
          await source.write(Buffer.from('abcdef'), 0);
          assert.deepEqual([await target.copyFrom(source, 2, 100), await target.copyFrom(source, 6, 100)], [4, 0]);
          assert.equal(await readText(target, 0, 10), '\0\0cdef');
        }),
      ));

    itUnlessPortable('allocates, punches holes and finds them', () =>
      using(store.open('/d/f', 'read-write'), async (file) => {
        const piece = 1 << 16;
        await file.write(Buffer.alloc(3 * piece, 'x'), 0);
        await file.allocate(piece, piece, 3);
        assert.equal(await readText(file, piece - 1, 2), 'x\0');
        assert.deepEqual([await file.seek(1, 'hole'), await file.seek(piece, 'data')], [piece, 2 * piece]);
        assert.equal(await file.seek(2 * piece, 'hole'), 3 * piece);
        await fails('ENXIO', file.seek(3 * piece, 'data'));
        await file.allocate(0, 4 * piece, 0);
        assert.equal((await file.stat()).size, 4 * piece);
      }),
    );

    itUnlessPortable('keeps byte-range locks by open file description', () =>
      using(store.open('/d/f', 'read'), (reader) =>
        using(reader.reopenToWrite(), async (writer) => {
          const bytes = (type, start, end) => ({ type, start, end });
          await using(reader.duplicate(), (twin) => twin.lock('range', bytes('shared', 10, Infinity)));
          await fails('EBADF', reader.lock('range', bytes('exclusive', 0, 1)));
          await fails('EAGAIN', writer.lock('range', bytes('exclusive', 0, 11)));
          assert.deepEqual(await writer.findLock(bytes('exclusive', 0, 11)), bytes('shared', 10, Infinity));
          assert.equal(await writer.findLock(bytes('shared', 0, 11)), undefined);
          await writer.lock('range', bytes('exclusive', 0, 10));
          assert.deepEqual(await reader.findLock(bytes('shared', 5, 6)), bytes('exclusive', 0, 10));
          await reader.close();
          await writer.lock('range', bytes('exclusive', 0, Infinity));
        }),
      ),
    );

    itUnlessPortable('makes opens wait for a lease, which only a sole description gets', () =>
      using(store.open('/d/f', 'read'), (reader) =>
        using(reader.reopenToWrite(), async (writer) => {
          let onWanted;
          const wanted = new Promise((resolve) => (onWanted = resolve));
          assert.equal(await writer.lease(onWanted), false);
          await reader.redirectTo(writer);
          assert.equal(await writer.lease(onWanted), true);
          const opening = using(store.open('/d/f', 'read'), () => 'opened');
          assert.equal(await Promise.race([opening, wanted.then(() => 'wanted')]), 'wanted');
          assert.ok(!(await reader.editIfAlone?.(0, 1, assert.fail)));
          await writer.close();
          assert.equal(await opening, 'opened');
          await reader.lock('range', { type: 'exclusive', start: 0, end: 1 });
        }),
      ),
    );

    itUnlessPortable('keeps flock locks apart from byte ranges, and drops one that fails to convert', () =>
      using(store.open('/d/f', 'read'), (first) =>
        using(store.open('/d/f', 'read-write'), async (second) => {
          const all = (type) => ({ type, start: 0, end: Infinity });
          await second.lock('range', all('exclusive'));
          for (const file of [first, second]) await file.lock('whole', all('shared'));
          await fails('EAGAIN', second.lock('whole', all('exclusive')));
          await first.lock('whole', all('exclusive'));
        }),
      ),
    );

    itUnlessPortable('keeps extended attributes', async () => {
      await store.setXattr('/d/f', 'user.\xff', Buffer.from('one'), 'create');
      await store.setXattr('/d/f', 'user.empty', new Uint8Array(), 'any');
      await fails('EEXIST', store.setXattr('/d/f', 'user.\xff', Buffer.from('two'), 'create'));
      await fails('ENODATA', store.setXattr('/d/f', 'user.other', Buffer.from('two'), 'replace'));
      await fails('EPERM', store.setXattr('/l', 'user.other', Buffer.from('two'), 'any'));
      const values = await Promise.all(['user.\xff', 'user.empty'].map((key) => store.getXattr('/d/f', key)));
      assert.deepEqual(values.map(String), ['one', '']);
      await store.removeXattr('/d/f', 'user.empty');
      await fails('ENODATA', store.getXattr('/d/f', 'user.empty'));
      assert.deepEqual(
        (await store.listXattrs('/d/f')).filter((key) => key.startsWith('user.')),
        ['user.\xff'],
      );
    });
  });
}
