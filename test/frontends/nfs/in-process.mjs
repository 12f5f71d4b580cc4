import { loadConfig } from '#dist/config/load.js';
import { serveNfs } from '#dist/frontends/nfs/server.js';
import { startService } from '#dist/node/start.js';
import { prepareCluster } from '../../support/cluster.mjs';
import { Client } from './client.mjs';

/** `target`, except that `hooks.name(original, ...args)` stands in for the method `name` whenever it is set. */
export function hooked(target, hooks) {
  return new Proxy(target, {
    get(_, name) {
      const value = target[name];
      if (typeof value !== 'function') return hooks[name]?.(value) ?? value;
      const original = value.bind(target);
      return (...args) => (hooks[name] ? hooks[name](original, ...args) : original(...args));
    },
  });
}

/**
 * Gives a suite a real node in this process. `serve` puts a fresh NFS server, which remembers nothing, on it for one test;
 * `hooks` and `fileHooks` come between the two.
 * @param otherTrees Of further nodes, by name, each in a process of its own.
 */
export function useNode(tree, otherTrees = {}) {
  let cluster, service, config;
  const closers = [];
  const node = {
    async serve({ hooks = {}, fileHooks = {}, ...options } = {}) {
      const files = { open: async (open, ...args) => hooked(await open(...args), fileHooks) };
      const logged = [];
      const server = await serveNfs({
        fileSystem: hooked(hooked(service.fileSystem(), files), hooks),
        address: { host: '127.0.0.1', port: 0 },
        allow: config.nfsAllow,
        rootSquash: false,
        securePorts: false,
        secret: config.secret,
        federation: config.name,
        log: (_, message) => logged.push(message),
        ...options,
      });
      closers.push(() => server.close());
      const connect = async (socketOptions) => {
        const client = await Client.connect(server.address.port, socketOptions);
        closers.push(() => client.close());
        return client;
      };
      return { server, logged, connect, client: await connect({ host: server.address.host }) };
    },
  };

  before(async () => {
    cluster = await prepareCluster({ a: tree, ...otherTrees });
    config = loadConfig(cluster.configFile);
    const others = Object.keys(otherTrees).map((name) => cluster.node(name).start());
    [service] = await Promise.all([startService(config, 'a'), ...others]);
    node.dir = cluster.node('a').dir;
  });
  afterEach(() => Promise.all(closers.splice(0).map((close) => close())));
  after(async () => {
    await service?.close();
    await cluster.close();
  });
  return node;
}
