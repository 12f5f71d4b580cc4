import { mountSourceOf } from '../../../config/mount-source';
import { sleep, systemClock } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import { silentLog } from '../../../base/log';
import { nameThisProcess } from '../../../base/host/processes';
import { leaveFolder, mirrorFolder } from '../folder';
import { type NodeChannel, configIn, receive, type NodeReport } from '../protocol';
import { LocalLauncher } from '../local-launcher';
import { clearMountsOf, hasDeadMounts } from '../mounts';
import { type FromAgent, sendInPieces, type ToAgent } from './relay';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const MOUNT_POLL_MS = 500;

/** Acts for the launcher on another host: it runs that host's nodes, and tells how they end. */
class Agent {
  private readonly slurmHost = process.env.SLURMD_NODENAME;
  private readonly launcher = new LocalLauncher('ignore');
  private readonly channels = new Map<string, NodeChannel>();
  private areDetached = false;
  private opened: Extract<ToAgent, { type: 'open' }> | undefined;
  private hasLauncher = true;
  private mountSource: string | undefined;
  isTerminated = false;

  tell(message: FromAgent): void {
    // With nobody to read it, srun would take a broken pipe as a reason to kill the nodes.
    if (this.hasLauncher) sendInPieces(process.stdout, this.slurmHost ?? '-', message);
  }

  hear(message: ToAgent): void {
    if (message.type === 'ping') {
      this.tell({ type: 'pong' });
    } else if (message.type === 'clear-mounts') {
      void this.clearMounts(message.source);
    } else if (message.type === 'order') {
      if (message.order.type === 'start') this.mountSource ??= mountSourceOf(configIn(message.order));
      for (const name of message.to.filter((candidate) => this.channels.has(candidate))) {
        if (message.order.type === 'release') this.areDetached = true;
        this.channels.get(name)?.(message.order);
      }
    } else if (message.slurmHost === undefined || message.slurmHost === this.slurmHost) {
      this.open((this.opened = message));
    }
  }

  loseLauncher(): void {
    this.hasLauncher = false;
    // Slurm kills what a step leaves behind, so there the agent stays with detached nodes.
    if (this.areDetached && this.opened?.slurmHost === undefined) process.exit(0);
    if (this.opened?.launchMode === 'attach' && this.channels.size > 0) process.exit(1);
    // Nodes that are not detached stop at the end of their input.
    for (const channel of this.channels.values()) channel({ type: 'release' });
    setInterval(() => undefined, LONGEST_TIMER_MS);
    this.exitIfDone();
  }

  private open({ launchMode, spec, folder }: Extract<ToAgent, { type: 'open' }>): void {
    const hear = (report: NodeReport) => this.relay(spec.node.name, report);
    try {
      if (launchMode === 'start') mirrorFolder(folder);
      this.channels.set(spec.node.name, this.launcher.open(launchMode, spec, folder, hear));
    } catch (error) {
      hear({ type: 'failed', message: messageOf(error), isUsersFault: false });
      hear({ type: 'ended', failure: messageOf(error) });
    }
  }

  private relay(from: string, report: NodeReport): void {
    this.tell({ type: 'report', from, report });
    if (report.type !== 'ended') return;
    this.channels.delete(from);
    this.exitIfDone();
  }

  private async clearMounts(source: string): Promise<void> {
    const errors: string[] = [];
    const paths = await clearMountsOf(source, (_, message) => errors.push(message));
    this.tell({ type: 'cleared-mounts', paths, errors });
  }

  private exitIfDone(): void {
    if (this.hasLauncher || this.channels.size > 0) return;
    void this.outlastMounts().finally(() => {
      if (this.opened) leaveFolder(this.opened.folder);
      process.exit(0);
    });
  }

  /** A standby process makes a dead mount give errors, and Slurm would kill it with this step. So the step outlasts it. */
  private async outlastMounts(): Promise<void> {
    const { mountSource } = this;
    if (mountSource === undefined || this.opened?.slurmHost === undefined) return;
    while (this.areDetached && !this.isTerminated && (await hasDeadMounts(mountSource)))
      await sleep(systemClock, MOUNT_POLL_MS);
    await clearMountsOf(mountSource, silentLog);
  }
}

/** Obeys the launcher on the standard streams, and ends the process when its nodes need it no longer. */
export function runAgent(version: string): void {
  nameThisProcess('fedfs agent');
  // Its nodes decide what a signal means for them.
  for (const signal of ['SIGINT', 'SIGHUP', 'SIGUSR2']) process.on(signal, () => undefined);
  const agent = new Agent();
  process.on('SIGTERM', () => (agent.isTerminated = true));
  receive(process.stdin, (message) => agent.hear(message as ToAgent));
  process.stdin.on('error', () => undefined).on('close', () => agent.loseLauncher());
  agent.tell({ type: 'hello', version });
}
