import { explained } from '../../job/client/explain';
import type { Config } from '../../config/config';
import { loadConfig, localNodeOf } from '../../config/load';
import { formatAddress } from '../../base/host/address';
import { FsError } from '../../base/errors';
import { NoViewError } from '../../cluster/client-membership';
import { type JoinOrder, startJoinedNode, untilEnded } from '../../node/joined/joined';
import { JoinedNodeRegistry } from '../../node/joined/registry';
import { evictNode, leaveNode } from '../../node/remove';
import { connectService } from '../../node/start';
import { catchInterruption, EXIT, printError } from '../exit';
import { type JoinFlags, joiningNode, listedNode } from '../joining-node';
import { type CommonOptions, configFileOf } from '../options';
import { stderrLog } from '../output';
import { withClient } from '../session';

const LAST_NODE = 'add another with "fedfs join", or stop the federation';

export async function joinFederation(options: CommonOptions & JoinFlags): Promise<number> {
  const { logLevel = 'info' } = options;
  const config = loadConfig(configFileOf(options));
  const order = await placeIn(config, options);
  const { name } = order.node;
  const logFile = await startJoinedNode({ ...order, config, logLevel });
  const { address } = new JoinedNodeRegistry(config).nodeNamed(name) ?? order.node;
  stderrLog(logLevel)('info', `Node ${name} has joined at ${formatAddress(address)}, and logs to ${logFile}.`);
  return EXIT.ok;
}

/** If no node is left to ask, one from the configuration starts as it did at first, and no other can. */
async function placeIn(
  config: Config,
  options: CommonOptions & JoinFlags,
): Promise<Pick<JoinOrder, 'node' | 'isFounder'>> {
  const log = stderrLog(options.logLevel ?? 'error');
  let service;
  try {
    service = await connectService(config, { node: localNodeOf(config, options.node), log });
  } catch (error) {
    const node = error instanceof NoViewError ? listedNode(options, config) : undefined;
    if (node) return { node, isFounder: true };
    throw error;
  }
  try {
    const alive = (await service.status()).nodes.flatMap(({ name, state }) => (state === 'up' ? name : []));
    return { node: await joiningNode(options, config, service.members(), alive), isFounder: false };
  } finally {
    await service.close();
  }
}

export function leave(name: string, options: CommonOptions & { readonly drain?: boolean }): Promise<number> {
  return withClient(options, async (config, service) => {
    const processes = new JoinedNodeRegistry(config).running().filter(({ node }) => node.name === name);
    const { drain = false } = options;
    await leaveNode(service, name, { drain, signal: drain ? catchInterruption('once').signal : undefined }).catch(
      (error: unknown) => {
        throw explained(`${drain ? 'drain' : 'remove'} node ${name}`, error, {
          EBUSY: LAST_NODE,
          ECANCELED: 'drain it again',
        });
      },
    );
    await untilEnded(processes);
    return EXIT.ok;
  });
}

export function evict(name: string, options: CommonOptions & { readonly force?: boolean }): Promise<number> {
  const { force = false } = options;
  return withClient(options, async (config, service) => {
    try {
      await evictNode(service, name, { force });
    } catch (error) {
      if (!(error instanceof FsError && error.code === 'EAGAIN')) {
        const remedy = force ? 'see "fedfs status"' : 'start the missing nodes, or add --force if it is dead';
        throw explained(`evict node ${name}`, error, { EBUSY: LAST_NODE, EIO: remedy });
      }
      printError(`Node ${name} counts as dead, but ${error.detail}; start or evict more of the lost nodes.`);
      return EXIT.nodeLost;
    }
    new JoinedNodeRegistry(config).remove(name);
    return EXIT.ok;
  });
}
