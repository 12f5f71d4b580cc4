// This folder starts nodes on other hosts. A remote shell (ssh or srun) runs an agent on each host, which starts that
// host's nodes and relays the launcher's orders and their reports over its standard streams. It also reads host lists,
// and asks Slurm about the job.
import assert from 'node:assert';
import type { ChildProcess } from 'node:child_process';
import type { Log } from '../../../base/log';
import type { ProcessId } from '../../../base/host/processes';
import { agentWords, sshShell } from './remote-shell';
import type { LaunchMode, NodeChannel, Launcher, LaunchRoute, NodeReport, NodeSpec } from '../protocol';
import { AgentConnection } from './agent-connection';
import { srunShell } from './slurm';

/** This copy of FedFS, which the hosts must match. */
export interface Installation {
  readonly mainFile: string;
  readonly version: string;
}

/** Reaches nodes through an agent on each host, by ssh or srun. */
export class RemoteLauncher implements Launcher {
  private readonly connections: readonly AgentConnection[];
  private readonly byHost = new Map<string, AgentConnection>();

  constructor(route: LaunchRoute, specs: readonly NodeSpec[], { mainFile, version }: Installation, log: Log) {
    const hosts = [...new Set(specs.flatMap(({ host }) => host ?? []))];
    const agent = agentWords(mainFile);
    const shells =
      route.kind === 'slurm' ? [srunShell(route.jobId, hosts, agent)] : hosts.map((host) => sshShell(host, agent));
    this.connections = shells.map((shell) => new AgentConnection(shell, version, log));
    for (const connection of this.connections)
      for (const host of connection.shell.hosts) this.byHost.set(host, connection);
  }

  open(launchMode: LaunchMode, spec: NodeSpec, folder: string, hear: (report: NodeReport) => void): NodeChannel {
    const connection = this.byHost.get(spec.host ?? '');
    assert(connection, 'every node was given to the constructor');
    return connection.open(launchMode, spec, folder, hear);
  }

  get children(): ChildProcess[] {
    return this.connections.map(({ child }) => child);
  }

  /** The srun that lasts as long as the nodes. */
  get step(): ProcessId | undefined {
    return this.connections[0]?.step;
  }

  unheardHosts(): string[] {
    return this.connections.flatMap((connection) => [...connection.unheard]);
  }

  /** Ends the channels of hosts that stay silent for `limitMs`. */
  async probe(limitMs: number): Promise<void> {
    await Promise.all(this.connections.map((connection) => connection.probe(limitMs)));
  }

  /** @returns the dead mounts of `source` that the hosts had. */
  async clearMounts(source: string, limitMs: number): Promise<string[]> {
    return (await Promise.all(this.connections.map((connection) => connection.clearMounts(source, limitMs)))).flat();
  }

  async close(): Promise<void> {
    await Promise.all(this.connections.map((connection) => connection.close()));
  }
}
