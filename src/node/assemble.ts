import { ConfigError, FsError } from '../base/errors';
import { isInHistory } from '../base/files/history-paths';
import type { Path } from '../base/path';
import type { Context } from '../cluster/context';
import { stopNodes } from '../cluster/stop-nodes';
import { patiently } from '../cluster/timing';
import { nodeNamed } from '../config/config';
import { asksForBranches, historyPolicies } from '../config/policies';
import { createFederal } from '../federal/federal';
import type { NodeStats } from '../federal/reports';
import { stopServing } from '../net/rpc/messages/membership';
import { toNode } from '../net/rpc/messages/reports';
import type { NodeId } from '../net/rpc/rpc';
import type { Transport } from '../net/transport/transport';
import type { History } from '../policies/history/history';
import { factsOf, type Home, serveHome } from '../server/home/home';
import { type Manager, serveManager } from '../server/manager/manager';
import type { Store } from '../store/store';
import type { BranchingEnvironment, JoinedProcess } from './branching';
import { enterAsClient, enterAsNode, enterAsWitness, type Environment, type VoterEnvironment } from './enter';
import { FrontEnds } from './front-ends';
import type { Service } from './service';

// A policy's code is loaded only where it is used. Not with `import()`, whose real I/O would disturb simulated time.
const historyModule = () => require('../policies/history/history') as typeof import('../policies/history/history');
const branchingModule = () => require('./branching') as typeof import('./branching');

interface NodeEnvironment extends VoterEnvironment, BranchingEnvironment {
  /** Among `config.nodes`. */
  readonly name: string;
  readonly store: Store;
  /** It joins the running federation of the other nodes, and never makes a first view with them. */
  readonly isJoining?: boolean | undefined;
  /** When its host was started. */
  readonly bootedAtWallMs?: number | undefined;
  /** @throws EIO if the store's directory is no longer at its path. */
  readonly checkStore?: (() => Promise<void>) | undefined;
}

interface ClientEnvironment extends Environment {
  /** The node that counts as local. If the configuration does not list it, it must be one that has joined. */
  readonly localNode: string;
}

/** Resolves once every listed node has answered, or a running federation has taken this one in. */
export async function assembleNode(environment: NodeEnvironment): Promise<Service> {
  let joined: JoinedProcess | undefined;
  const join = async (hooks = {}) => (joined = await joinNode({ ...environment, ...hooks }));
  const service = asksForBranches(environment.config)
    ? await branchingModule().assembleBranching(environment, environment.name, join)
    : (await join()).service;
  await joined?.home?.ready();
  return service;
}

async function joinNode(environment: NodeEnvironment): Promise<JoinedProcess> {
  const { config, transport, store, isJoining = false } = environment;
  const own = nodeNamed(config, environment.name);
  const facts = await factsOf(environment, store);
  const { journalFile } = facts;
  const voter = { ...environment, storeId: journalFile.storeId };
  const context = await enterAsNode(voter, own, isJoining).catch(async (error: unknown) => {
    await journalFile.close();
    throw error;
  });
  const { rpc, membership } = context;

  const home = serveHome(context, store, facts);
  const manager = serveManager(context);
  context.leases.onHolderGone((holder) => {
    home.forgetHolder(holder);
    manager.forgetHolder(holder);
  });
  rpc.handle(toNode.stats, () => statsOf(context, transport));
  const usesRdma = () => config.transport === 'rdma' || membership.view.up.some((id) => rpc.transportTo(id) === 'rdma');
  rpc.handle(toNode.status, async () => ({
    pid: process.pid,
    isRoot: process.geteuid?.() === 0,
    transport: usesRdma() ? ('rdma' as const) : ('tcp' as const),
    space: await Promise.all([store.space(), environment.checkStore?.()]).then(([space]) => space),
    underReplicated: home.underReplicated(),
  }));
  return { service: serviceOf(context, transport, environment.name, home, manager), membership, home };
}

export async function assembleClient(environment: ClientEnvironment): Promise<Service> {
  const join = (hooks = {}) => joinClient({ ...environment, ...hooks });
  if (!asksForBranches(environment.config)) return (await join()).service;
  return branchingModule().assembleBranching(environment, environment.localNode, join);
}

