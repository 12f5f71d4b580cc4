import assert from 'node:assert/strict';
import { toBytes } from '#dist/base/path.js';
import { historyOperations } from '#dist/node/history-operations.js';
import { simulate } from '../../sim/simulation.mjs';

export const FILES = '/.fedfs-history/v1/files';

/** The library's history calls on one simulated process, with versions as text. */
export function historyOn(sim, name, caller) {
  const service = sim.service(name);
  const { operations } = historyOperations(service, service.fileSystem(), caller);
  const list = async (path) => (await operations.history(toBytes(path))).versions;
  const read = async (path, version) => Buffer.from(await operations.readVersion(toBytes(path), version)).toString();
  return {
    ...operations,
    list,
    read,
    texts: async (path) => Promise.all((await list(path)).map(({ version }) => read(path, version))),

    /** The files and links beneath `top` at one time, as a literal tree. */
    async treeAt(top, timeMs) {
      const tree = {};
      for (const [path, { type, version, livePath }] of (await service.history.treeAt(top, timeMs)).files) {
        if (type === 'directory') continue;
        const file = await (version
          ? service.history.versions().openPlaced(version)
          : service.fileSystem().open(livePath, { access: 'read' }));
        tree[path] = Buffer.from(await file.read(0, 1000)).toString();
        await file.close();
      }
      return tree;
    },
  };
}

/** Runs `scenario` with a history on `/h`. Unless it is `expectsComplaints`, no process may log one about history. */
export function withHistory(trees, scenario, { history = {}, policy, expectsComplaints, ...options } = {}) {
  const config = { policies: [{ path: '/h', history, ...policy }], ...options.config };
  const run = async (sim) => {
    await sim.fs('a').mkdir('/h', { recursive: true });
    await scenario({ sim, fs: sim.fs('a'), history: historyOn(sim, 'a') });
    if (!expectsComplaints) assert.deepEqual(complaintsOf(sim), []);
  };
  return simulate(trees, run, { ...options, config });
}

export function complaintsOf(sim) {
  return sim.log.map(({ message }) => message).filter((message) => /history/i.test(message));
}

/** The files that a node has in the history of `path`, by name. */
export function storedAt(sim, node, path) {
  const folder = `${FILES}${path}/`;
  const inFolder = ([name]) => name.startsWith(folder) && name !== folder && !name.slice(folder.length).includes('/');
  return Object.fromEntries(Object.entries(sim.store(node)).filter(inFolder));
}

export function assertOneLine(versions) {
  assert.deepEqual(
    versions.map(({ parents }) => parents),
    versions.map((_, index) => (index === 0 ? [] : [versions[index - 1].version])),
  );
}
