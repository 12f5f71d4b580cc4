import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { ReplicatedFile } from '#dist/server/replica/replicated-file.js';
import { simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered } from './support.mjs';

const ROOT_USER = { uid: 0, gid: 0, groups: [] };
const openOn = (sim, name, path) => sim.fileSystem(name).open(path, { access: 'read-write' });

describe('a write that is not held back', () => {
  it('is one request, with its sync and the attributes after it, and leaves nothing to recall', () =>
    simulate({ a: {}, b: { '/file': 'old' } }, async (sim) => {
      const file = await openOn(sim, 'a', '/file');
      const requests = await requestsDuring(async () => {
        assert.equal((await file.writeThrough(Buffer.from('new'), 2, 'all')).size, 5);
        assert.equal(sim.store('b')['/file'], 'olnew');
        await (await openOn(sim, 'b', '/file')).setAttributes({ size: 0 });
      });
      assert.equal(requests.byMessage['toHomeFiles.writeThrough'], 1);
      assert.ok(!/fstat|sync|recallFile/.test(requests), String(requests));
    }));

  it('follows the writes that this process and others hold back, and shows in the next read everywhere', () =>
    simulate({ a: {}, b: { '/file': '' }, c: {} }, async (sim) => {
      const [own, other] = [await openOn(sim, 'a', '/file'), await openOn(sim, 'c', '/file')];
      for (const offset of [0, 1, 2]) await own.write(Buffer.from('a'), offset);
      await own.writeThrough(Buffer.from('A'), 2, 'none');
      for (const name of ['a', 'c']) assert.equal(await sim.fs(name).readFile('/file', 'utf8'), 'aaA');
      for (const offset of [3, 4, 5, 6, 7]) await other.write(Buffer.from('c'), offset);
      assert.equal((await own.writeThrough(Buffer.from('B'), 0, 'data')).size, 8);
      for (const name of ['a', 'c']) assert.equal(await sim.fs(name).readFile('/file', 'utf8'), 'BaAccccc');
    }));
});

describe('a write to a remote file that is not open', () => {
  const WRITE = { caller: ROOT_USER, data: Buffer.from('new'), offset: 2, sync: 'all' };
  const writeAt = async (sim, path, identityAt = path) =>
    sim.fileSystem('a').writeAt(path, await sim.fileSystem('a').stat(identityAt), WRITE);

  for (const replicas of [1, 2]) {
    it(`shows in every cache, and leaves nothing open, with ${replicas} of it`, () =>
      simulate(
        { a: {}, b: { '/file': 'old' }, c: {} },
        async (sim) => {
          const readAll = () => Promise.all(['a', 'b', 'c'].map((name) => sim.fs(name).readFile('/file', 'utf8')));
          await readAll();
          assert.equal((await writeAt(sim, '/file')).attributes.size, 5);
          assert.equal((await sim.service('b').stats()).nodes.b.openFiles, 0);
          assert.deepEqual(await readAll(), ['olnew', 'olnew', 'olnew']);
          if (replicas === 1) return;
          sim.crash('b');
          assert.equal(await sim.fs('c').readFile('/file', 'utf8'), 'olnew');
        },
        { config: { replicas } },
      ));
  }

  it('follows the writes that this process holds back', () =>
    simulate({ a: {}, b: { '/file': '' } }, async (sim) => {
      const identity = await sim.fileSystem('a').stat('/file');
      const file = await openOn(sim, 'a', '/file');
      for (const offset of [0, 1, 2, 3]) await file.write(Buffer.from('a'), offset);
      await sim.fileSystem('a').writeAt('/file', identity, WRITE);
      await file.close();
      assert.equal(sim.store('b')['/file'], 'aanew');
    }));

  it('is declined for another file, a missing one, one of several equal ones and an immutable one', () => {
    const b = { '/file': 'old', '/other': 'old', '/equal': 'old', '/fixed/file': 'old' };
    return simulate(
      { a: {}, b, c: { '/equal': 'old' } },
      async (sim) => {
        for (const paths of [['/file', '/other'], ['/none', '/file'], ['/equal'], ['/fixed/file']]) {
          assert.equal(await writeAt(sim, ...paths), undefined);
        }
        assert.deepEqual(sim.store('b'), b);
      },
      { config: { policies: [{ path: '/fixed', immutable: true }] } },
    );
  });
});

