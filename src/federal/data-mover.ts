import { FsError, hasCode } from '../base/errors';
import { typeOf } from '../base/files/attributes';
import { join, type Path, ROOT, toText } from '../base/path';
import { allPages, visitTree } from '../base/walk';
import { allFinished, inParallel } from '../base/tasks';
import type { Context } from '../cluster/context';
import type { Member } from '../cluster/membership';
import { ALL_REPLICAS } from '../config/config';
import { toHomeCopies } from '../net/rpc/messages/home-copies';
import { toManager } from '../net/rpc/messages/manager';
import type { NodeId } from '../net/rpc/rpc';
import type { FileSystem } from './file-system';
import { askManager } from './names/asking';
import type { Resolver } from './names/resolver';
import type { Retrier } from './names/retrier';
import { primaryOf, type Router } from './names/router';

type Visit<Result> = (path: Path) => Promise<Result>;

const FILES_AT_ONCE = 8;
const MAX_NAMED_FAILURES = 10;

/** A warning, if `count` asks for more copies than there are nodes. */
export function excessOf(count: number, members: readonly Member[]): string | undefined {
  const nodes = members.filter(({ isLeaving }) => !isLeaving).length;
  if (count <= nodes || count === ALL_REPLICAS) return undefined;
  return `${count} copies need ${count} nodes, so each file gets ${nodes} until more nodes join.`;
}

/** Moves files and sets their counts of copies, a whole tree at a time. */
export class DataMover {
  constructor(
    private readonly context: Pick<Context, 'log' | 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly resolver: Resolver,
    private readonly retrier: Retrier,
    private readonly fileSystem: FileSystem,
  ) {}

  migrate(top: Path, node: NodeId): Promise<void> {
    const { rpc, membership } = this.context;
    const checkTarget = () => {
      const member = membership.view.memberOf(node);
      if (member?.state === 'up' && !member.isLeaving) return;
      const state = member?.state === 'lost' ? 'lost' : 'leaving';
      throw new FsError('EIO', `node ${membership.view.nameOf(node)} is ${state}`);
    };
    checkTarget();
    const moveFile = (path: Path) =>
      this.router.at(path, 'relocate', async (location) => {
        checkTarget();
        // The file that was listed has gone, and a directory has taken its name.
        if (location.type === 'directory') return;
        await rpc.call(primaryOf(location), toHomeCopies.migrate, { path: location.path, node }, location.progress);
      });
    const addHome = (directory: Path) =>
      this.retrier.runIn(directory, (retry) =>
        askManager(this.context, directory, toManager.addHome, { home: node }, retry?.progress),
      );
    return this.walk(top, moveFile, addHome);
  }

  replicate(top: Path, count: number): Promise<void> {
    const { log, rpc, membership } = this.context;
    const excess = excessOf(count, membership.view.members);
    if (excess) log('warn', excess);
    const setCount = (path: Path) =>
      this.router.at(path, 'relocate', async ({ type, homes, path: stored, progress }) => {
        const asked =
          type === 'directory' ? await this.resolver.directories.homesOf(path, progress) : homes.slice(0, 1);
        await allFinished(asked.map((id) => rpc.call(id, toHomeCopies.setCount, { path: stored, count }, progress)));
      });
    return this.walk(top, setCount, setCount);
  }

  /** For a node that is leaving. @throws EBUSY, naming a file, if any is left on it alone. */
  async drain(node: NodeId): Promise<void> {
    const { rpc, membership } = this.context;
    // Files that are equal on several nodes need no new copy, but must be proven so.
    const unite = (path: Path) => this.router.at(path, 'relocate', () => Promise.resolve());
    await this.walk(ROOT, unite, () => Promise.resolve(), node);
    await this.retrier.runLong(async (retry) => {
      const { view } = membership;
      // No other node can answer in its place, so there is no failover to wait for.
      if (view.memberOf(node)?.state === 'lost') throw new FsError('EIO', `node ${view.nameOf(node)} is lost`);
      await rpc.call(node, toHomeCopies.drain, { epoch: view.epoch }, retry?.progress);
    });
  }

  /** Goes on after a failure, and in the end throws the first with the paths of all. A directory comes after its contents. */
  private async walk(top: Path, onFile: Visit<void>, onDirectory: Visit<unknown>, within?: NodeId): Promise<void> {
    const failures: { path: Path; error: FsError }[] = [];
    const noting = (path: Path) => (error: unknown) => {
      if (!(error instanceof FsError)) throw error;
      if (!hasCode(error, 'ENOENT', 'ENOTDIR')) failures.push({ path, error });
    };
    const visitFiles = async (directory: Path): Promise<Path[] | undefined> => {
      if (within === undefined) await this.fileSystem.list(directory, 0);
      else if (!(await this.homesOf(directory)).includes(within)) return undefined;
      const subdirectories: Path[] = [];
      const list = (after: number) =>
        this.retrier.runIn(directory, (retry) => this.resolver.page(directory, after, false, retry?.progress));
      for await (const { entries } of allPages(list)) {
        await inParallel(entries, FILES_AT_ONCE, async ({ name, binding }) => {
          const path = join(directory, name);
          if (binding.type === 'directory') subdirectories.push(path);
          if (within === undefined ? binding.type !== 'directory' : binding.collides)
            await onFile(path).catch(noting(path));
        });
      }
      return subdirectories;
    };
    if (typeOf((await this.fileSystem.stat(top)).mode) !== 'directory') return onFile(top);
    await visitTree(top, async function* (directory) {
      try {
        const subdirectories = await visitFiles(directory);
        if (!subdirectories) return;
        yield* subdirectories;
        await onDirectory(directory);
      } catch (error) {
        if (directory === top) throw error;
        noting(directory)(error);
      }
    });
    const [first] = failures;
    if (!first) return;
    const named = failures
      .splice(0, MAX_NAMED_FAILURES)
      .map(({ path, error }) => `${toText(path)}: ${error.detail || error.code}`);
    if (failures.length > 0) named.push(`and ${failures.length} more`);
    throw new FsError(first.error.code, named.join('; '));
  }

  private homesOf(directory: Path): Promise<readonly NodeId[]> {
    return this.router.at(directory, 'look', async (location) =>
      location.exclusiveToken ? location.homes : await this.resolver.directories.homesOf(directory, location.progress),
    );
  }
}
