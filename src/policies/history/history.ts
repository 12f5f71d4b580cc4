import { historyPolicies } from '../../config/policies';
import { FsError, ignoring } from '../../base/errors';
import { isInHistory } from '../../base/files/history-paths';
import { allFinished, PathLocks } from '../../base/locks';
import { type Path, ROOT } from '../../base/path';
import type { Caller } from '../../base/files/permissions';
import type { Federal } from '../../federal/federal';
import type { FileSystem, OpenFile } from '../../federal/file-system';
import type { Conflict } from '../../federal/reports';
import type { Context } from '../../cluster/context';
import type { NodeId } from '../../net/rpc/rpc';
import { Archive } from './storage/archive';
import { Cleaner } from './storage/cleaner';
import { branchConflicts } from './conflicts';
import { folderOf, type HistoryRecord, type Move } from './storage/format';
import type { HistoryParts } from './parts';
import { PastTreeBuilder, type PastTree } from './past';
import { Recorder } from './recorder';
import { renameWithHistory } from './renames';
import { type Resolution, Restorer } from './restorer';
import { Rights } from './rights';
import { HistorySweeper } from './sweeper';
import { VersionedTree } from './versioned-tree';
import { Versions } from './versions';
import { VisibleTree } from './visible-tree';

/**
 * The part of a process that keeps versions. Front ends get their `FileSystem` from it.
 * A `caller` is an ordinary user whose nodes run as root, and whose permissions must be checked here.
 */
export class History {
  /** Its changes to the tree make no versions, and reach every front end's caches. */
  readonly archive: Archive;
  private readonly parts: HistoryParts;
  private readonly hasPolicies: boolean;
  private readonly sweeper: HistorySweeper | undefined;

  constructor(
    context: Context,
    private readonly federal: Federal,
    local: NodeId,
  ) {
    const { config, membership, rpc } = context;
    const treeAt = (home = local) => federal.unseenFileSystem(home);
    const archive = (this.archive = new Archive(
      federal.fileSystem(local),
      context,
      membership.view.nameOf(local),
      treeAt,
    ));
    const writers: HistoryParts['writers'] = new Map();
    const isBeingWritten = ({ attributes }: OpenFile) =>
      [...(writers.get(attributes.ino) ?? [])].some(({ changedMs }) => changedMs !== undefined);
    const cleaner = new Cleaner(context, archive);
    const recorder = new Recorder(context, archive, cleaner, isBeingWritten);
    this.parts = { context, archive, recorder, cleaner, pathLocks: new PathLocks(), writers };
    this.hasPolicies = historyPolicies(config).length > 0;
    if (this.hasPolicies && local === rpc.self) this.sweeper = new HistorySweeper(this.parts);
  }

  fileSystem(local: NodeId): FileSystem {
    const tree = this.federal.fileSystem(local);
    return this.hasPolicies ? new VersionedTree(tree, this.parts) : new VisibleTree(tree);
  }

  /** Gives the live file a version, unless it has one. @returns the head that it is. */
  async keep(path: Path): Promise<HistoryRecord | undefined> {
    const { recorder, pathLocks } = this.parts;
    return (await pathLocks.holding(path, () => recorder.keep(path)))?.tip;
  }

  /** Moves a file's history as a rename does. @param rename Sees to the live file. If it fails, the history stays. */
  passOn(move: Move, rename: () => Promise<void> = () => Promise.resolve()): Promise<void> {
    return renameWithHistory(this.parts, move, rename);
  }

  versions(caller?: Caller): Versions {
    return new Versions(this.parts, new Rights(this.archive.tree, caller));
  }

  /** Makes a version of `path` the file at `to`, as a new version. */
  restore(path: Path, version: string, to: Path, caller?: Caller): Promise<void> {
    return this.restorer(caller).restore(path, version, to);
  }

  /** Ends a conflict: one file is left, and under a policy its version has all the others as parents. */
  resolve(path: Path, resolution: Resolution, caller?: Caller): Promise<void> {
    return this.restorer(caller).resolve(path, resolution);
  }

  async treeAt(top: Path, timeMs: number, caller?: Caller): Promise<PastTree> {
    await this.versions(caller).demandUsable(top);
    return new PastTreeBuilder(this.parts, top, timeMs).read();
  }

  async conflicts(): Promise<Conflict[]> {
    const found = await this.federal.reporter.conflicts();
    if (!this.hasPolicies || !(await this.parts.recorder.isUsable())) return found;
    // The search by names finds a branch's file too, but not its version.
    const byPath = new Map(found.map((conflict) => [conflict.path, conflict]));
    for (const { path, versions } of await branchConflicts(this.archive)) {
      const others = byPath.get(path)?.versions.filter((other) => versions.every((it) => it.path !== other.path));
      byPath.set(path, { path, versions: [...versions, ...(others ?? [])] });
    }
    return [...byPath.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  migrate(top: Path, node: NodeId): Promise<void> {
    return this.withVersions(top, (path) => this.federal.dataMover.migrate(path, node));
  }

  replicate(top: Path, count: number): Promise<void> {
    return this.withVersions(top, (path) => this.federal.dataMover.replicate(path, count));
  }

  /** Call once the front ends have stopped. Files that are still open get their versions. */
  async close(): Promise<void> {
    await this.sweeper?.close();
    const open = [...this.parts.writers.values()].flatMap((files) => [...files]);
    await allFinished(open.map((file) => file.close()));
  }

  private restorer(caller: Caller | undefined): Restorer {
    const homesOf = async (path: Path) => (await this.federal.reporter.where(path)).homes;
    return new Restorer(this.parts, new Rights(this.archive.tree, caller), this.versions(caller), homesOf);
  }

  /** The versions go too, even if some of the files could not. */
  private async withVersions(top: Path, reshape: (path: Path) => Promise<void>): Promise<void> {
    if (isInHistory(top)) throw new FsError('ENOENT');
    try {
      await reshape(top);
    } finally {
      const isApart = this.hasPolicies && top !== ROOT && (await this.parts.recorder.isUsable());
      if (isApart) await reshape(folderOf(top)).catch(ignoring('ENOENT', 'ENOTDIR'));
    }
  }
}
