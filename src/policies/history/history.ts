// This folder implements the `history` policy. A layer over `FileSystem` (versioned-tree.ts) keeps a file's contents
// before they are overwritten or removed, and again when a writer closes it. Each version is an ordinary file in a
// hidden folder of the tree (`storage/`). Other files list, restore and expire versions. This one wires them together.
import { ignoring } from '../../base/errors';
import type { Caller } from '../../base/files/permissions';
import { type Path, ROOT } from '../../base/path';
import { allFinished } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import { historyPolicies } from '../../config/policies';
import type { Federal } from '../../federal/federal';
import { type FileSystem, layerOver, type OpenFile } from '../../federal/file-system';
import type { Conflict } from '../../federal/reports';
import type { NodeId } from '../../net/rpc/rpc';
import { branchConflicts } from './conflicts';
import { type PastTree, PastTreeBuilder } from './past';
import { Recorder } from './recorder';
import { Renamer } from './renames';
import { Restorer } from './restorer';
import { VersionPermissions } from './rights';
import { Archive } from './storage/archive';
import { Cleaner } from './storage/cleaner';
import { folderOf, type Move } from './storage/format';
import { HistorySweeper } from './sweeper';
import type { WritersByIno } from './versioned-file';
import { VersionedTree } from './versioned-tree';
import { Versions } from './versions';

/**
 * The part of a process that keeps versions. Without a policy it only reads and restores those that earlier jobs made.
 * A `caller` is an ordinary user whose nodes run as root, and whose permissions must be checked here.
 */
export class History {
  /** Its changes to the tree make no versions, and reach every front end's caches. */
  readonly archive: Archive;
  private readonly cleaner: Cleaner;
  private readonly recorder: Recorder;
  private readonly renamer: Renamer;
  private readonly sweeper: HistorySweeper | undefined;
  private readonly writers: WritersByIno = new Map();

  constructor(
    private readonly context: Context,
    private readonly federal: Federal,
    local: NodeId,
  ) {
    const treeAt = (home = local) => federal.fileSystem(home, 'history-only');
    const node = context.membership.view.nameOf(local);
    const archive = (this.archive = new Archive(federal.fileSystem(local, 'whole'), context, node, treeAt));
    const isBeingWritten = ({ attributes }: OpenFile) =>
      [...(this.writers.get(attributes.ino) ?? [])].some(({ changedMs }) => changedMs !== undefined);
    const cleaner = (this.cleaner = new Cleaner(context, archive));
    const recorder = (this.recorder = new Recorder(context, archive, cleaner, isBeingWritten));
    this.renamer = new Renamer(context, archive, recorder, cleaner);
    if (historyPolicies(context.config).length > 0 && local === context.rpc.self)
      this.sweeper = new HistorySweeper(context, archive, recorder, cleaner);
  }

  /** A front end's `tree`, with versions made of what is changed through it. */
  layerOver(tree: FileSystem): FileSystem {
    const { context, archive, recorder, renamer, writers } = this;
    return layerOver(tree, new VersionedTree(context, tree, recorder, renamer, writers, archive));
  }

  /** Gives the live file a version, unless it has one. */
  async keep(path: Path): Promise<void> {
    await this.recorder.pathLocks.holding(path, () => this.recorder.keep(path));
  }

  /** Moves a file's history as a rename does. @param rename Renames the live file. If it fails, the history stays. */
  passOn(move: Move, rename: () => Promise<void> = () => Promise.resolve()): Promise<void> {
    return this.renamer.rename(move, rename);
  }

  versions(caller?: Caller): Versions {
    const { context, archive, recorder } = this;
    return new Versions(context, archive, recorder, new VersionPermissions(archive, caller));
  }

  /** Restores versions and resolves conflicts. */
  restorer(caller: Caller | undefined): Restorer {
    const { context, archive, recorder, cleaner } = this;
    const homesOf = async (path: Path) => (await this.federal.reporter.where(path)).homes;
    return new Restorer(context, archive, recorder, cleaner, this.versions(caller), homesOf);
  }

  async treeAt(top: Path, timeMs: number, caller?: Caller): Promise<PastTree> {
    await this.versions(caller).demandUsable(top);
    return new PastTreeBuilder(this.context, this.archive, top, timeMs).read();
  }

  /** Adds the unresolved branches to conflicts that were `found` by their names, which do not tell a branch's version. */
  async withBranches(found: Conflict[]): Promise<Conflict[]> {
    if (!(await this.recorder.isUsable())) return found;
    const byPath = new Map(found.map((conflict) => [conflict.path, conflict]));
    for (const { path, versions } of await branchConflicts(this.archive)) {
      const others = byPath.get(path)?.versions.filter((other) => versions.every((it) => it.path !== other.path));
      byPath.set(path, { path, versions: [...versions, ...(others ?? [])] });
    }
    return [...byPath.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  /** Runs `relocate` on a tree, and then on the folder of its versions, even if it has failed for some of the files. */
  async withVersions(top: Path, relocate: (path: Path) => Promise<void>): Promise<void> {
    try {
      await relocate(top);
    } finally {
      // The root includes the history folder.
      if (top !== ROOT && (await this.recorder.isUsable()))
        await relocate(folderOf(top)).catch(ignoring('ENOENT', 'ENOTDIR'));
    }
  }

  /** Call once the front ends have stopped. Files that are still open get their versions. */
  async close(): Promise<void> {
    await this.sweeper?.close();
    const open = [...this.writers.values()].flatMap((files) => [...files]);
    await allFinished(open.map((file) => file.close()));
  }
}
