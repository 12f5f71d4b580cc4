import { FsError, messageOf, type SetupError } from '../base/errors';
import { formatAddress } from '../base/host/address';
import { ROOT } from '../base/path';
import type { Membership } from '../cluster/membership';
import type { FileSystem } from '../federal/file-system';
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
export async function assembleBranching(environment: BranchingEnvironment, localNode: string, join: Join) {
  const process = new BranchingProcess(environment, localNode);
  await process.start(join);
  return serviceOf(process);
}

class BranchingProcess {
  joined: Service | undefined;
  /** Made as soon as there is an `Rpc`, which is before `start` resolves. */
  branches!: Branches;
  readonly frontEnds = new FrontEnds();
  private dismiss: () => void = () => undefined;
  readonly dismissed = new Promise<void>((resolve) => (this.dismiss = resolve));
  private joining: Promise<unknown> = Promise.resolve();
  private readonly giveUp = new AbortController();
  private readonly listeners: (() => void)[] = [];

  constructor(
    readonly environment: BranchingEnvironment,
    readonly localNode: string,
  ) {}

  /** @throws EIO until it has joined. */
  get inner(): Service {
    if (!this.joined) throw new FsError('EIO', 'no majority of the nodes is in reach');
    return this.joined;
  }

  async start(join: Join): Promise<void> {
    const { environment, giveUp } = this;
    const { config, clock, random, log, store, signal } = environment;
    let isServing = false;
    let serve: () => void = () => undefined;
    const alone = new Promise<void>((resolve) => (serve = resolve)).then(() => (isServing = true));
    const keepsTrying = (error: SetupError) => {
      if (!store) return isServing;
      if (!this.branches.isAlone) log('warn', `${error.message} Until then it serves only the paths that branch.`);
      serve();
      return (this.branches.isAlone = true);
    };
    const onRpc: Environment['onRpc'] = (rpc) => {
      this.branches = new Branches({ config, clock, random, log, rpc }, this.localNode, store);
      if (!store) void this.branches.isLocalNodeAlone().then((isAlone) => isAlone && serve());
    };
    const onAbort = () => giveUp.abort();
    if (signal?.aborted) onAbort();
    signal?.addEventListener('abort', onAbort);
    const joining = join({ signal: giveUp.signal, keepsTrying, onRpc }).then((joined) => this.enter(joined));
    try {
      await Promise.race([joining, alone]);
    } catch (error) {
      await this.branches?.close();
      throw error;
    } finally {
      signal?.removeEventListener('abort', onAbort);
    }
    this.joining = joining.catch((error: unknown) => {
      if (giveUp.signal.aborted) return;
      log('error', messageOf(error));
      this.dismiss();
    });
    if (!store) await this.branches.settled();
  }

  fileSystem(node: string | undefined): FileSystem {
    let tree = this.joined?.fileSystem(node);
    return this.branches.fileSystem({
      tree: () => (tree ??= this.inner.fileSystem(node)),
      whenJoined: (listener) => {
        if (this.joined) listener();
        else this.listeners.push(listener);
      },
    });
  }

  async close(): Promise<void> {
    try {
      await this.frontEnds.close().finally(() => this.branches.close());
    } finally {
      this.giveUp.abort();
      await this.joining;
      await (this.joined?.close() ??
        Promise.all([this.environment.store?.close(), this.environment.transport.close()]));
    }
  }

  private enter({ service, membership, home }: JoinedProcess): void {
    const { merge = runMergeCommand } = this.environment;
    const where: Service['where'] = (path) => service.where(path);
    const target = { membership, history: service.history, fileSystem: service.fileSystem(), where, merge };
    this.joined = service;
    this.branches.join({ ...target, node: this.localNode }, home);
    service.addFrontEnd(this.frontEnds);
    if (home) void service.dismissed.then(this.dismiss);
    for (const listener of this.listeners.splice(0)) listener();
  }
}

function serviceOf(process: BranchingProcess): Service {
  const { side } = process.branches;
  const afterHealing = async <T>(work: (inner: Service) => Promise<T>) => {
    await process.branches.settled();
    return work(process.inner);
  };
  let closed: Promise<void> | undefined;
  return {
    fileSystem: (node) => process.fileSystem(node),
    get history() {
      return process.inner.history;
    },
    where: (path) => afterHealing((inner) => inner.where(path)),
    conflicts: () => afterHealing((inner) => inner.conflicts()),
    migrate: (path, node) => afterHealing((inner) => inner.migrate(path, node)),
    replicate: (path, count) => afterHealing((inner) => inner.replicate(path, count)),
    drain: (node) => afterHealing((inner) => process.branches.checkHandedOver(node).then(() => inner.drain(node))),
    announceStaged: () => afterHealing((inner) => inner.announceStaged()),
    // Without a majority nothing is cached.
    lookAfresh: () => afterHealing(async (inner) => (side.isApart ? undefined : inner.lookAfresh())),
    handOverBranches: (top) => process.branches.waitingChanges(top, true),
    async status() {
      const [status, waiting] = await Promise.all([
        process.joined?.status() ?? statusWithoutView(process),
        process.branches.waitingChanges(ROOT, false),
      ]);
      const changesOf = (name: string) => (waiting.has(name) ? (waiting.get(name) ?? null) : 0);
      return { ...status, nodes: status.nodes.map((node) => ({ ...node, branchChanges: changesOf(node.name) })) };
    },
    stats: async () => process.inner.stats(),
    lostNodes: () => (side.isApart && side.isSurveyed ? side.missing : (process.joined?.lostNodes() ?? [])),
    actsAsRoot: () => process.branches.actsAsRoot() ?? process.inner.actsAsRoot(),
    members: () => process.joined?.members() ?? [],
    isDispensable: () => process.joined?.isDispensable() ?? false,
    change: async (node, change, options) => process.inner.change(node, change, options),
    stopNode: async (...nodes) => process.inner.stopNode(...nodes),
    dismissed: process.dismissed,
    addFrontEnd: (frontEnd) => process.frontEnds.add(frontEnd),
    stopFrontEnds: () => process.frontEnds.close(),
    close: () => (closed ??= process.close()),
  };
}

async function statusWithoutView({ environment, branches: { side } }: BranchingProcess): Promise<Status> {
  const reachable = await side.reachable();
  const unknown = { pid: null, transport: null, bytesFree: null, bytesTotal: null };
  const nodes = side.nodes.map(({ id, name, address }) => {
    const state = reachable.includes(id) ? ('up' as const) : ('lost' as const);
    return { name, state, address: formatAddress(address), ...unknown };
  });
  return { name: environment.config.name, epoch: 0, healthy: false, complete: false, underReplicated: 0, nodes };
}
