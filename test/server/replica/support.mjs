import assert from 'node:assert/strict';
import path from 'node:path';
import { connect } from 'fedfs';
import { PATIENT } from '../../frontends/library/federation.mjs';
import { eventually, prepareCluster } from '../../support/cluster.mjs';

/** Clusters and whatever else a test opens, closed after it in reverse order. Call it in a `describe`. */
export function useTrial() {
  const closers = [];
  const trial = {
    /** Calls `close` after the test. */
    closing(resource, close = () => resource.close()) {
      closers.push(close);
      return resource;
    },

    /** As `prepareCluster`. A kill is noticed at once, so the timeouts can be long. */
    async prepare(trees, { config, ...options } = {}) {
      const cluster = await prepareCluster(trees, { ...options, config: { ...PATIENT, ...config } });
      return trial.closing(cluster, async () => {
        const logs = cluster.nodes.map((node) => node.program?.stderr ?? '').join('');
        await Promise.all(cluster.nodes.map((node) => node.program && node.kill()));
        await cluster.close();
        assert.doesNotMatch(logs, /handler of message/);
      });
    },

    async start(trees, options) {
      const cluster = await trial.prepare(trees, options);
      await cluster.start();
      return cluster;
    },

    /** A client whose new files go to `node`. */
    async connect(cluster, node) {
      return trial.closing(await connect({ config: cluster.configFile, node, inline: true }));
    },
  };

  afterEach(async () => {
    const failures = [];
    for (const close of closers.splice(0).reverse())
      await Promise.resolve(close()).catch((error) => failures.push(error));
    if (failures.length > 0) throw failures[0];
  });
  return trial;
}

/** As `readTree`, through a `node:fs/promises` or its like. */
export async function treeOf(fs, folder = '', prefix = '') {
  const entries = await fs.readdir(folder + prefix || '/', { withFileTypes: true });
  if (entries.length === 0 && prefix !== '') return { [prefix]: null };
  const parts = entries.map(async (entry) => {
    const name = `${prefix}/${entry.name}`;
    if (entry.isDirectory()) return treeOf(fs, folder, name);
    if (entry.isSymbolicLink()) return { [name]: { link: await fs.readlink(folder + name) } };
    return { [name]: await fs.readFile(folder + name, 'utf8') };
  });
  return Object.assign({}, ...(await Promise.all(parts)));
}

/** As `writeTree`, through a `node:fs/promises` or its like. */
export async function putTree(fs, tree) {
  for (const [name, content] of Object.entries(tree)) {
    await fs.mkdir(content === null ? name : path.dirname(name), { recursive: true });
    if (typeof content === 'string') await fs.writeFile(name, content);
    else if (content !== null) await fs.symlink(content.link, name);
  }
}

/** Waits until `check` passes, and otherwise fails as it last did. */
export async function passes(check) {
  let failure;
  const attempt = async () => {
    try {
      await check();
      return true;
    } catch (error) {
      failure = error;
      return false;
    }
  };
  await eventually(attempt).catch(() => Promise.reject(failure));
}

/** Waits until just the nodes named `lost` are, and no copy is left to make. */
export function repaired(fed, lost = []) {
  return passes(async () => {
    const { nodes, underReplicated } = await fed.status();
    const names = nodes.filter(({ state }) => state === 'lost').map(({ name }) => name);
    assert.deepEqual({ lost: names, underReplicated }, { lost: lost.toSorted(), underReplicated: 0 });
  });
}

/** Between them, the stores of `nodes` have each file of `tree` `count` times, and no other. */
export function assertCopies(nodes, tree, count) {
  const files = (each) => Object.entries(each).filter(([, content]) => content !== null);
  const found = {};
  for (const node of nodes) for (const [name, content] of files(node.tree())) (found[name] ??= []).push(content);
  assert.deepEqual(found, Object.fromEntries(files(tree).map(([name, content]) => [name, Array(count).fill(content)])));
}

export async function homesOf(fed, file) {
  return (await fed.where(file)).homes;
}

/** Makes a directory in the root that `manager` manages, and returns its path. */
export async function directoryManagedBy(fed, manager) {
  for (let number = 0; ; number++) {
    const directory = `/dir-${number}`;
    await fed.fs.mkdir(directory);
    if ((await fed.where(directory)).manager === manager) return directory;
    await fed.fs.rmdir(directory);
  }
}
