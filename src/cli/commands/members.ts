import { explained } from '../../job/client/explain';
import type { Config } from '../../config/config';
import { loadConfig } from '../../config/load';
import { formatAddress } from '../../base/host/address';
import { FsError } from '../../base/errors';
import { using } from '../../base/tasks';
import { NoViewError } from '../../cluster/client-membership';
import { type JoinOrder, startJoinedNode, untilEnded } from '../../node/joined/joined';
import { JoinedNodeRegistry } from '../../node/joined/registry';
import { evictNode, leaveNode } from '../../node/remove';
import { catchInterruption, EXIT, printError } from '../exit';
import { type JoinFlags, joiningNode, listedNode } from '../joining-node';
import { type CommonOptions, configFileOf } from '../arguments';
import { stderrLog } from '../output';
import { withClient, connectAsClient } from '../session';
import type { Service } from '../../node/service';

const LAST_NODE = 'add another with "fedfs join", or stop the federation';

export async function joinFederation(options: CommonOptions & JoinFlags): Promise<void> {
  const { logLevel = 'info' } = options;
  const config = loadConfig(configFileOf(options));
  const order = await placeIn(config, options);
  const { name } = order.node;
  const logFile = await startJoinedNode({ ...order, config, logLevel });
  const { address } = new JoinedNodeRegistry(config).nodeNamed(name) ?? order.node;
  stderrLog(logLevel)('info', `Node ${name} has joined at ${formatAddress(address)}, and logs to ${logFile}.`);
}

/** If no node is left to ask, one from the configuration starts as it did at first, and no other can. */
async function placeIn(
  config: Config,
  options: CommonOptions & JoinFlags,
): Promise<Pick<JoinOrder, 'node' | 'isFounder'>> {
  let service: Service;
  try {
    service = await connectAsClient(config, options);
  } catch (error) {
    const node = error instanceof NoViewError ? listedNode(options, config) : undefined;
    if (node) return { node, isFounder: true };
    throw error;
  }
  return using(service, async () => {
    const alive = (await service.status()).nodes.flatMap(({ name, state }) => (state === 'up' ? name : []));
    return { node: await joiningNode(options, config, service.members(), alive), isFounder: false };
  });
}

export function leave(name: string, options: CommonOptions & { readonly drain?: boolean }): Promise<void> {
  return withClient(options, async (config, service) => {
    const processes = new JoinedNodeRegistry(config).running().filter(({ node }) => node.name === name);
    const { drain = false } = options;
    const signal = drain ? catchInterruption('once').signal : undefined;
    await leaveNode(service, name, { drain, signal }).catch((error: unknown) => {
      const remedies = { EBUSY: LAST_NODE, ECANCELED: 'drain it again' };
      throw explained(`${drain ? 'drain' : 'remove'} node ${name}`, error, remedies);
    });
    await untilEnded(processes);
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
