import type { ChildProcess } from 'node:child_process';
import type { NodeConfig } from '../../config/config';
import type { NetworkChoice } from './remote/network';
import type { NodeOrder, NodeReport } from './protocol';

export const LAUNCHER_KINDS = ['local', 'ssh', 'slurm'] as const;

/** How the hosts are reached. */
export type LaunchRoute = { readonly kind: 'local' | 'ssh' } | { readonly kind: 'slurm'; readonly jobId: string };

/** A node, and where it runs. */
export interface NodeSpec {
  readonly node: NodeConfig;
  /** As ssh or Slurm knows it. Absent for a node that this process starts itself. */
  readonly host?: string | undefined;
  /** If present, the node finds its own address by it. */
  readonly network?: NetworkChoice | undefined;
  /** The launcher's own vote, which breaks ties. It has a process of its own so that it can outlive `up`, and no store. */
  readonly isWitness?: boolean | undefined;
}

/** Gives one node its orders. */
export type NodeChannel = (order: NodeOrder) => void;

/** `up` and `run` start nodes, and `down` attaches to those that `up` left. */
export type LaunchMode = 'start' | 'attach';

/** All that differs between ways to launch. */
export interface Launcher {
  /** The processes that it has started on this host. */
  readonly children: readonly ChildProcess[];
  /** `hear` is called only after this has returned, and last with `ended`. */
  open(launchMode: LaunchMode, spec: NodeSpec, folder: string, hear: (report: NodeReport) => void): NodeChannel;
  /** Call it once every channel has ended or been released. */
  close(): Promise<void>;
}
