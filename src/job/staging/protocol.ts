// The messages between the launcher and the helper processes that copy files for it.
import { READING_ONCE } from '../client/client';
import type { Config } from '../../config/config';
import { sharedSettingsOf } from '../../config/shared-settings';
import type { Path } from '../../base/path';
import type { XattrLoss } from '../copy/attributes';
import type { EndpointStat } from '../copy/endpoint';
import type { Transfer } from './transfer';

/** Ordered messages of JSON to and from one node's `StagingHelper`. */
export interface StagingChannel {
  readonly node: string;
  send(message: unknown): void;
  /** Replaces the earlier listener. */
  listen(onMessage: (message: unknown) => void): void;
  /** Resolves when the node's process is gone. */
  readonly ended: Promise<unknown>;
}

/** How often a helper tells its progress, which also shows that it lives. */
export const PROGRESS_MS = 200;

export interface TransferSetup {
  readonly direction: Transfer['direction'];
  /** The local directory at which the jobs' local paths start. */
  readonly root: Path;
  /** Of `root`, as the launcher sees it. */
  readonly diskId: string;
}

/** The first message that a helper's process gets. */
export interface HelperStart extends TransferSetup {
  readonly config: Config;
  readonly node: string;
}

export interface FileRoute {
  readonly from: Path;
  readonly to: Path;
  /** Whether `to` is known to be absent. */
  readonly isNew: boolean;
}

export interface FileJob extends FileRoute {
  readonly part: Path;
}

export type HelperJob =
  /** Renames a local file of the launcher's. If the launcher sees that, the two write to the same disk. */
  | { readonly kind: 'probe'; readonly from: Path; readonly to: Path }
  /** A local source must be the very file that the launcher sees, as `fingerprint` tells. */
  | ({ readonly kind: 'copy'; readonly fingerprint?: string } & FileJob);

export interface StagedFile {
  readonly wasEqual: boolean;
  readonly xattrLoss?: XattrLoss | undefined;
}

export type JobResult =
  /** `written` lets the launcher check that it sees a local target too. */
  | ({ readonly isDone: true; readonly written?: string } & StagedFile)
  | { readonly isDone: false; readonly reason: string };

export type HelperRequest =
  | ({ readonly type: 'begin' } & TransferSetup)
  | { readonly type: 'job'; readonly id: number; readonly job: HelperJob }
  | { readonly type: 'end' };

export type HelperReply =
  | { readonly type: 'answer'; readonly id: number; readonly answer: JobResult }
  | { readonly type: 'progress'; readonly bytes: number }
  | { readonly type: 'kept'; readonly path: Path; readonly keptAs: Path }
  | { readonly type: 'gone'; readonly reason: string };

/** A helper lives for one transfer, and what one that was given up still says must not count for the next. */
export type Addressed<Message> = Message & { readonly transferId: string };

/** Tells the files of one disk apart, on every host. A copy, however exact, has another. */
export function fingerprintOf({ ino, size, mtimeNs, ctimeNs }: EndpointStat): string {
  return [ino, size, mtimeNs, ctimeNs].join(':');
}

export function writtenOf({ ino, size }: EndpointStat): string {
  return `${ino}:${size}`;
}

/** The settings of a client that stages: a new file goes to the node that it is assigned to, and no path is immutable. */
export function stagingConfig(config: Config): Config {
  const policies = config.policies.map((policy) => ({ ...policy, placement: undefined, immutable: undefined }));
  return {
    ...config,
    ...READING_ONCE,
    placement: 'local',
    degraded: 'fail',
    policies,
    sharedSettings: sharedSettingsOf(config),
  };
}
