import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { simulate } from '../sim/simulation.mjs';

const POLICIES = {
  none: [],
  history: [{ path: '/', history: {} }],
  branch: [{ path: '/', partition: 'branch' }],
};
const FILE = { mode: 0o100644, uid: 0, gid: 0 };

describe('the history folder', () => {
  for (const [name, policies] of Object.entries(POLICIES)) {
    it(`is hidden from every call, and its name refused, under policy ${name}`, () =>
      simulate(
        { a: { '/.fedfs-history/v1/note': 'x', '/f': 'one' }, b: {} },
        async (sim) => {
          const tree = sim.fileSystem('b');
          for (const path of ['/.fedfs-history', '/.fedfs-history/v1/note']) {
            const calls = {
              ENOENT: [
                () => tree.stat(path),
                () => tree.list(path, 0),
                () => tree.readlink(path),
                () => tree.open(path, { access: 'read' }),
                () => tree.open(path, { access: 'write', truncate: true }),
                () => tree.readSmall(path),
                () => tree.link(path, '/new'),
                () => tree.rename(path, '/new', true),
                () => tree.unlink(path),
                () => tree.rmdir(path),
                () => tree.setAttributes(path, { size: 0 }),
                () => tree.syncDirectory(path),
                () => tree.getXattr(path, 'other.key'),
                () => tree.listXattrs(path),
                () => tree.setXattr(path, 'other.key', Buffer.from('x'), 'any'),
                () => tree.removeXattr(path, 'user.key'),
                () => sim.service('b').migrate(path, 'b'),
                () => sim.service('b').replicate(path, 2),
              ],
              EINVAL: [
                () => tree.open(path, { access: 'write', create: FILE }),
                () => tree.make(path, FILE),
                () => tree.link('/f', path),
                () => tree.rename('/f', path, true),
              ],
            };
            for (const [code, each] of Object.entries(calls))
              for (const call of each) await assert.rejects(call, { code }, `${call} on ${path}`);
            assert.equal((await tree.lookup(path)).attributes, undefined);
          }
          assert.deepEqual(await sim.fs('b').readdir('/'), ['f']);
          assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/.fedfs-history/v1/note': 'x', '/f': 'one' }, {}]);
        },
        { config: { policies } },
      ));
  }
});

describe("a policy's layer", () => {
  /** In a process of its own, since other tests load every policy. */
  function layersUnder(policies) {
    const program = `
      import { createRequire } from 'node:module';
      import { simulate } from './test/sim/simulation.mjs';
      let tree;
      const work = async (sim) => {
        tree = sim.fileSystem('b');
        await sim.fs('b').writeFile('/f', 'one');
        await sim.service('b').migrate('/f', 'a');
        await sim.service('b').conflicts();
      };
      await simulate({ a: {}, b: {} }, work, { config: ${JSON.stringify({ policies })} });
      const files = Object.keys(createRequire(import.meta.url).cache);
      const loaded = files.flatMap((file) => /dist.policies.(\\w+)/.exec(file)?.[1] ?? []);
      // A layer is an instance of a class, or has bound functions.
      const isDirect = tree.constructor === Object && tree.stat.name === 'stat';
      console.log(JSON.stringify({ isDirect, loaded: [...new Set(loaded)].sort() }));`;
    const cwd = fileURLToPath(new URL('../..', import.meta.url));
    return JSON.parse(execFileSync(process.execPath, ['--input-type=module', '--eval', program], { cwd }));
  }

  it('is neither in the path of a call nor loaded, unless the policy is on', () => {
    assert.deepEqual(layersUnder(POLICIES.none), { isDirect: true, loaded: [] });
    assert.deepEqual(layersUnder(POLICIES.history), { isDirect: false, loaded: ['history'] });
    assert.deepEqual(layersUnder(POLICIES.branch), { isDirect: false, loaded: ['branch', 'history'] });
  });
});
