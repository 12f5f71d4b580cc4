import type { ChildProcess } from 'node:child_process';
import type { NodeOrder, NodeReport, NodeSpec } from './protocol';

export const LAUNCHER_KINDS = ['local', 'ssh', 'slurm'] as const;

/** How the hosts are reached. */
export type LaunchRoute = { readonly kind: 'local' | 'ssh' } | { readonly kind: 'slurm'; readonly jobId: string };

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
