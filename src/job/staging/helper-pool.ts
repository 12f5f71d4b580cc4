import { orElse } from '../../base/awaitable';
import type { Client } from '../client/client';
import { SizeBalancer } from '../copy/size-balancer';
import { FederationEndpoint } from '../copy/federation-endpoint';
import type { LocalEndpoint } from '../copy/local-endpoint';
import { NEW_PART, newLockedPartFor, newPartFor } from '../copy/part-files';
import type { EndpointStat, CopyEndpoint } from '../copy/endpoint';
import { hasCode, ignoring, messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import type { Path } from '../../base/path';
import { FileStager } from './file-stager';
import { Installer, type OnKept } from './installer';
import { type FileRoute, fingerprintOf, type StagedFile, type StagingChannel, writtenOf } from './protocol';
import { RemoteHelper } from './remote-helper';
import type { Transfer } from './transfer';
import type { CopyProgress } from '../copy/progress';

/** A loaded host may take this long just to start a helper, however short `failureTimeout` is. */
const MIN_SILENCE_LIMIT_MS = 20_000;
/** A file may change while it is read, and a transfer that cannot see the lock on its part may remove that as stale. */
const MAX_ATTEMPTS = 4;

interface HelperPoolOptions {
  readonly client: Client;
  readonly direction: Transfer['direction'];
  readonly local: LocalEndpoint;
  readonly channels: readonly StagingChannel[];
  readonly signal: AbortSignal;
  readonly log: Log;
  readonly progress: CopyProgress;
}

/** Has each file copied by a helper on the node that is or will be its home. If that fails, this process copies it. */
export class HelperPool {
  /** How many files the nodes have done themselves. */
  byNodesCount = 0;
  readonly installer: Installer;
  private readonly balancer: SizeBalancer;
  private readonly federal: FederationEndpoint;
  private readonly ownStager: FileStager;
  private readonly helpers = new Map<string, { helper: RemoteHelper; probed: Promise<void> | undefined }>();
  private readonly fallbacksLogged = new Set<string>();
  /** The node chosen for each file that this process is staging in itself. */
  private readonly homes = new Map<Path, string>();
  private readonly target: CopyEndpoint;

  constructor(private readonly options: HelperPoolOptions) {
    const { client, direction, local, signal, progress } = options;
    this.balancer = new SizeBalancer(client.nodesUp());
    this.federal = new FederationEndpoint(client, (path) => this.homes.get(path));
    const source = direction === 'in' ? local : this.federal;
    this.target = direction === 'in' ? this.federal : local;
    this.installer = new Installer(source, this.target, signal, this.onKept);
    this.ownStager = new FileStager(source, this.target, this.installer, signal, progress.copied);
    signal.addEventListener('abort', this.endHelpers);
  }

  async stage(route: FileRoute, found: EndpointStat): Promise<StagedFile> {
    const node = this.balancer.assign(found.size, await this.homesOf(route));
    return (await this.delegate(node, route, found)) ?? this.stageHere(node, route);
  }

  async close(): Promise<void> {
    this.options.signal.removeEventListener('abort', this.endHelpers);
    await Promise.all([...this.helpers.values()].map(({ helper }) => helper.end()));
  }

  private readonly endHelpers = (): void => {
    for (const { helper } of this.helpers.values()) void helper.end();
  };

  private readonly onKept: OnKept = (path, keptAs) => {
    const { direction, progress, log } = this.options;
    progress.clearLine();
    const [name, kept] = [path, keptAs].map((each) => this.target.show(each));
    log('warn', `${name} was newer than the file that is staged ${direction} over it, and is kept as ${kept}.`);
  };

  /** A file that has been staged in before stays where it is, and is compared there. */
  private async homesOf({ from, to, isNew }: FileRoute): Promise<string[] | undefined> {
    const { client, direction } = this.options;
    if (direction === 'in' && isNew) return undefined;
    return (await client.service.where(direction === 'in' ? to : from).catch(ignoring('ENOENT', 'EIO')))?.homes;
  }

  private async delegate(node: string, route: FileRoute, found: EndpointStat): Promise<StagedFile | undefined> {
    const { to } = route;
    const { direction, local, signal } = this.options;
    signal.throwIfAborted();
    const helper = await this.helperOn(node, to);
    if (!helper) return undefined;
    const part = newLockedPartFor(to);
    const checks = direction === 'in' ? { fingerprint: fingerprintOf(found) } : {};
    const answer = await helper.ask({ kind: 'copy', ...route, part, ...checks });
    if (!answer.isDone) {
      this.logFallback(node, answer.reason);
      await orElse(this.target.names.unlink(part), () => undefined);
      return undefined;
    }
    // Even on a shared file system, a directory of the target may be a mount of each host's own disk.
    if (direction === 'out' && (await local.stat(to).then(writtenOf, () => undefined)) !== answer.written) {
      this.logFallback(node, `what it wrote to ${local.show(to)} does not show here`);
      return undefined;
    }
    this.byNodesCount++;
    return answer;
  }

  /** Starts it on first use. */
  private async helperOn(node: string, firstTarget: Path): Promise<RemoteHelper | undefined> {
    const { client, direction, local, channels, progress } = this.options;
    let known = this.helpers.get(node);
    if (!known) {
      const channel = channels.find((candidate) => candidate.node === node);
      if (!channel) return undefined;
      const setup = { direction, root: local.root, diskId: local.names.diskId };
      const isLost = () => client.service.lostNodes().includes(node);
      const silenceLimitMs = Math.max(4 * client.config.failureTimeoutMs, MIN_SILENCE_LIMIT_MS);
      const watch = { silenceLimitMs, isLost, onProgress: progress.copied, onKept: this.onKept };
      const helper = new RemoteHelper(channel, setup, watch);
      const refuse = (error: unknown) => helper.giveUp(`its host does not share the target (${messageOf(error)})`);
      known = { helper, probed: direction === 'out' ? this.probe(helper, firstTarget).catch(refuse) : undefined };
      this.helpers.set(node, known);
    }
    await known.probed;
    return known.helper;
  }

  /** @throws unless what the helper does beside `path` shows here. */
  private async probe(helper: RemoteHelper, path: Path): Promise<void> {
    const { names } = this.options.local;
    const [from, to] = [newPartFor(path), newPartFor(path)];
    await (await names.create(from, NEW_PART, 'write')).close();
    await helper.ask({ kind: 'probe', from, to });
    try {
      await names.unlink(to);
    } catch (error) {
      await names.unlink(from);
      throw error;
    }
  }

  private async stageHere(node: string, route: FileRoute): Promise<StagedFile> {
    const { to } = route;
    this.homes.set(to, node);
    try {
      for (let attempt = 1; ; attempt++) {
        try {
          return await this.ownStager.stage({ ...route, part: newLockedPartFor(to) });
        } catch (error) {
          if (attempt === MAX_ATTEMPTS || !hasCode(error, 'ENOENT', 'EAGAIN')) throw error;
        }
      }
    } finally {
      this.homes.delete(to);
    }
  }

  private logFallback(node: string, reason: string): void {
    if (this.fallbacksLogged.has(node)) return;
    this.fallbacksLogged.add(node);
    this.options.log('debug', `The launcher copies in place of node "${node}": ${reason}.`);
  }
}
