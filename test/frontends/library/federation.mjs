import { fileURLToPath } from 'node:url';
import { connect, startNode } from 'fedfs';
import { prepareCluster, Program } from '../../support/cluster.mjs';

export const REPOSITORY = fileURLToPath(new URL('../../..', import.meta.url));
export const NOBODY = 65534;
export const MIB = 1 << 20;

/** Long enough that a busy test machine does not pass for a lost node. */
export const PATIENT = { failureTimeout: '30s', startTimeout: '90s', minFree: '1MiB' };

/**
 * Nodes in this process, on real sockets and directories, and a client. Every other one serves from a worker thread:
 * `a` is inline, `b` is not. `trees` is as for `prepareCluster`.
 */
export async function startFederation(trees, config = {}) {
  const cluster = await prepareCluster(trees, { config: { ...PATIENT, ...config } });
  const members = {};
  const close = async () => {
    await members.client?.close();
    await Promise.all(Object.values(members).map((member) => member.close())).finally(() => cluster.close());
  };
  const starts = cluster.nodes.map(async ({ name }, index) => {
    members[name] = await startNode({ config: cluster.configFile, name, inline: index % 2 === 0 });
  });
  try {
    await Promise.allSettled(starts);
    await Promise.all(starts);
    members.client = await connect({ config: cluster.configFile, node: cluster.nodes.at(-1).name });
  } catch (error) {
    await close();
    throw error;
  }
  const everyFs = [...cluster.nodes.map(({ name }) => name), 'client'].map((name) => members[name].fs);
  return { ...members, cluster, everyFs, close };
}

/** Runs `main(library, ...args)` as a program of its own, whose federation is `cluster`. It sees no outer variable. */
export function runProgram(cluster, main, args = [], options = {}) {
  const source = `import * as library from 'fedfs'; await (${main})(library, ...${JSON.stringify(args)});`;
  const env = { FEDFS_CONFIG: cluster.configFile };
  return new Program(process.execPath, ['--input-type=module', '--eval', source], { cwd: REPOSITORY, env, ...options });
}

/** The error code of `work`, or 'ok'. */
export function outcomeOf(work) {
  return work.then(
    () => 'ok',
    (error) => error.code,
  );
}