async function joinClient(environment: ClientEnvironment): Promise<JoinedProcess> {
  const { config, transport, localNode } = environment;
  const context = await enterAsClient(environment, localNode);
  if ([...config.nodes, ...context.membership.view.members].some(({ name }) => name === localNode))
    return { service: serviceOf(context, transport, localNode), membership: context.membership };
  await leave(context);
  throw noSuchNode(localNode);
}

/** Resolves once the running federation counts this process as its witness. */
export async function assembleWitness(environment: VoterEnvironment): Promise<Pick<Service, 'close'>> {
  const context = await enterAsWitness(environment);
  return { close: () => leave(context).then(() => environment.transport.close()) };
}

export function noSuchNode(name: string): ConfigError {
  return new ConfigError(`The federation has no node named "${name}"; "fedfs status" lists its nodes.`);
}

function leave({ membership, rpc }: Context): Promise<void> {
  membership.close();
  return rpc.close();
}

function statsOf({ rpc: { requestsSent }, counters }: Context, { rdmaBytes }: Transport): NodeStats {
  const { openFiles, ...totals } = counters;
  const memoryBytes = process.memoryUsage.rss();
  return { requestsSent, ...totals, lookups: { ...totals.lookups }, rdmaBytes, openFiles, memoryBytes };
}

function serviceOf(context: Context, transport: Transport, localNode: string, home?: Home, manager?: Manager): Service {
  const { rpc, membership } = context;
  const idOf = (name: string): NodeId => {
    const id = membership.view.idOf(name);
    if (id === undefined) throw noSuchNode(name);
    return id;
  };
  // The node that the configuration puts on this host may have left.
  const local = membership.view.idOf(localNode) ?? membership.view.up[0] ?? rpc.self;
  const federal = createFederal(context);
  const { reporter, dataMover } = federal;
  let history: History | undefined;
  const loadHistory = () => (history ??= new (historyModule().History)(context, federal, local));
  // Without a policy, history is in the path of no call, and is loaded only for a command that asks for old versions.
  const versioning = historyPolicies(context.config).length > 0 ? loadHistory() : undefined;
  const relocate = async (top: Path, work: (path: Path) => Promise<void>) => {
    if (isInHistory(top)) throw new FsError('ENOENT');
    await (versioning?.withVersions(top, work) ?? work(top));
  };
  const frontEnds = new FrontEnds();
  rpc.handle(stopServing, (_request, { progress }) => patiently(context, progress, frontEnds.close()));
  let closed: Promise<void> | undefined;
  const close = async () => {
    try {
      await frontEnds
        .close()
        .finally(() => history?.close())
        .finally(() => federal.close());
    } finally {
      await home?.drain();
      manager?.close();
      await leave(context);
      await home?.close();
      await transport.close();
    }
  };
  return {
    fileSystem(node) {
      const tree = federal.fileSystem(node === undefined ? local : idOf(node));
      return versioning?.layerOver(tree) ?? tree;
    },
    get history() {
      return loadHistory();
    },
    where: (path) => reporter.where(path),
    conflicts: () => reporter.conflicts().then((found) => versioning?.withBranches(found) ?? found),
    async migrate(top, node) {
      const id = idOf(node);
      await relocate(top, (path) => dataMover.migrate(path, id));
    },
    replicate: (top, count) => relocate(top, (path) => dataMover.replicate(path, count)),
    drain: async (node) => dataMover.drain(idOf(node)),
    announceStaged: federal.announceStaged,
    lookAfresh: federal.lookAfresh,
    handOverBranches: () => Promise.resolve(new Map()),
    status: () => reporter.status(),
    stats: async () => ({ ...(await reporter.stats()), ...(home ? {} : { client: statsOf(context, transport) }) }),
    lostNodes: () => membership.view.lost.map((node) => membership.view.nameOf(node)),
    async actsAsRoot() {
      const { up } = membership.view;
      return (await rpc.call(up.includes(local) ? local : (up[0] ?? local), toNode.status, {})).isRoot;
    },
    members: () => membership.view.members,
    isDispensable: () => membership.isDispensable,
    change: (node, change, options) => membership.change(node, change, options),
    stopNode: (...nodes) => stopNodes(context, nodes),
    dismissed: membership.dismissed,
    addFrontEnd: (frontEnd) => frontEnds.add(frontEnd),
    stopFrontEnds: () => frontEnds.close(),
    close: () => (closed ??= close()),
  };
}
