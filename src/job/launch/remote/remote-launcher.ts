import assert from 'node:assert';
import type { ChildProcess } from 'node:child_process';
import type { Log } from '../../../base/log';
import type { ProcessId } from '../../../base/host/processes';
import { agentWords, type Carrier } from './carrier';
import type { Approach, Channel, Launcher, Post, Route } from '../launcher';
import { Link } from './link';
import type { Report } from '../protocol';
import { slurmCarrier } from './slurm';
import { sshCarrier } from './ssh';

/** This copy of FedFS, which the hosts must match. */
export interface Installation {
  readonly mainFile: string;
  readonly version: string;
}

/** Reaches nodes through an agent on each host, by ssh or srun. */
export class RemoteLauncher implements Launcher {
  private readonly links: Link[] = [];
  private readonly byHost = new Map<string, Link>();

  constructor(route: Route, posts: readonly Post[], { mainFile, version }: Installation, log: Log) {
    const hosts = [...new Set(posts.flatMap(({ host }) => host ?? []))];
    const agent = agentWords(mainFile);
    const carriers: Carrier[] =
      route.kind === 'slurm' ? [slurmCarrier(route.jobId, hosts, agent)] : hosts.map((host) => sshCarrier(host, agent));
    for (const carrier of carriers) {
      const link = new Link(carrier, version, log);
      this.links.push(link);
      for (const host of carrier.hosts) this.byHost.set(host, link);
    }
  }

  open(approach: Approach, post: Post, folder: string, hear: (report: Report) => void): Channel {
    const link = this.byHost.get(post.host ?? '');
    assert(link, 'every post was given to the constructor');
    return link.open(approach, post, folder, hear);
  }

  get children(): ChildProcess[] {
    return this.links.flatMap(({ children }) => children);
  }

  /** The srun that lasts as long as the nodes. */
  get step(): ProcessId | undefined {
    return this.links[0]?.step;
  }

  unheardHosts(): string[] {
    return this.links.flatMap((link) => [...link.unheard]);
  }

  /** Ends the channels of hosts that stay silent for `limitMs`. */
  async probe(limitMs: number): Promise<void> {
    await Promise.all(this.links.map((link) => link.probe(limitMs)));
  }

  /** @returns the dead mounts of `source` that the hosts had. */
  async clearMounts(source: string, limitMs: number): Promise<string[]> {
    return (await Promise.all(this.links.map((link) => link.clearMounts(source, limitMs)))).flat();
  }

  async close(): Promise<void> {
    await Promise.all(this.links.map((link) => link.close()));
  }
}
