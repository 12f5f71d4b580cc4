// This folder starts nodes on other hosts. A remote shell (ssh or srun) runs an agent on each host, which starts that
// host's nodes and relays the launcher's orders and their reports over its standard streams. It also reads host lists,
// and asks Slurm about the job.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { once } from 'node:events';
import { succeedsWithin, systemClock } from '../../../base/clock';
import { describeError } from '../../../base/errors';
import { installedVersion, MAIN_FILE } from '../../../base/installation';
import type { Log } from '../../../base/log';
import { identify, type ProcessId } from '../../../base/host/processes';
import { type RemoteShell, NOT_INSTALLED, agentWords, sshShell } from './remote-shell';
import { listed } from './host-list';
import { receiveLines, send } from '../protocol';
import type { LaunchMode, NodeChannel, NodeOrder, NodeReport, NodeSpec, LaunchRoute } from '../protocol';
import { type FromAgent, joinPieces, type ToAgent } from './relay';
import { describeExit } from '../signals';
import { srunShell } from './slurm';

const LAST_OUTPUT_MS = 1000;
const EXIT_LIMIT_MS = 30_000;
/** Long enough for the hosts that still answer to tidy up. */
const EXIT_LIMIT_AFTER_SILENCE_MS = 2000;
const KEPT_STDERR_LINES = 3;
const INSTALL_REMEDY = 'install FedFS and Node there, at the same paths as here or on PATH';

/** Starts an agent on each host that has a node: by one srun for all, or by an ssh for each. */
export function connectToHosts(route: LaunchRoute, specs: readonly NodeSpec[], log: Log): AgentConnection[] {
  const hosts = [...new Set(specs.flatMap(({ host }) => host ?? []))];
  const agent = agentWords(MAIN_FILE);
  const shells =
    route.kind === 'slurm' ? [srunShell(route.jobId, hosts, agent)] : hosts.map((host) => sshShell(host, agent));
  return shells.map((shell) => new AgentConnection(shell, installedVersion(), log));
}

/** One running ssh or srun, and the channels to the nodes that go through it. */
export class AgentConnection {
  readonly child: ChildProcessWithoutNullStreams;
  private readonly exited: Promise<unknown>;
  /** By node, until it has ended. */
  private readonly listeners = new Map<string, { host: string; hear: (report: NodeReport) => void }>();
  private readonly stderrLines: string[] = [];
  /** Hosts whose agents have yet to speak. Until none is left, messages wait in `held`. */
  readonly unheard: Set<string>;
  private held: ToAgent[] | undefined = [];
  /** The orders of this turn of the event loop. One that goes to many nodes is sent once. */
  private readonly batch: { to: string[]; order: NodeOrder }[] = [];
  private onPong: ((host: string) => void) | undefined;
  private onCleared: ((host: string, paths: readonly string[]) => void) | undefined;
  private readonly lostHosts = new Set<string>();
  private hasSilentHost = false;
  private isReleased = false;

  constructor(
    readonly shell: RemoteShell,
    private readonly version: string,
    private readonly log: Log,
  ) {
    this.unheard = new Set(shell.hosts);
    // In a session of its own, signals to the job's process group do not reach it. srun would kill the nodes.
    this.child = spawn(shell.program, shell.args, { env: shell.env, detached: true });
    this.exited = this.child.pid === undefined ? this.watchFailure() : this.watch();
  }

  /** As `LocalLauncher.open`. */
  open(launchMode: LaunchMode, spec: NodeSpec, folder: string, hear: (report: NodeReport) => void): NodeChannel {
    const { node, host = '' } = spec;
    this.listeners.set(node.name, { host, hear });
    this.send({ type: 'open', slurmHost: this.shell.program === 'srun' ? host : undefined, launchMode, spec, folder });
    return (order) => this.order(node.name, order);
  }

  /** The srun, which lasts as long as the nodes. */
  get step(): ProcessId | undefined {
    const { pid } = this.child;
    return this.shell.program === 'srun' && pid !== undefined ? identify(pid) : undefined;
  }

  /** Ends the channels of hosts that stay silent for `limitMs`. */
  async probe(limitMs: number): Promise<void> {
    const silent = new Set([...this.listeners.values()].map(({ host }) => host));
    const answered = new Promise<void>((resolve) => {
      this.onPong = (host) => silent.delete(host) && silent.size === 0 && resolve();
    });
    if (silent.size === 0) return;
    this.send({ type: 'ping' });
    if (await succeedsWithin(systemClock, limitMs, answered)) return;
    this.hasSilentHost = true;
    // Until every agent has said hello the ping is held back, so only those that have not are to blame.
    this.lose([...(this.held ? this.unheard : silent)], 'there is no answer', 'check the host and its network');
  }

  /** Has each host that is in reach clear the dead mounts of `source`. @returns them, as `HOST:PATH`. */
  async clearMounts(source: string, limitMs: number): Promise<string[]> {
    const awaited = new Set(this.shell.hosts.filter((host) => !this.lostHosts.has(host)));
    const cleared: string[] = [];
    if (this.held || awaited.size === 0) return cleared;
    const answered = new Promise<void>((resolve) => {
      this.onCleared = (host, paths) => {
        cleared.push(...paths.map((path) => `${host}:${path}`));
        if (awaited.delete(host) && awaited.size === 0) resolve();
      };
    });
    this.send({ type: 'clear-mounts', source });
    await succeedsWithin(systemClock, limitMs, answered);
    return cleared;
  }

