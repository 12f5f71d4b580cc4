// This folder assembles a process from the layers below it. This file starts a node, client or witness on the real
// clock, disk and network; assemble.ts builds one from any of those, as the simulation needs. The result is a `Service`
// (service.ts), which the library (endpoint.ts), the mount and NFS (front-ends.ts), and the commands use.
import { uptime } from 'node:os';
import { systemClock, systemRandom } from '../base/clock';
import { loadHashes } from '../base/hash';
import type { Address } from '../base/host/address';
import { type Log, silentLog } from '../base/log';
import { leaseMsOf } from '../cluster/timing';
import { type Config, type NodeConfig, nodeNamed } from '../config/config';
import { sharedSettingsOf } from '../config/shared-settings';
import { createTransport } from '../net/transport/create-transport';
import type { Listener, Transport } from '../net/transport/transport';
import { openLocalStore } from '../store/local-store';
import { assembleClient, assembleNode, assembleWitness } from './assemble';
import type { Environment } from './enter';
import { type FrontEndOptions, startFrontEnds } from './front-ends';
import { curbHeapGrowth } from './heap-growth';
import { JoinedNodeRegistry, withNodes } from './joined/registry';
import { warnOfHiddenFiles } from './reserved-names';
import type { Service } from './service';
import { StoreWatch } from './store-watch';

export interface StartOptions {
  readonly log?: Log | undefined;
  /** Aborts the wait for the other nodes. */
  readonly signal?: AbortSignal | undefined;
  /** A launcher's node listens before its port is in the configuration. The service takes both over. */
  readonly bound?: { readonly transport: Transport; readonly listener: Listener } | undefined;
  /** The node, in place of any of its name in the configuration. It joins a running federation. */
  readonly joinAs?: NodeConfig | undefined;
  /** With `joinAs`: no federation is running, so it starts as the listed node that it is. */
  readonly isFounder?: boolean | undefined;
  readonly ending?: FrontEndOptions['ending'] | undefined;
}

/**
 * Runs node `name` on this thread. Resolves once it serves, its mount and NFS included.
 * @throws SetupError, with nothing left running.
 */
export async function startService(listed: Config, name: string, options: StartOptions = {}): Promise<Service> {
  const { log = silentLog, signal, bound } = options;
  const here = new JoinedNodeRegistry(listed);
  const isListed = listed.nodes.some((node) => node.name === name);
  const unlisted = options.joinAs ?? (isListed ? undefined : here.nodeNamed(name));
  const node = unlisted ?? nodeNamed(listed, name);
  const running = here.running().map((note) => note.node);
  const config = withNodes(listed, [...running, node]);
  const isJoining = (unlisted !== undefined && !options.isFounder) || running.length > 0;
  const transport = bound?.transport ?? createTransport(config.transport, log, config.secret);
  let store, storeWatch;
  try {
    curbHeapGrowth();
    await loadHashes();
    store = openLocalStore(node.dir, systemClock);
    const watch = (storeWatch = await StoreWatch.start(node.dir, leaseMsOf(config) / 2));
    await warnOfHiddenFiles(config, store, log);
    const listener = bound?.listener ?? (await transport.listen(node.address));
    const own = { name, store, listener, isJoining, signal, checkStore: () => watch.check() };
    const bootedAtWallMs = Date.now() - uptime() * 1000;
    const service = await assembleNode({ ...realEnvironment(config, log, transport), ...own, bootedAtWallMs });
    const ending = () => options.ending?.() ?? (watch.isLost ? 'node' : undefined);
    try {
      await startFrontEnds(service, { config: listed, node, log, ending });
      if (unlisted) here.add({ ...node, address: listener.address });
    } catch (error) {
      await service.close();
      throw error;
    }
    const closeService = service.close.bind(service);
    const close = async () => {
      await closeService().finally(() => watch.close());
      if (unlisted) here.remove(name);
    };
    return Object.assign(service, { close, dismissed: Promise.race([service.dismissed, watch.lost]) });
  } catch (error) {
    await Promise.allSettled([transport.close(), store?.close(), storeWatch?.close()]);
    throw error;
  }
}

function realEnvironment(config: Config, log: Log, transport: Transport): Environment {
  return { config, settings: sharedSettingsOf(config), clock: systemClock, random: systemRandom, log, transport };
}

/**
 * Runs the witness of a federation that is running or starting. Resolves once it has its vote.
 * @param address Where it listens, unless it is `bound`; port 0 will do, since the nodes learn the address from it.
 * @throws SetupError, with nothing left running.
 */
export async function startWitness(config: Config, address: Address, options: StartOptions = {}) {
  const { log = silentLog, signal, bound } = options;
  const transport = bound?.transport ?? createTransport(config.transport, log, config.secret);
  try {
    const listener = bound?.listener ?? (await transport.listen(address));
    return await assembleWitness({ ...realEnvironment(config, log, transport), listener, signal });
  } catch (error) {
    await transport.close();
    throw error;
  }
}

/**
 * Runs a client on this thread, which counts `node` as local.
 * @throws SetupError if no node answers, or the secret is wrong.
 */
export async function connectService(listed: Config, options: { node: string; log?: Log }): Promise<Service> {
  const { node, log = silentLog } = options;
  const running = new JoinedNodeRegistry(listed).running().map((note) => note.node);
  const config = withNodes(listed, running);
  const transport = createTransport(config.transport, log, config.secret);
  try {
    curbHeapGrowth();
    await loadHashes();
    return await assembleClient({ ...realEnvironment(config, log, transport), localNode: node });
  } catch (error) {
    await transport.close();
    throw error;
  }
}
