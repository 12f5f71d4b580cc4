import { FsError, messageOf, type SetupError } from '../base/errors';
import { formatAddress } from '../base/host/address';
import { ROOT } from '../base/path';
import type { Membership } from '../cluster/membership';
import type { Status } from '../federal/reports';
import { Branches } from '../policies/branch/branches';
import { type Merge, runMergeCommand } from '../policies/branch/healing/merge';
import type { Home } from '../server/home/home';
import type { Store } from '../store/store';
import type { Environment } from './enter';
import { FrontEnds } from './front-ends';
import type { Service } from './service';

/** A process that is in a view. */
export interface JoinedProcess {
  readonly service: Service;
  readonly membership: Membership;
  readonly home?: Home | undefined;
}

export interface BranchingEnvironment extends Environment {
  /** Absent for a client. */
  readonly store?: Store | undefined;
  /** In place of running a policy's command. */
  readonly merge?: Merge | undefined;
}

type Join = (hooks: Pick<Environment, 'signal' | 'keepsTrying' | 'onRpc'>) => Promise<JoinedProcess>;

/**
 * Assembles a process for a configuration in which some paths branch. Resolves once it has joined, or else to serve
 * those paths without a view: a node after `startTimeout`, and a client whose local node does so.
 */
export async function assembleBranching(environment: BranchingEnvironment, node: string, join: Join): Promise<Service> {
  const { config, clock, random, log, transport, store, signal, merge = runMergeCommand } = environment;
  const frontEnds = new FrontEnds();
  const giveUp = new AbortController();
  const joinListeners: (() => void)[] = [];
  /** Made as soon as there is an `Rpc`. */
  let branches!: Branches;
  let joined: Service | undefined;
  let dismiss: () => void = () => undefined;
  const dismissed = new Promise<void>((resolve) => (dismiss = resolve));

  function enter({ service, membership, home }: JoinedProcess): void {
    const where: Service['where'] = (path) => service.where(path);
    joined = service;
    branches.join({ membership, history: service.history, fileSystem: service.fileSystem(), where, merge, node }, home);
    service.addFrontEnd(frontEnds);
    if (home) void service.dismissed.then(dismiss);
    for (const listener of joinListeners.splice(0)) listener();
  }

  let isServing = false;
  let serve: () => void = () => undefined;
  const alone = new Promise<void>((resolve) => (serve = resolve)).then(() => (isServing = true));
  const keepsTrying = (error: SetupError) => {
    if (!store) return isServing;
    if (!branches.isAlone) log('warn', `${error.message} Until then it serves only the paths that branch.`);
    serve();
    return (branches.isAlone = true);
  };
  const onRpc: Environment['onRpc'] = (rpc) => {
    branches = new Branches({ config, clock, random, log, rpc }, node, store);
    if (!store) void branches.isLocalNodeAlone().then((isAlone) => isAlone && serve());
  };
  const onAbort = () => giveUp.abort();
  if (signal?.aborted) onAbort();
  signal?.addEventListener('abort', onAbort);
  const joining = join({ signal: giveUp.signal, keepsTrying, onRpc }).then(enter);
  try {
    await Promise.race([joining, alone]);
  } catch (error) {
    await branches?.close();
    throw error;
  } finally {
    signal?.removeEventListener('abort', onAbort);
  }
  const joinEnded = joining.catch((error: unknown) => {
    if (giveUp.signal.aborted) return;
    log('error', messageOf(error));
    dismiss();
  });
  if (!store) await branches.settled();

  /** @throws EIO until it has joined. */
  function inner(): Service {
    if (!joined) throw new FsError('EIO', 'no majority of the nodes is in reach');
    return joined;
  }

  async function afterHealing<T>(work: (service: Service) => Promise<T>): Promise<T> {
    await branches.settled();
    return work(inner());
  }

  async function close(): Promise<void> {
    try {
      await frontEnds.close().finally(() => branches.close());
    } finally {
      giveUp.abort();
      await joinEnded;
      await (joined?.close() ?? Promise.all([store?.close(), transport.close()]));
    }
  }

  const { side } = branches;
  let closed: Promise<void> | undefined;
  return {
    fileSystem(local) {
      let tree = joined?.fileSystem(local);
      const whenJoined = (listener: () => void) => (joined ? listener() : void joinListeners.push(listener));
      return branches.fileSystem({ tree: () => (tree ??= inner().fileSystem(local)), whenJoined });
    },
    get history() {
      return inner().history;
    },
    where: (path) => afterHealing((service) => service.where(path)),
    conflicts: () => afterHealing((service) => service.conflicts()),
    migrate: (path, to) => afterHealing((service) => service.migrate(path, to)),
    replicate: (path, count) => afterHealing((service) => service.replicate(path, count)),
    drain: (name) => afterHealing((service) => branches.checkHandedOver(name).then(() => service.drain(name))),
    announceStaged: () => afterHealing((service) => service.announceStaged()),
    // Without a majority nothing is cached.
    lookAfresh: () => afterHealing(async (service) => (side.isApart ? undefined : service.lookAfresh())),
    handOverBranches: (top) => branches.waitingChanges(top, true),
    async status() {
      const asked = joined?.status() ?? statusWithoutView(config, branches);
      const [status, waiting] = await Promise.all([asked, branches.waitingChanges(ROOT, false)]);
      const changesOf = (name: string) => (waiting.has(name) ? (waiting.get(name) ?? null) : 0);
      return { ...status, nodes: status.nodes.map((each) => ({ ...each, branchChanges: changesOf(each.name) })) };
    },
    stats: async () => inner().stats(),
    lostNodes: () => (side.isApart && side.isSurveyed ? side.missing : (joined?.lostNodes() ?? [])),
    actsAsRoot: () => branches.actsAsRoot() ?? inner().actsAsRoot(),
    members: () => joined?.members() ?? [],
    isDispensable: () => joined?.isDispensable() ?? false,
    change: async (id, change, options) => inner().change(id, change, options),
    stopNode: async (...ids) => inner().stopNode(...ids),
    dismissed,
    addFrontEnd: (frontEnd) => frontEnds.add(frontEnd),
    stopFrontEnds: () => frontEnds.close(),
    close: () => (closed ??= close()),
  };
}

async function statusWithoutView(config: Environment['config'], { side }: Branches): Promise<Status> {
  const reachable = await side.reachable();
  const unknown = { pid: null, transport: null, bytesFree: null, bytesTotal: null };
  const nodes = side.nodes.map(({ id, name, address }) => {
    const state = reachable.includes(id) ? ('up' as const) : ('lost' as const);
    return { name, state, address: formatAddress(address), ...unknown };
  });
  return { name: config.name, epoch: 0, healthy: false, complete: false, underReplicated: 0, nodes };
}
