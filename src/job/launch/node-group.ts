import type { ChildProcess } from 'node:child_process';
import type { Config } from '../../config/config';
import { mountSourceOf } from '../../config/mount-source';
import { succeedsWithin, systemClock } from '../../base/clock';
import { messageOf, SetupError } from '../../base/errors';
import type { Log, LogLevel } from '../../base/log';
import type { NodeSpec, LaunchMode, LaunchRoute } from './protocol';
import { JoinedNodeRegistry } from '../../node/joined/registry';
import type { Transfer } from '../staging/transfer';
import { LaunchedNode } from './launched-node';
import { clearMountsOf } from './mounts';
import type { LocalLauncher } from './local-launcher';
import { type AgentConnection, connectToHosts } from './remote/agent-connection';

const FLUSH_LIMIT_MS = 60_000;
const LEAST_PATIENCE_MS = 10_000;
/** A question that any node can answer goes to this many, since one may be frozen or cut off. */
const ASKED_NODES = 3;

// One object each, so that a connection to an agent sends it once for all its nodes.
const DETACH = { type: 'detach' } as const;
const RELEASE = { type: 'release' } as const;
const FLUSH = { type: 'flush' } as const;

export interface LaunchOptions {
  readonly local: LocalLauncher;
  readonly log: Log;
  /** For the nodes that it starts. */
  readonly logLevel: LogLevel;
}

/** All the processes that one launcher starts or attaches to, on whichever hosts. */
export class NodeGroup {
  readonly nodes: readonly LaunchedNode[];
  readonly witness: LaunchedNode | undefined;
  /** The nodes are being stopped, so the loss of one is no news. */
  isEnding = false;
  private readonly connections: readonly AgentConnection[];

  constructor(
    launchMode: LaunchMode,
    { route, specs }: { readonly route: LaunchRoute; readonly specs: readonly NodeSpec[] },
    /** With the addresses that the nodes have found, once they have. */
    public config: Config,
    folder: string,
    private readonly options: LaunchOptions,
  ) {
    // While they stop, the nodes would warn of losing each other.
    const log: Log = (level, message) => {
      if (!this.isEnding || level === 'error' || level === 'debug') options.log(level, message);
    };
    this.connections = connectToHosts(route, specs, log);
    const byHost = new Map(this.connections.flatMap((each) => each.shell.hosts.map((host) => [host, each] as const)));
    const all = specs.map((spec) => {
      const launcher = byHost.get(spec.host ?? '') ?? options.local;
      return new LaunchedNode(spec, (hear) => launcher.open(launchMode, spec, folder, hear), log);
    });
    this.nodes = all.filter(({ spec }) => !spec.isWitness);
    this.witness = all.find(({ spec }) => spec.isWitness);
  }

  private get running(): LaunchedNode[] {
    return this.nodes.filter((node) => !node.hasEnded);
  }

  get children(): ChildProcess[] {
    return [...this.options.local.children, ...this.connections.map(({ child }) => child)];
  }

  get patienceMs(): number {
    return Math.max(2 * this.config.failureTimeoutMs, LEAST_PATIENCE_MS);
  }

  /** Long enough for every call under way to time out, and then for the mounts to flush. */
  private get stopLimitMs(): number {
    return 4 * this.config.failureTimeoutMs + FLUSH_LIMIT_MS;
  }

  unheardHosts(): string[] {
    return this.connections.flatMap(({ unheard }) => [...unheard]);
  }

  /** Gives up the nodes of hosts that have gone silent, for which nothing else would stop waiting. */
  async dropSilentHosts(limitMs = this.patienceMs): Promise<void> {
    await this.onEachConnection((connection) => connection.probe(limitMs));
  }

  /** @throws SetupError if anything was not copied, or the reason of `signal`. */
  async stage(transfers: readonly Transfer[], signal: AbortSignal): Promise<void> {
    if (transfers.length === 0) return;
    const { stage } = await import('../staging/stage.js');
    const channels = this.running.map((node) => node.stagingChannel);
    await stage(transfers, { config: this.config, channels, log: this.options.log, signal });
  }