  /** Call it once every channel has ended or been released. */
  async close(): Promise<void> {
    if (this.child.pid === undefined) return;
    this.sendBatch();
    this.child.stdin.end();
    if (this.isReleased && this.shell.program === 'srun') {
      // The step must last as long as its nodes.
      await once(this.child.stdin, 'finish').catch(() => undefined);
    } else {
      const limitMs = this.held ? 0 : this.hasSilentHost ? EXIT_LIMIT_AFTER_SILENCE_MS : EXIT_LIMIT_MS;
      if (!(await succeedsWithin(systemClock, limitMs, this.exited))) this.child.kill('SIGTERM');
      await succeedsWithin(systemClock, EXIT_LIMIT_AFTER_SILENCE_MS, this.exited);
    }
    for (const stream of this.child.stdio) stream?.destroy();
    this.child.unref();
  }

  private send(message: ToAgent): void {
    if (this.held) this.held.push(message);
    else send(this.child.stdin, message);
  }

  private order(name: string, order: NodeOrder): void {
    if (this.held && order.type === 'stop') {
      // No node has been started, and a host that hangs must not hold up the end.
      for (const other of [...this.listeners.keys()]) this.report(other, { type: 'ended' });
      return;
    }
    if (order.type === 'release') this.isReleased = true;
    if (this.batch.length === 0) process.nextTick(() => this.sendBatch());
    const last = this.batch.at(-1);
    if (last?.order === order) last.to.push(name);
    else this.batch.push({ to: [name], order });
  }

  private sendBatch(): void {
    for (const { to, order } of this.batch.splice(0)) this.send({ type: 'order', to, order });
  }

  private async watchFailure(): Promise<void> {
    const [error] = (await once(this.child, 'error')) as [unknown];
    const { program, hosts } = this.shell;
    this.lose(hosts, `cannot run ${program}: ${describeError(error)}`, 'install it, or choose another --launcher');
  }

  private async watch(): Promise<void> {
    const { child, shell } = this;
    child.stdin.on('error', () => undefined);
    const onLine = joinPieces((sender, message) => {
      this.hear(shell.program === 'ssh' ? (shell.hosts[0] ?? '') : sender, message);
    });
    receiveLines(child.stdout, onLine);
    receiveLines(child.stderr, (line) => this.hearStderr(line.trim()));
    const closed = once(child, 'close');
    const [status, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals | null];
    // ssh's ControlPersist leaves a process that holds stderr open.
    await succeedsWithin(systemClock, LAST_OUTPUT_MS, closed);
    // srun chatters on stderr too.
    const errors = this.stderrLines.filter((line) => line.startsWith('srun: error:'));
    const cause =
      (errors.length > 0 ? errors : this.stderrLines).join(', ') || `${shell.program} ${describeExit(status, signal)}`;
    this.lose(shell.hosts, cause, status === NOT_INSTALLED ? INSTALL_REMEDY : shell.remedy);
  }

  private hear(host: string, message: FromAgent): void {
    if (message.type === 'report') this.report(message.from, message.report);
    else if (message.type === 'pong') this.onPong?.(host);
    else if (message.type === 'cleared-mounts') {
      for (const error of message.errors) this.log('error', `${host}: ${error}`);
      this.onCleared?.(host, message.paths);
    } else if (message.version === this.version) this.noteHeard(host);
    else this.lose([host], `it has FedFS ${message.version}, not ${this.version}`, 'install the same on every host');
  }

  private hearStderr(line: string): void {
    if (line === '') return;
    this.log('debug', line);
    const loss = this.shell.lossIn?.(line);
    if (loss?.cause.endsWith(`exit code ${NOT_INSTALLED}`)) this.lose(loss.hosts, 'fedfs is not found', INSTALL_REMEDY);
    else if (loss) this.lose(loss.hosts, `Slurm reports "${loss.cause}"`, 'check the memory limit and the system log');
    else if (this.stderrLines.push(line.replace(/\.$/, '')) > KEPT_STDERR_LINES) this.stderrLines.shift();
  }

  private noteHeard(host: string): void {
    this.unheard.delete(host);
    const { held } = this;
    if (!held || this.unheard.size > 0 || this.listeners.size === 0) return;
    this.held = undefined;
    for (const message of held) this.send(message);
  }

  private report(name: string, report: NodeReport): void {
    const listener = this.listeners.get(name);
    if (report.type === 'ended') this.listeners.delete(name);
    listener?.hear(report);
  }

  private lose(hosts: readonly string[], cause: string, remedy: string): void {
    const failure = `${listed('Host', hosts)} failed (${cause}); ${remedy}.`;
    const lost = new Set(hosts);
    for (const [name, { host }] of this.listeners) if (lost.has(host)) this.report(name, { type: 'ended', failure });
    for (const host of hosts) {
      this.lostHosts.add(host);
      this.onPong?.(host);
      this.onCleared?.(host, []);
      this.noteHeard(host);
    }
  }
}
