import { orElse } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import { isDirectory, typeOf } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { NODE_NAME } from '../../config/nodes';
import { retentionAt } from '../../config/policies';
import type { PlacedRecord } from './ancestry';
import { type ConflictingFile, conflictingFilesOf } from './conflicts';
import { contentsOfFile, type VersionContents } from './contents';
import type { LiveFile, Recorder } from './recorder';
import type { Archive } from './storage/archive';
import type { Cleaner } from './storage/cleaner';
import { folderOf, recordPath, type VersionId } from './storage/format';
import type { Versions } from './versions';

/** What ends a conflict: a version or the name of a node that is in it, or new contents. */
type Resolution = { readonly keep: string } | { readonly with: VersionContents };
type UseChosen = (chosen: LiveFile) => Promise<void>;

/** Gives live files other contents in one step, on behalf of one caller: `restore` and `resolve`. */
export class Restorer {
  /** @param homesOf The names of the nodes that hold a live file. */
  constructor(
    private readonly context: Pick<Context, 'config'>,
    private readonly archive: Archive,
    private readonly recorder: Recorder,
    private readonly cleaner: Cleaner,
    private readonly versions: Versions,
    private readonly homesOf: (path: Path) => Promise<string[]>,
  ) {}

  /** The directory of `to` must exist. */
  async restore(path: Path, id: string, to: Path): Promise<void> {
    const { recorder } = this;
    const version = await this.versions.require(path, id);
    await this.demandReplace(to);
    const isRecorded = retentionAt(this.context.config, to) !== undefined && (await recorder.isUsable());
    await this.withVersion(version, (chosen) =>
      recorder.pathLocks.holding(to, async () => {
        if (isRecorded) await recorder.keep(to);
        await this.replace(to, chosen, isRecorded ? [] : undefined);
      }),
    );
  }

  async resolve(path: Path, resolution: Resolution): Promise<void> {
    const { archive, recorder } = this;
    await this.versions.rights.demandLook(path);
    // Under a policy the user counts on the other sides being kept.
    const isRecorded = retentionAt(this.context.config, path) !== undefined;
    if (isRecorded) await this.versions.demandUsable(path);
    await recorder.pathLocks.holding(path, async () => {
      const branches = isRecorded ? [...(await archive.ledgerOf(path)).unresolved] : [];
      const conflictingFiles = await conflictingFilesOf(archive, path, branches);
      if (conflictingFiles.length + branches.length === 0) throw new FsError('EINVAL', 'it is not in conflict');
      for (const each of [path, ...conflictingFiles.map(({ alias }) => alias)]) await this.demandReplace(each);

      await this.withChoice(path, conflictingFiles, resolution, async (chosen) => {
        if (!isRecorded) return this.replace(path, chosen, undefined);
        const others = new Set(branches.filter((id) => !conflictingFiles.some(({ branch }) => branch === id)));
        await recorder.keep(path);
        for (const conflicting of conflictingFiles) others.add(await this.keepConflicting(path, conflicting));
        await this.replace(path, chosen, [...others]);
      });
      for (const { alias } of conflictingFiles) await archive.remove(alias);
      for (const id of branches) await archive.markResolved(path, id);
    });
  }

  private async demandReplace(path: Path): Promise<void> {
    if (isInHistory(path)) throw new FsError('EINVAL', 'that folder is reserved');
    if (isDirectory(await orElse(this.archive.tree.stat(path), ignoring('ENOENT', 'EIO')))) throw new FsError('EISDIR');
    await this.versions.rights.demandReplace(path);
  }

  private async withVersion(version: PlacedRecord, use: UseChosen): Promise<void> {
    const file = await this.versions.openPlaced(version);
    const kind = version.record.kind === 'symlink' ? 'symlink' : 'file';
    const path = recordPath(version.path, version.record);
    await use({ kind, path, ...contentsOfFile(file) }).finally(() => file.close());
  }

  private async withChoice(path: Path, conflictingFiles: ConflictingFile[], resolution: Resolution, use: UseChosen) {
    if ('with' in resolution) return use({ kind: 'file', ...resolution.with });
    const { keep } = resolution;
    const conflicting = conflictingFiles.find(({ node }) => node === keep);
    const homes = conflicting ? [] : ((await this.homesOf(path).catch(ignoring('ENOENT'))) ?? []);
    const source = conflicting?.alias ?? (homes.includes(keep) ? path : undefined);
    if (!source) {
      const version = await this.versions.find(path, keep);
      if (version) return this.withVersion(version, use);
      const quoted = JSON.stringify(keep.slice(0, 64));
      throw new FsError('ENOENT', `${quoted} is neither a version of it nor a node in the conflict`);
    }
    await this.versions.rights.demandRead(source, await this.archive.tree.stat(source));
    const isDone = await this.recorder.withLive(source, (live) => use(live).then(() => true));
    if (!isDone) throw new FsError('EINVAL', `node ${keep} has no readable file or link there`);
  }

  /** @returns the version of `path` that has the rival's contents, which the user may have edited. */
  private async keepConflicting(path: Path, { alias, branch, node }: ConflictingFile): Promise<VersionId> {
    const { archive, recorder } = this;
    const id = await recorder.withLive(alias, async (live) => {
      const ledger = await archive.ledgerOf(path);
      const record = ledger.get(branch);
      if (record && (await recorder.match(path, ledger, [record], live))) return record.id;
      const origin = archive.originAfter(record ? [record.id] : []);
      const made = { ...origin, node: NODE_NAME.test(node) ? node : origin.node };
      return (await archive.add(path, made, live.kind, live, { isDurable: true, xattrsFrom: live.path })).id;
    });
    if (id === undefined) throw new FsError('EINVAL', `the version of node ${node} is no readable file or link`);
    return id;
  }

  /**
   * A file that is there keeps its mode, owner and extended attributes.
   * @param otherParents Of the new version, beside the path's heads; `undefined` if none is to be made.
   */
  private async replace(path: Path, chosen: LiveFile, otherParents: readonly VersionId[] | undefined): Promise<void> {
    const { archive, recorder, cleaner } = this;
    const old = await orElse(archive.tree.stat(path), ignoring('ENOENT', 'EIO'));
    const isFile = old !== undefined && typeOf(old.mode) === 'file';
    const { mode, uid, gid } = isFile ? old : { ...chosen.attributes, ...this.versions.rights.caller };
    const attributes = { size: chosen.attributes.size, mode, uid, gid, mtimeNs: 0n };
    const stagingFolder = otherParents ? folderOf(path) : parentOf(path);
    await archive.put(path, chosen.kind, { ...chosen, attributes }, stagingFolder, isFile ? path : chosen.path);
    if (!otherParents) return;
    await recorder.withLive(path, async (live) => {
      const own = (await archive.ledgerOf(path)).nextParents.filter((id) => !otherParents.includes(id));
      await archive.add(path, archive.originAfter([...own, ...otherParents]), live.kind, live, { isDurable: true });
    });
    await cleaner.clean(path);
  }
}
