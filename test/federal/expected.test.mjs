// Changes that name the directory or file which their path must still lead to.
import assert from 'node:assert/strict';
import { LEASE_MS, simulate } from '../sim/simulation.mjs';

const [FILE, DIRECTORY] = [0o100644, 0o40755].map((mode) => ({ mode, uid: 0, gid: 0 }));
const both = (tree) =>
  Object.fromEntries(['/mine', '/theirs'].flatMap((top) => tree.map(([path, value]) => [top + path, value])));
const [MAIN, EXTRA] = [
  both([
    ['/file', ''],
    ['/dir', {}],
  ]),
  both([['/extra', '']]),
];

/** The caller is on node b. */
const LAYOUTS = {
  'its own': { a: {}, b: MAIN, c: {} },
  "another node's": { a: MAIN, b: {}, c: {} },
  'a shared': { a: EXTRA, b: MAIN, c: {} },
};

/** Each with the paths whose files it expects. */
const CHANGES = {
  create: [
    ['/mine'],
    async (tree, expected) => (await tree.open('/mine/new', { access: 'write', create: FILE, expected })).close(),
  ],
  mkdir: [['/mine'], (tree, expected) => tree.make('/mine/new', DIRECTORY, expected)],
  unlink: [['/mine'], (tree, expected) => tree.unlink('/mine/file', expected)],
  rmdir: [['/mine'], (tree, expected) => tree.rmdir('/mine/dir', expected)],
  'rename from it': [['/mine', '/'], (tree, expected) => tree.rename('/mine/file', '/new', true, expected)],
  'rename into it': [['/', '/mine'], (tree, expected) => tree.rename('/outside', '/mine/new', true, expected)],
  'rename of a directory': [['/mine'], (tree, expected) => tree.rename('/mine/dir', '/mine/new', true, expected)],
  'link from it': [['/mine/file', '/'], (tree, expected) => tree.link('/mine/file', '/new', expected)],
  'link into it': [['/outside', '/mine'], (tree, expected) => tree.link('/outside', '/mine/new', expected)],
  chmod: [['/mine'], (tree, expected) => tree.setAttributes('/mine', { mode: 0o700 }, expected)],
  'chmod of a file': [['/mine/file'], (tree, expected) => tree.setAttributes('/mine/file', { mode: 0o700 }, expected)],
};

describe('a change that expects a file at a path', () => {
  for (const [layout, trees] of Object.entries(LAYOUTS)) {
    for (const [name, [paths, change]] of Object.entries(CHANGES)) {
      it(`is refused once that is another: ${name}, in ${layout} directory`, async () => {
        for (const hasToken of [false, true]) {
          await simulate({ ...trees, b: { ...trees.b, '/outside': '' } }, async (sim) => {
            const tree = sim.fileSystem('b');
            const expecting = () => Promise.all(paths.map(async (path) => ({ path, ...(await tree.stat(path)) })));
            const before = await expecting();
            await sim.fs('c').rename('/mine', '/moved');
            await sim.fs('c').rename('/theirs', '/mine');
            await sim.sleep(LEASE_MS);
            if (hasToken) await tree.make('/mine/first', FILE);
            const now = await expecting();
            await assert.rejects(change(tree, before), { code: 'EIDRM' });
            await change(tree, now);
          });
        }
      });
    }
  }
});
