import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Readable, Writable } from 'node:stream';
import { internalProgram } from '../../base/installation';
import { attachToNode } from './control';
import { receive, send, type LaunchMode, type NodeChannel, type NodeReport, type NodeSpec } from './protocol';
import { describeExit } from './signals';

const MAX_EARLY_STARTS = 16;

type NodeProcess = ChildProcessByStdio<Writable, Readable, null>;

/** Starts nodes on this machine. A process learns which node it is only from its input, so it can start early. */
export class LocalLauncher {
  readonly children: NodeProcess[] = [];
  private readonly early: NodeProcess[] = [];

  /** @param stderr Where a crash shows. A detached node must not hold its caller's pipe open. */
  constructor(private readonly stderr: 'inherit' | 'ignore') {}

  /** Lets processes load while this one does. Call `open` before the event loop turns, and `close` in any case. */
  startEarly(count: number): void {
    for (let index = 0; index < Math.min(count, MAX_EARLY_STARTS); index++) {
      // `open` will meet the same failure, and has someone to tell.
      const child = this.spawn().on('error', () => undefined);
      if (child.pid !== undefined) this.early.push(child);
    }
  }

  /** `hear` is called only after this has returned, and last with `ended`. */
  open(launchMode: LaunchMode, { node }: NodeSpec, folder: string, hear: (report: NodeReport) => void): NodeChannel {
    if (launchMode === 'attach') return attachToNode(folder, node.name, hear);
    const child = this.early.shift() ?? this.spawn();
    this.children.push(child);
    return channelTo(child, node.name, hear);
  }

  /** Ends the early processes that were not wanted. */
  async close(): Promise<void> {
    const unwanted = this.early.splice(0).filter((child) => child.kill('SIGKILL'));
    await Promise.all(unwanted.map((child) => once(child, 'exit')));
  }

  private spawn(): NodeProcess {
    return spawn(process.execPath, internalProgram('launched-node'), {
      stdio: ['pipe', 'pipe', this.stderr],
      // In a session of its own, the terminal's Ctrl-C does not reach it.
      detached: true,
      cwd: '/',
      // A node trusts no certificates, and reading them would double the time that Node takes to start.
      env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined },
    });
  }
}

function channelTo(child: NodeProcess, name: string, hear: (report: NodeReport) => void): NodeChannel {
  // A process that could not be made may have no streams.
  if (child.pid === undefined) {
    child.on('error', ({ message }) => {
      const remedy = 'check the limits that "ulimit -a" shows';
      hear({ type: 'ended', failure: `Cannot start node "${name}" (${message}); ${remedy}.` });
    });
    return () => undefined;
  }
  child.stdin.on('error', () => undefined);
  receive(child.stdout, (report) => hear(report as NodeReport));
  child.on('close', (status, signal) => {
    const failure = `Node "${name}" ${describeExit(status, signal)}; check the memory limit and the system log.`;
    hear({ type: 'ended', failure: status === 0 ? undefined : failure });
  });
  return (order) => {
    if (order.type === 'kill') {
      child.kill('SIGKILL');
    } else if (order.type === 'release') {
      child.stdin.destroy();
      child.stdout.destroy();
      child.unref();
    } else {
      send(child.stdin, order);
      if (order.type === 'flush' || order.type === 'stop') child.kill('SIGCONT');
    }
  };
}
