import { nodeNamed } from '../config/config';
import { asksForBranches } from '../config/policies';
import { Federal } from '../federal/federal';
import type { NodeStats } from '../federal/reports';
import { History } from '../policies/history/history';
import { factsOf, type Home, serveHome } from '../server/home/home';
import { type Manager, serveManager } from '../server/manager/manager';
import type { Context } from '../cluster/context';
import { patiently } from '../cluster/timing';
import { stopNodes } from '../cluster/stop-nodes';
import { farewell } from '../net/rpc/messages/holder';
import { stopServing } from '../net/rpc/messages/membership';
import { toNode } from '../net/rpc/messages/reports';
import type { NodeId } from '../net/rpc/rpc';
import type { Store } from '../store/store';
import type { Transport } from '../net/transport/transport';
import { assembleBranching, type BranchingEnvironment, type JoinedProcess } from './branching';
import {
  enterAsClient,
  enterAsNode,
  enterAsWitness,
  noSuchNode,
  type VoterEnvironment,
  type Environment,
} from './enter';
import type { FrontEnd, Service } from './service';

export interface NodeEnvironment extends VoterEnvironment, BranchingEnvironment {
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
  /** If the configuration does not list it, it must be a node that has joined. */
  readonly localNode: string;
}

/** Resolves once every listed node has answered, or a running federation has taken this one in. */
export async function assembleNode(environment: NodeEnvironment): Promise<Service> {
  let joined: JoinedProcess | undefined;
  const join = async (hooks = {}) => (joined = await joinNode({ ...environment, ...hooks }));
  const service = asksForBranches(environment.config)
    ? await assembleBranching(environment, environment.name, join)
    : (await join()).service;
  await joined?.home?.ready();
  return service;
}

async function joinNode(environment: NodeEnvironment): Promise<JoinedProcess> {
  const { config, transport, store, isJoining = false } = environment;
  const own = nodeNamed(config, environment.name);
  const facts = await factsOf(environment, store);
  const { journalFile } = facts;
  const context = await enterAsNode({ ...environment, storeId: journalFile.storeId }, own, isJoining).catch(
    async (error: unknown) => {
      await journalFile.close();
      throw error;
    },
  );
  const { rpc, membership } = context;

  const home = serveHome(context, store, facts);
  const manager = serveManager(context);
  rpc.handle(farewell, (_request, { from }) => {
    home.forgetHolder(from);
    manager.forgetHolder(from);
    return {};
  });
  rpc.handle(toNode.stats, () => statsOf(context, transport));
  rpc.handle(toNode.status, async () => ({
    pid: process.pid,
    isRoot: process.geteuid?.() === 0,
    transport:
      membership.view.up.some((id) => rpc.transportTo(id) === 'rdma') || config.transport === 'rdma'
        ? ('rdma' as const)
        : ('tcp' as const),
    space: await Promise.all([store.space(), environment.checkStore?.()]).then(([space]) => space),
    underReplicated: home.underReplicated(),
  }));
  return { service: serviceOf(context, transport, environment.name, { home, manager }), membership, home };
}

export async function assembleClient(environment: ClientEnvironment): Promise<Service> {
  if (!asksForBranches(environment.config)) return (await joinClient(environment)).service;
  return assembleBranching(environment, environment.localNode, (hooks) => joinClient({ ...environment, ...hooks }));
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

function leave({ membership, rpc }: Context): Promise<void> {
  membership.close();
  return rpc.close();
}

function statsOf({ rpc, counters }: Context, transport: Transport): NodeStats {
  const { dirmerges, dirmergeAsks, recalls, lookups, bytesRead, bytesWritten, bytesCopied, openFiles } = counters;
  return {
    requestsSent: rpc.requestsSent,
    dirmerges,
    dirmergeAsks,
    recalls,
    lookups: { ...lookups },
    bytesRead,
    bytesWritten,
    bytesCopied,
    bytesLent: counters.bytesLent,
    bytesBorrowed: counters.bytesBorrowed,
    borrowsMissed: counters.borrowsMissed,
    referrals: counters.referrals,
    rdmaBytes: transport.rdmaBytes,
    openFiles,
    memoryBytes: process.memoryUsage.rss(),
  };
}

function serviceOf(
  context: Context,
  transport: Transport,
  localNode: string,
  roles?: { home: Home; manager: Manager },
): Service {
  const { home, manager } = roles ?? {};
  const { rpc, membership } = context;
  const idOf = (name: string): NodeId => {
    const id = membership.view.idOf(name);
    if (id === undefined) throw noSuchNode(name);
    return id;
  };
  // The node that the configuration puts on this host may have left.
  const local = membership.view.idOf(localNode) ?? membership.view.up[0] ?? rpc.self;
  const federal = new Federal(context);
  const { reporter, dataMover } = federal;
  const history = new History(context, federal, local);
  const frontEnds: FrontEnd[] = [];
  let stopped: Promise<unknown> = Promise.resolve();
  const stopFrontEnds = async () => {
    await (stopped = Promise.all([stopped, ...frontEnds.splice(0).map((frontEnd) => frontEnd.close())]));
  };
  rpc.handle(stopServing, (_request, { progress }) => patiently(context, progress, stopFrontEnds()).then(() => ({})));
  let closed: Promise<void> | undefined;
  const close = async () => {
    try {
      await stopFrontEnds()
        .finally(() => history.close())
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
    fileSystem: (node) => history.fileSystem(node === undefined ? local : idOf(node)),
    history,
    where: (path) => reporter.where(path),
    conflicts: () => history.conflicts(),
    migrate: async (path, node) => history.migrate(path, idOf(node)),
    replicate: (path, count) => history.replicate(path, count),
    drain: async (node) => dataMover.drain(idOf(node)),
    announceStaged: () => federal.announceStaged(),
    lookAfresh: () => federal.lookAfresh(),
    handOverBranches: () => Promise.resolve(new Map()),
    status: () => reporter.status(),
    stats: async () => ({
      ...(await reporter.stats()),
      ...(home ? {} : { client: statsOf(context, transport) }),
    }),
    lostNodes: () => federal.lostNodes(),
    async actsAsRoot() {
      const { up } = membership.view;
      return (await rpc.call(up.includes(local) ? local : (up[0] ?? local), toNode.status, {})).isRoot;
    },
    members: () => membership.view.members,
    isDispensable: () => membership.isDispensable,
    change: (node, change, options) => membership.change(node, change, options),
    stopNode: (...nodes) => stopNodes(context, nodes),
    dismissed: membership.dismissed,
    addFrontEnd: (frontEnd) => void frontEnds.push(frontEnd),
    stopFrontEnds,
    close: () => (closed ??= close()),
  };
}
