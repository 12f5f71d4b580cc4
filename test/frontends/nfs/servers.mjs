import { need } from '../../support/needs.mjs';
import { startCluster } from '../../support/cluster.mjs';
import { canCapture, Capture } from './capture.mjs';
import { Client } from './client.mjs';

export const TRUSTING = { nfsRootSquash: false, nfsSecurePorts: false };

/**
 * Gives a suite real nodes that all serve NFS. Its hooks fill in `cluster`, and a client of each node under the node's name.
 * @param options As for `startCluster`; `prepare(context)` runs first, and may skip.
 */
export function useServers(trees, { prepare, ...options } = {}) {
  const clients = [];
  let capture;
  const servers = {
    async connect(name, socketOptions) {
      const client = await Client.connect(servers.cluster.node(name).nfsPort, socketOptions);
      clients.push(client);
      return client;
    },

    /** Adds a test in which tshark reads all that the suite was sent. Call it after any inner suites. */
    checkCapture(checkAnswered = () => undefined) {
      before(async () => {
        const ports = servers.cluster.nodes.map((node) => node.nfsPort);
        if (canCapture) capture = await Capture.start(servers.cluster.root, ports);
      });
      describe('a capture of these tests', () => {
        it('has no reply that tshark finds malformed', async function () {
          need(this, canCapture, 'root and tshark');
          checkAnswered(await capture.check());
        });
      });
    },
  };

  before(async function () {
    prepare?.(this);
    const names = Object.keys(trees);
    const nodes = Object.fromEntries(names.map((name) => [name, { nfs: true, ...options.nodes?.[name] }]));
    servers.cluster = await startCluster(trees, { ...options, nodes, config: { ...TRUSTING, ...options.config } });
    for (const name of names) servers[name] = await servers.connect(name);
  });

  after(async () => {
    await Promise.all([capture?.stop(), ...clients.map((client) => client.close())]);
    await servers.cluster?.close();
  });

  return servers;
}

/** A tree of `count` empty files in `directory`, named `${prefix}0` and so on. */
export function emptyFiles(directory, prefix, count) {
  return Object.fromEntries(Array.from({ length: count }, (_, index) => [`${directory}/${prefix}${index}`, '']));
}
