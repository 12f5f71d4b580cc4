// This folder carries out `--stage-in` and `--stage-out`. The launcher walks the tree (this file starts that), and
// hands each regular file to a helper process on the host of the file's home, so that all nodes copy at once. Every
// copy is compared with its source and synced before it gets its name, so a transfer can be run again to resume it.
import { Client } from '../client/client';
import { CommandError, explained } from '../client/explain';
import type { Config } from '../../config/config';
import { thisHostTest } from '../../config/hosts';
import { FederationEndpoint } from '../copy/federation-endpoint';
import { withLocal } from '../copy/local-endpoint';
import { CopyProgress } from '../copy/progress';
import { conflictingCopiesOf } from '../copy/conflicting-copies';
import type { CopyEvents } from '../copy/tree-copier';
import { ignoring, SetupError } from '../../base/errors';
import { counted, formatSize } from '../../base/figures';
import type { Log } from '../../base/log';
import { type Path, ROOT } from '../../base/path';
import { conflictPath } from '../../base/files/conflict-name';
import { using } from '../../base/tasks';
import type { ListOptions, Page } from '../../federal/file-system';
import { connectService } from '../../node/start';
import { HelperPool } from './helper-pool';
import { type TransferPaths, pathsOfStageIn, pathsOfStageOut } from './transfer-paths';
import { type StagingChannel, stagingConfig } from './protocol';
import type { Transfer } from './transfer';
import { TreeStager } from './tree-stager';

/** A full disk fails every file, and the log need not say so of each. */
const MAX_FAILURES_SHOWN = 20;
const REMEDIES = {
  EISDIR: 'choose another name, or remove that directory',
  EAGAIN: 'check that nothing still writes to it, and that the disk is sound',
};

interface StageOptions {
  readonly config: Config;
  /** The launcher copies the part of a node that has none. */
  readonly channels: readonly StagingChannel[];
  readonly log: Log;
  readonly signal: AbortSignal;
}

/**
 * Carries out each transfer as far as it can be, and logs what fails.
 * @throws SetupError if anything did; the reason of `signal`, once the unfinished files are removed.
 */
export async function stage(transfers: readonly Transfer[], options: StageOptions): Promise<void> {
  if (transfers.length === 0) return;
  const { config, log } = options;
  const isThisHost = thisHostTest();
  const service = await connectService(stagingConfig(config), {
    node: (config.nodes.find(({ address }) => isThisHost(address.host)) ?? config.nodes[0])?.name ?? '',
    log: (level, message) => log(level === 'error' ? level : 'debug', message),
  });
  const incomplete: Transfer[] = [];
  await using(service, async () => {
    for (const transfer of transfers)
      if (!(await new Staging(transfer, new StagingClient(config, service), options).run())) incomplete.push(transfer);
  });
  const [first] = incomplete;
  if (!first) return;
  const paths = incomplete.map(({ direction, local, path }) => (direction === 'in' ? local : path)).join(', ');
  const remedy =
    first.direction === 'in'
      ? 'cure the cause above, and run again to resume'
      : "the files stay in the nodes' directories, so cure the cause above and stage out again to resume";
  throw new SetupError(`The stage-${first.direction} of ${paths} is incomplete; ${remedy}.`);
}

/** Lists what there is while a node is lost, and finds out whether that is all: the others may have copies of its files. */
class StagingClient extends Client {
  mayLackFiles = false;

  protected override async page(path: Path, after: number, options?: ListOptions): Promise<Page> {
    const whole = await super.page(path, after, { ...options, partial: false }).catch(ignoring('EIO'));
    if (whole) return whole;
    const partial = await super.page(path, after, { ...options, partial: true });
    if (partial.missing.length > 0) this.mayLackFiles = true;
    return partial;
  }
}

/** One transfer under way. */
class Staging {
  private readonly progress: CopyProgress;
  private readonly route: string;
  private failureCount = 0;
  private equalCount = 0;
  private byNodesCount = 0;

  constructor(
    private readonly transfer: Transfer,
    private readonly client: StagingClient,
    private readonly options: StageOptions,
  ) {
    const { direction, local, path } = transfer;
    this.route = direction === 'in' ? `in ${local} to ${path}` : `out ${path} to ${local}`;
    this.progress = new CopyProgress((line) => options.log('info', `Staging ${this.route}: ${line}`));
  }

