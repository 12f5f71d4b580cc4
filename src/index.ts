// This folder is FedFS, in the layers that ARCHITECTURE.md draws. This file is all that the package exports:
// `startNode`, `connect`, and the `Federation` that they give. The `fedfs` command starts in cli/main.ts.
import type { PathLike } from 'node:fs';
import { integerArgument, objectArgument, pathArgument } from './frontends/library/arguments';
import { failedIn, wrongType, wrongValue } from './frontends/library/errors';
import { fsOver } from './frontends/library/fs';
import type { FederationFs } from './frontends/library/types';
import { ALL_REPLICAS } from './config/config';
import { loadConfig, localNodeOf } from './config/load';
import { ConfigError, FsError } from './base/errors';
import type { Conflict, Stats, Status, Whereabouts } from './federal/reports';
import type { Version } from './policies/history/reports';
import type { EndpointRole } from './node/endpoint';
import { openThreadEndpoint } from './node/thread/thread';

export type { FederationFs, FileHandle } from './frontends/library/types';
export type { Conflict, NodeStats, NodeStatus, Stats, Status, Whereabouts } from './federal/reports';
export type { Version } from './policies/history/reports';

export interface ConnectOptions {
  /** The path of a YAML or JSON file, or an object of the same shape. By default, `FEDFS_CONFIG`. */
  config?: string | object | undefined;
  /** The node that counts as local for placement. By default `FEDFS_NODE`, or else the first on this host. */
  node?: string | undefined;
  /** Share the program's event loop, for the lowest latency. While the program blocks it, peers wait. */
  inline?: boolean | undefined;
}

export interface StartNodeOptions extends Omit<ConnectOptions, 'node'> {
  /** Which of the configuration's nodes this process is. */
  name: string;
}

/** This process's part in a federation. It keeps the process alive until it is closed. */
export interface Federation {
  readonly fs: FederationFs;
  /** Which nodes hold a path, and where. Of a symbolic link it tells where the link itself is. */
  where(path: PathLike): Promise<Whereabouts>;
  /**
   * Moves a file, open or not, or a whole tree, to a node. It moves all that it can, and then rejects naming what it
   * could not: with `EMLINK` a file with several links, with `EBUSY` one that is open with passthrough or in another program.
   */
  migrate(path: PathLike, node: string): Promise<void>;
  /** Sets how many copies a file, or each file of a tree, has. The count holds until every node has been restarted. */
  replicate(path: PathLike, count: number | 'all'): Promise<void>;
  /** The paths that differ between nodes. It searches the whole tree. */
  conflicts(): Promise<Conflict[]>;
  /** A file's versions, oldest first. The file may be gone. It rejects with `EBADMSG` if a version's name is damaged. */
  history(path: PathLike): Promise<Version[]>;
  /** All of one version, which must be under 2 GiB. */
  readVersion(path: PathLike, version: string): Promise<Buffer>;
  /** Makes a version the live file, at `path` or at `to`, in one step. That is a new version. */
  restore(path: PathLike, version: string, options?: { to?: PathLike | undefined }): Promise<void>;
  /** Ends a conflict. `keep` names a version or a node. `with` is the new contents as bytes, or the path of a local file. */
  resolve(path: PathLike, choice: { keep: string } | { with: Uint8Array | string | URL }): Promise<void>;
  status(): Promise<Status>;
  stats(): Promise<Stats>;
  /**
   * Flushes and closes the files that are still open, and leaves. It rejects if data could not be flushed, and has left
   * even then. Later calls fail with `ENOTCONN`.
   */
  close(): Promise<void>;
}

function configFrom(source: ConnectOptions['config'] = process.env.FEDFS_CONFIG) {
  if (source) return loadConfig(source);
  throw new ConfigError('No configuration was given; pass the "config" option, or set FEDFS_CONFIG.');
}

function versionArgument(value: unknown): string {
  if (typeof value !== 'string') throw wrongType('version', "a version's id", value);
  return value;
}

async function federate(role: EndpointRole, inline: boolean | undefined): Promise<Federation> {
  // The node's code is loaded only on the thread that runs it.
  const open = inline ? (await import('./node/endpoint.js')).openEndpoint : openThreadEndpoint;
  const endpoint = await open(role);
  const { backend } = endpoint;
  let closing: Promise<void> | undefined;
  return {
    fs: fsOver(backend),
    async where(given) {
      const path = pathArgument(given);
      return backend.call('where', path).catch(failedIn('where', path));
    },
    async migrate(given, node) {
      const path = pathArgument(given);
      if (typeof node !== 'string') throw wrongType('node', "a node's name", node);
      return backend.call('migrate', path, node).catch(failedIn('migrate', path));
    },
    async replicate(given, count) {
      const path = pathArgument(given);
      const copies = count === 'all' ? ALL_REPLICAS : integerArgument(count, 'count', 1, ALL_REPLICAS);
      return backend.call('replicate', path, copies).catch(failedIn('replicate', path));
    },
    conflicts: () => backend.call('conflicts').catch(failedIn('conflicts')),
    async history(given) {
      const path = pathArgument(given);
      const { versions, strangers } = await backend.call('history', path).catch(failedIn('history', path));
      return strangers[0] ? failedIn('history', path)(new FsError('EBADMSG', `${strangers[0]} is damaged`)) : versions;
    },
    async readVersion(given, version) {
      const path = pathArgument(given);
      const reading = backend.call('readVersion', path, versionArgument(version));
      return backend.keep(await reading.catch(failedIn('readVersion', path)));
    },
    async restore(given, version, options = {}) {
      const [path, to] = [pathArgument(given), pathArgument(objectArgument(options).to ?? given, 'options.to')];
      return backend.call('restore', path, versionArgument(version), to).catch(failedIn('restore', path));
    },
    async resolve(given, choice) {
      const path = pathArgument(given);
      const { keep, with: source } = objectArgument(choice, 'choice');
      if ((keep === undefined) === (source === undefined))
        throw wrongValue('choice', 'must have either "keep" or "with"', choice);
      const resolving =
        source === undefined
          ? backend.call('resolveKeeping', path, versionArgument(keep))
          : source instanceof Uint8Array
            ? backend.call('resolveWithBytes', path, source)
            : backend.call('resolveWithFile', path, pathArgument(source, 'choice.with'));
      return resolving.catch(failedIn('resolve', path));
    },
    status: () => backend.call('status').catch(failedIn('status')),
    stats: () => backend.call('stats').catch(failedIn('stats')),
    close: () => (closing ??= endpoint.close().catch(failedIn('close'))),
  };
}

/** Makes this process one of the configuration's nodes. Resolves once the federation serves. */
export async function startNode(options: StartNodeOptions): Promise<Federation> {
  if (typeof options?.name !== 'string') throw wrongType('options.name', "a node's name", options?.name);
  return federate({ kind: 'node', config: configFrom(options.config), node: options.name }, options.inline);
}

/** Joins a running federation as a client, which contributes no directory. */
export async function connect(options: ConnectOptions = {}): Promise<Federation> {
  objectArgument(options);
  const config = configFrom(options.config);
  return federate({ kind: 'client', config, node: localNodeOf(config, options.node) }, options.inline);
}