describe('a read of a file that is not open', () => {
  const read = async (sim, name, file, { path = '/file', caller = ROOT_USER, offset = 1, length = 100 } = {}) => {
    const result = await sim.fileSystem(name).readAt(path, file, { caller, offset, length });
    return result && Buffer.from(result.data).toString();
  };

  it('is one request, and leaves nothing open and nothing to recall', () =>
    simulate({ a: {}, b: { '/file': 'old', '/other': '' } }, async (sim) => {
      const file = await sim.fileSystem('b').stat('/file');
      await sim.fs('a').readdir('/');
      const requests = await requestsDuring(async () => {
        assert.equal(await read(sim, 'a', file), 'ld');
        await sim.fs('b').appendFile('/file', 'er');
        assert.equal(await read(sim, 'a', file), 'lder');
      });
      assert.deepEqual(requests.byMessage, { 'toHomeFiles.readAt': 2 });
      assert.equal((await sim.service('b').stats()).nodes.b.openFiles, 0);
    }));

  it('sees the writes that this process and others hold back', () =>
    simulate({ a: {}, b: { '/file': '' }, c: {} }, async (sim) => {
      const file = await sim.fileSystem('b').stat('/file');
      for (const name of ['a', 'b', 'c']) {
        for (const writer of ['a', 'c']) {
          const open = await openOn(sim, writer, '/file');
          for (const offset of [0, 1, 2, 3]) await open.write(Buffer.from(name + writer), 2 * offset);
          assert.equal(await read(sim, name, file, { offset: 6 }), name + writer);
          await open.close();
        }
      }
    }));

  it('is left to the cache if it takes the whole file, or if the file has not changed since the last', () =>
    simulate({ a: {}, b: { '/file': 'old' } }, async (sim) => {
      const file = await sim.fileSystem('a').stat('/file');
      assert.equal(await read(sim, 'a', file, { offset: 0 }), undefined);
      assert.deepEqual([await read(sim, 'a', file), await read(sim, 'a', file)], ['ld', undefined]);
      await sim.fs('b').writeFile('/file', 'new');
      assert.equal(await read(sim, 'a', file), 'ew');
    }));

  for (const name of ['a', 'b']) {
    it(`is declined on ${name}, as is a write, for another file and for a caller whom the mode keeps out`, () =>
      simulate({ a: {}, b: { '/file': 'old', '/other': 'other', '/set-id': 'old' } }, async (sim) => {
        await Promise.all([sim.fs('b').chmod('/file', 0o600), sim.fs('b').chmod('/set-id', 0o4777)]);
        const [file, setId] = await Promise.all(['/file', '/set-id'].map((path) => sim.fileSystem('b').stat(path)));
        const stranger = { uid: file.uid + 1, gid: file.gid + 1, groups: [] };
        const write = (path, identity, caller) =>
          sim.fileSystem(name).writeAt(path, identity, { caller, data: Buffer.from('x'), offset: 0, sync: 'none' });
        for (const path of ['/other', '/none']) {
          assert.equal(await read(sim, name, file, { path }), undefined);
          assert.equal(await write(path, file, ROOT_USER), undefined);
        }
        assert.equal(await read(sim, name, file, { caller: stranger }), undefined);
        assert.equal(await write('/file', file, stranger), undefined);
        assert.equal(await write('/set-id', setId, stranger), undefined);
        assert.deepEqual(sim.store('b'), { '/file': 'old', '/other': 'other', '/set-id': 'old' });
      }));
  }
});

describe('remote files that are closed together', () => {
  const { close } = ReplicatedFile.prototype;
  afterEach(() => (ReplicatedFile.prototype.close = close));

  it('share a request, and each gets its own failure', () =>
    simulate({ a: {}, b: emptyFiles(5, (index) => `/${index}`) }, async (sim) => {
      const files = await Promise.all(numbered(5, (index) => openOn(sim, 'a', `/${index}`)));
      let closes = 0;
      ReplicatedFile.prototype.close = async function () {
        const isThird = ++closes === 3;
        await close.call(this);
        if (isThird) throw new FsError('EDQUOT');
      };
      const requests = await requestsDuring(async () => {
        const outcomes = await Promise.allSettled(files.map((file) => file.close()));
        assert.deepEqual(
          outcomes.map(({ reason }) => reason?.code),
          [undefined, undefined, 'EDQUOT', undefined, undefined],
        );
      });
      assert.deepEqual(requests.byMessage, { 'toHomeBatches.close': 1 });
    }));
});

describe("the sync of a new file's name", () => {
  const TREES = { a: {}, b: { '/d/b': '' }, c: { '/d/c': '' }, d: { '/d/d': '' } };
  const create = { mode: 0o100644, uid: 0, gid: 0 };

  async function syncedNodes(sim, home) {
    const { byMessage, sent } = await requestsDuring(() => sim.fileSystem('a').syncDirectory('/d', home));
    return { count: byMessage['toHomeNames.syncDirectory'], first: sent[0].to };
  }

  it("goes to the file's home alone", () =>
    simulate(TREES, async (sim) => {
      const { home } = await sim.fileSystem('b').open('/d/new', { access: 'write', create });
      assert.deepEqual(await syncedNodes(sim, home), { count: 1, first: home });
    }));

  it('goes to those that are left, if that is lost', () =>
    simulate(
      TREES,
      async (sim) => {
        const { home } = await sim.fileSystem('b').open('/d/new', { access: 'write', create });
        sim.crash('b');
        assert.ok((await syncedNodes(sim, home)).count >= 3);
      },
      { config: { replicas: 2 } },
    ));
});