  /** @returns whether all of it was copied. */
  async run(): Promise<boolean> {
    const { log } = this.options;
    const startMs = performance.now();
    this.options.signal.throwIfAborted();
    await this.attempt(`stage ${this.route}`, () => this.copyAll());
    this.options.signal.throwIfAborted();

    const unshownCount = this.failureCount - MAX_FAILURES_SHOWN;
    if (unshownCount > 0) log('error', `${counted(unshownCount, 'more file')} failed.`);
    const { client } = this;
    client.noteLost(client.service.lostNodes());
    // What was staged in to a node has gone with it.
    const mayLackFiles = this.transfer.direction === 'in' ? client.lost.size > 0 : client.mayLackFiles;
    if (mayLackFiles) {
      for (const node of client.lost) log('error', `Node "${node}" is lost, so files may be missing; start it again.`);
    }
    if (this.failureCount > 0 || mayLackFiles) return false;

    const { fileCount, finishedBytes } = this.progress;
    const figures = `${counted(fileCount, 'file')}, ${formatSize(finishedBytes)} in ${((performance.now() - startMs) / 1000).toFixed(1)} s`;
    const shares = `${this.equalCount} there already, ${this.byNodesCount} done by the nodes`;
    log('info', `Staged ${this.route}: ${figures} (${shares}).`);
    return true;
  }

  private async copyAll(): Promise<void> {
    const { client, transfer } = this;
    if (transfer.direction === 'in') {
      await this.copy(await pathsOfStageIn(client, transfer));
      if (client.config.policies.some(({ immutable }) => immutable)) await client.service.announceStaged();
      return;
    }
    // A partition may have made the very path.
    await client.service.handOverBranches(ROOT);
    await client.service.lookAfresh();
    const paths = await pathsOfStageOut(client, transfer);
    await this.reportBranches(paths.federal);
    const conflicting = paths.isTree ? [] : await conflictingCopiesOf(client, paths.federal);
    await this.copy(paths);
    for (const other of conflicting)
      await this.copy({ ...paths, federal: other.path, local: conflictPath(paths.local, other.node, other.attempt) });
  }

  private async reportBranches(top: Path): Promise<void> {
    for (const [node, count] of await this.client.service.handOverBranches(top)) {
      const has = count === null ? 'may have changes' : `has ${counted(count, 'change')}`;
      const remedy = 'start the federation with it again, and see its log';
      this.options.log('error', `Node "${node}" ${has} from a partition that it has not handed over; ${remedy}.`);
      this.failureCount++;
    }
  }

  private copy(paths: TransferPaths): Promise<void> {
    const { client, progress } = this;
    const { direction } = this.transfer;
    const { channels, log, signal } = this.options;
    return withLocal(paths.local, paths.isTree, async (local) => {
      const federal = { endpoint: new FederationEndpoint(client), path: paths.federal };
      const [source, target] = direction === 'in' ? [local, federal] : [federal, local];
      const events: CopyEvents = {
        signal,
        progress,
        attempt: (action, work) => this.attempt(action, work),
        warn: (message) => log('warn', message),
      };
      const pool = new HelperPool({ client, direction, local: local.endpoint, channels, signal, log, progress });
      const stager = new TreeStager(source.endpoint, target.endpoint, events, pool, Math.max(channels.length, 1));
      const copyTop = async () => {
        if (!paths.isTree) await stager.copyAlone(source.path, target.path);
        else await (paths.isMerge ? stager.merge(source.path, target.path) : stager.copy(source.path, target.path));
        return this.failureCount === 0;
      };
      await progress.during(source, () => using(pool, copyTop));
      this.equalCount += stager.equalCount;
      this.byNodesCount += pool.byNodesCount;
    });
  }

  private async attempt(action: string, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.options.signal.throwIfAborted();
      const failure = explained(action, error, REMEDIES);
      if (!(failure instanceof CommandError)) throw failure;
      this.progress.clearLine();
      this.options.log(++this.failureCount <= MAX_FAILURES_SHOWN ? 'error' : 'debug', failure.message);
    }
  }
}