  /**
   * Has mounts and NFS servers give up what they hold while every store still takes it, and then stages out.
   * @returns the failure of that, if any.
   */
  async save(stageOut: readonly Transfer[], signal: AbortSignal): Promise<SetupError[]> {
    const frontEnds = this.running.filter(({ spec: { node } }) => node.mount ?? node.nfs);
    await succeedsWithin(systemClock, this.stopLimitMs, Promise.allSettled(frontEnds.map((node) => node.ask(FLUSH))));
    try {
      await this.stage(stageOut, signal);
      return [];
    } catch (error) {
      const remedy = "the files stay in the nodes' directories, so stage out again to resume";
      return [
        error instanceof SetupError ? error : new SetupError(`The stage-out failed (${messageOf(error)}); ${remedy}.`),
      ];
    }
  }

  /** Whether there is a majority, and no file is out of reach. */
  async isWhole(): Promise<boolean> {
    // All of its nodes may have died, and been started again by `join`.
    if (this.running.length === 0 && new JoinedNodeRegistry(this.config).running().length > 0)
      return (await import('../../node/joined/joined.js')).isComplete(this.config);
    return this.askAny(async (node) => {
      if (!(await node.ask({ type: 'assess' })).isWhole) throw new Error('not whole');
    });
  }

  /** Stops the nodes that joined later, and then its own. @returns the failures of those that did not stop cleanly. */
  async stopAll(): Promise<SetupError[]> {
    this.isEnding = true;
    const failures = [];
    try {
      // The launcher may be outside the nodes' network, so it asks a node to do this, unless all of its own have left.
      if (this.running.length === 0 || new JoinedNodeRegistry(this.config).hasNotes)
        await (await import('../../node/joined/joined.js')).stopJoinedNodes(this.config);
      else await this.askAny((node) => node.ask({ type: 'dismiss-joined' }));
    } catch (error) {
      failures.push(new SetupError(`A node that joined did not stop cleanly (${messageOf(error)}); see its log.`));
    }
    return [...failures, ...(await this.stop())];
  }

  /** Unmounts the mounts whose servers have gone, here and on the hosts in reach. @returns their paths. */
  async clearMounts(): Promise<string[]> {
    const source = mountSourceOf(this.config);
    // The hosts go first, since this may be one of them.
    const remote = await this.onEachConnection((connection) => connection.clearMounts(source, this.patienceMs));
    return [...remote.flat(), ...(await clearMountsOf(source, this.options.log))];
  }

  async stop(): Promise<SetupError[]> {
    this.isEnding = true;
    const failures = await Promise.all(this.running.map((node) => node.stop(this.stopLimitMs)));
    await this.clearMounts();
    // The witness goes last, since the last node to flush may need its vote.
    const witnessStopped = this.witness?.hasEnded === false && this.witness.stop(this.patienceMs);
    await Promise.all([witnessStopped, this.onEachConnection((connection) => connection.close())]);
    return failures.filter((failure) => failure !== undefined);
  }

  async detach(): Promise<void> {
    // Slurm ends the nodes with their job, and knows nothing of the witness.
    const witnessDetached = this.witness?.ask({ ...DETACH, anchor: this.connections[0]?.step }).catch(() => undefined);
    await Promise.all([...this.nodes.map((node) => node.ask(DETACH)), witnessDetached]);
    for (const node of [...this.nodes, this.witness]) node?.tell(RELEASE);
    await this.onEachConnection((connection) => connection.close());
  }

  private onEachConnection<T>(work: (connection: AgentConnection) => Promise<T>): Promise<T[]> {
    return Promise.all(this.connections.map(work));
  }

  private askAny(ask: (node: LaunchedNode) => Promise<unknown>): Promise<boolean> {
    return succeedsWithin(systemClock, this.stopLimitMs, Promise.any(this.running.slice(0, ASKED_NODES).map(ask)));
  }
}
