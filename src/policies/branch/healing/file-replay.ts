import { orElse } from '../../../base/awaitable';
import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { type AttributeChanges, type Metadata, PERMISSION_MASK, typeOf } from '../../../base/files/attributes';
import { conflictPath } from '../../../base/files/conflict-name';
import type { Expected } from '../../../base/files/expected';
import { parentOf, type Path, toText } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { policyAt } from '../../../config/policies';
import type { FileSystem } from '../../../federal/file-system';
import { copyXattrs } from '../../history/contents';
import type { Archive } from '../../history/storage/archive';
import { folderOf, type HistoryRecord } from '../../history/storage/format';
import { DIRECTORY_DIGEST, readWhole } from '../contents';
import type { BaseVersion, ClosedVersion, OverlayItem } from '../side/journal';
import type { Overlay, OverlayChange } from '../side/overlay';
import type { LiveInspector, LiveSnapshot, ReplayTarget } from './live-inspector';
import { MAX_MERGED_BYTES } from './merge';
import { idOf, VersionImporter } from './version-importer';

export interface ReplayOptions {
  readonly isOver: () => boolean;
  readonly signal: AbortSignal;
  /** Files that the side still has open. */
  readonly open: ReadonlySet<Path>;
  /** Those that are open for writing. They are not merged, since their writers would not know. */
  readonly beingWritten: ReadonlySet<Path>;
}

/** The attributes that differ from those of `base`; all of them if there is none. */
export function changesSince(base: BaseVersion | undefined, { mode, uid, gid, mtimeNs }: Metadata): AttributeChanges {
  return {
    mode: mode === base?.mode || typeOf(mode) === 'symlink' ? undefined : mode & PERMISSION_MASK,
    uid: uid === base?.uid ? undefined : uid,
    gid: gid === base?.gid ? undefined : gid,
    mtimeNs: String(mtimeNs) === base?.mtimeNs ? undefined : mtimeNs,
  };
}

/** Decides what becomes of one file or symbolic link that a side has changed, by what it descends from. */
export class FileReplay {
  private readonly archive: Archive;
  private readonly tree: FileSystem;
  private readonly importer: VersionImporter;

  constructor(
    private readonly context: Pick<Context, 'config' | 'log'>,
    private readonly federation: ReplayTarget,
    private readonly overlay: Overlay,
    private readonly live: LiveInspector,
    private readonly options: ReplayOptions,
    private readonly makeDirectory: (path: Path) => Promise<void>,
  ) {
    this.archive = federation.history.archive;
    this.tree = this.archive.tree;
    this.importer = new VersionImporter(federation, overlay);
  }

  /**
   * Replays a rename as a rename where it can, so that the file keeps its identity and history.
   * @param fill Replays the new contents, if the side has changed those too. The old contents must never show under the
   * new name, where another replay would take them for this side's.
   */
  async move({ path, base, item }: OverlayChange, fill: (donor: Path) => Promise<void>): Promise<void> {
    const source = item?.origin && item.type !== 'directory' ? this.overlay.at(item.origin) : undefined;
    if (!source?.base || source.item || base || (await this.live.stat(path))) return;
    const { digest } = source.base;
    // A file that stands where a directory is to be may yet be deleted.
    for (let above = parentOf(path); above !== parentOf(above); above = parentOf(above))
      if ((this.overlay.at(above)?.base?.digest ?? DIRECTORY_DIGEST) !== DIRECTORY_DIGEST) return;
    const isChanged = (await this.overlay.digestOf(item as OverlayItem)) !== digest;
    await this.live.inspect(source.path, true, async (live) => {
      if (live?.digest !== digest || (await this.live.isOpenToWrite(source.path, live))) return;
      await this.makeDirectory(parentOf(path));
      if (!isChanged) return this.rename(source.path, path, live);
      await this.importer.passOn(source.path, path);
      await fill(source.path);
      await this.remove(source.path, live);
    });
  }

  /** Replays a deletion, unless the federation's file has changed meanwhile: then the file stays. */
  async delete(change: OverlayChange): Promise<void> {
    const { path, base, closed, offered } = change;
    const hadFile = (base !== undefined && base.digest !== DIRECTORY_DIGEST) || offered.length > 0;
    if (!hadFile && closed.length === 0) return;
    await this.live.inspect(path, hadFile, async (live) => {
      const isOwn = await this.isReplaceable(change, path, live);
      if (live === undefined && base && this.isLost(base.node)) throw new FsError('EBUSY', `node ${base.node} is lost`);
      await this.importer.enter(change, isOwn || (live === undefined && !base));
      if (live && isOwn) await this.remove(path, live);
      if (isOwn || !live?.file) await this.importer.noteDeleted(path);
      else await this.federation.history.keep(path);
    });
    await this.removeAlias(change);
  }

  /**
   * @param donor The file's path before a rename, from which it takes its extended attributes.
   * @returns the path that has the side's contents now; `undefined` if those were unchanged, or have been merged.
   */
  async put(change: OverlayChange, donor?: Path): Promise<Path | undefined> {
    const { path, base, offered, closed } = change;
    const item = change.item as OverlayItem;
    const [digest, stat] = [await this.overlay.digestOf(item), await this.overlay.statOf(item.file)];
    const isAsFound = digest === base?.digest && offered.length === 0;
    return this.live.inspect(path, !isAsFound, async (live) => {
      if (isAsFound || live?.digest === digest) {
        if (closed.length > 0) await this.enterBeside(change, live);
        const found = base ?? (item.origin && offered.length > 0 ? this.overlay.at(item.origin)?.base : undefined);
        if (live && live.digest !== DIRECTORY_DIGEST) await this.adjust(path, live, changesSince(found, stat), digest);
        if (isAsFound) return undefined;
        await this.removeAlias(change);
        return path;
      }
      await this.overlay.keepVersion(path);
      const isOnLive = !live || (await this.isReplaceable(change, path, live));
      if (!isOnLive) return this.reconcile(change, live, stat);
      const { last } = await this.importer.enter(change, true);
      await this.makeDirectory(parentOf(path));
      await this.offer(path, digest);
      await this.install(path, last as HistoryRecord, path, live, attributesAfter(base, stat, live), donor);
      if (!live) await this.removeAlias(change);
      return path;
    });
  }

  /** Another program may replace `from` just before the rename. If the wrong file has moved, it is moved back. */
  private async rename(from: Path, to: Path, live: LiveSnapshot): Promise<void> {
    const { tree } = this;
    await this.offer(to, live.digest);
    await this.federation.history.passOn({ from, to }, async () => {
      await this.checkStillReplaceable(from, live);
      await tree.rename(from, to, false);
      if (await this.live.isUnchanged(to, live)) return;
      await tree.rename(to, from, false);
      throw new FsError('EAGAIN', 'it keeps changing');
    });
    for (const each of [to, from]) await tree.syncDirectory(parentOf(each));
  }

  /** For a file that both sides have changed: merges the two if it can, and otherwise keeps both. */
  private async reconcile(change: OverlayChange, live: LiveSnapshot, stat: Metadata): Promise<Path | undefined> {
    const { path, base, closed } = change;
    const last = idOf(closed.at(-1) as ClosedVersion);
    const earlier = await this.importer.earlierMerge(change);
    let version: HistoryRecord;
    if (earlier) {
      // A replay was cut short. To merge again could apply the side's change twice.
      const isOfLast = earlier.result.parents[0] === last;
      if (isOfLast && (await this.importer.holds(path, earlier.result, live))) return undefined;
      const isToInstall = isOfLast && earlier.ours && (await this.importer.holds(path, earlier.ours, live));
      if (!isToInstall || (await this.isBeingWritten(path, live))) return this.branch(change, stat);
      version = earlier.result;
    } else {
      // If the federation's file does not descend from the base, a merge would take all of the base for deleted.
      const merged = (await this.isAtAlias(change)) ? undefined : await this.tryMerging(change, live, stat);
      if (!merged) return this.branch(change, stat);
      await this.checkStillReplaceable(path, live);
      const { tips } = await this.importer.enter(change, false);
      version = await this.importer.noteMerged(path, [last, ...tips], merged, live.attributes);
    }
    await this.install(path, version, path, live, { ...attributesAfter(base, stat, live), mtimeNs: 'now' });
    return undefined;
  }

  private async tryMerging({ path, base, item }: OverlayChange, live: LiveSnapshot, stat: Metadata) {
    const { overlay, options } = this;
    const command = policyAt(this.context.config, path, 'merge');
    const { file } = live;
    if (!command || !file || item?.type !== 'file') return undefined;
    try {
      if ((base && !base.file) || Math.max(stat.size, live.attributes.size) > MAX_MERGED_BYTES)
        throw new Error('it is too large, or its base was not kept');
      if (await this.isBeingWritten(path, live)) throw new Error('it is open for writing');
      const texts = {
        base: base?.file ? await overlay.reading(base.file, readWhole) : new Uint8Array(),
        ours: await readWhole(file),
        theirs: await overlay.reading(item.file, readWhole),
      };
      return await this.federation.merge(command, path, texts, options.signal);
    } catch (error) {
      if (error instanceof FsError || options.signal.aborted) throw error;
      this.context.log('warn', `${JSON.stringify(toText(path))} is not merged: ${messageOf(error)}.`);
      return undefined;
    }
  }

  /** Gives the side's file a name of its own: the first that is free, or has its contents or their ancestor. */
  private async branch(change: OverlayChange, stat: Metadata): Promise<Path> {
    const { path } = change;
    const closed = change.closed.at(-1) as ClosedVersion;
    const alias = this.aliasOfBase(change);
    for (let attempt = alias ? 0 : 1; ; attempt++) {
      const shownAt = attempt === 0 && alias ? alias : conflictPath(path, this.federation.node, attempt);
      const isPlaced = await this.live.inspect(shownAt, false, async (live) => {
        const isThere = live?.digest === closed.digest;
        if (!isThere && (attempt === 0 ? !(await this.isReplaceable(change, shownAt, live)) : live)) return false;
        const { last } = await this.importer.enter(change, false);
        await this.archive.markUnresolved(path, idOf(closed), shownAt);
        if (!isThere)
          await this.install(path, last as HistoryRecord, shownAt, live, attributesAfter(undefined, stat, live));
        return true;
      });
      if (!isPlaced) continue;
      this.logConflict(shownAt);
      return shownAt;
    }
  }

  /** Adds the side's versions to the history, and leaves the live file as it is. */
  private async enterBeside(change: OverlayChange, live: LiveSnapshot | undefined): Promise<void> {
    await this.importer.enter(change, live !== undefined && isAncestor(change, live));
    await (live ? this.federation.history.keep(change.path) : this.importer.noteDeleted(change.path));
  }

  private async isBeingWritten(path: Path, live: LiveSnapshot): Promise<boolean> {
    return this.options.beingWritten.has(path) || this.live.isOpenToWrite(path, live);
  }

  private async isReplaceable(change: OverlayChange, path: Path, live: LiveSnapshot | undefined): Promise<boolean> {
    return live !== undefined && isAncestor(change, live) && !(await this.live.isOpenToWrite(path, live));
  }

  /** Where the federation shows the side's old copy, if the other side made a file of that name without knowing it. */
  private aliasOfBase({ path, base }: OverlayChange): Path | undefined {
    return base && base.digest !== DIRECTORY_DIGEST ? conflictPath(path, base.node, 1) : undefined;
  }

  /** Whether the side's file is a conflict already, as it found it or as a replay has left it. */
  private async isAtAlias(change: OverlayChange): Promise<boolean> {
    const alias = this.aliasOfBase(change);
    const isOwn = (live: LiveSnapshot) => isAncestor(change, live) || live.digest === change.closed.at(-1)?.digest;
    return alias !== undefined && this.live.inspect(alias, false, (live) => Promise.resolve(!!live && isOwn(live)));
  }

  private async removeAlias(change: OverlayChange): Promise<void> {
    const alias = this.aliasOfBase(change);
    if (!alias) return;
    await this.live.inspect(alias, false, async (live) => {
      if (await this.isReplaceable(change, alias, live)) await this.federation.fileSystem.unlink(alias);
    });
  }

  private isLost(node: string): boolean {
    return this.federation.membership.view.members.some(({ name, state }) => name === node && state === 'lost');
  }

  private async offer(path: Path, digest: string): Promise<void> {
    await this.overlay.record({ step: 'offer', path, digest });
    await this.overlay.sync();
  }

  /** Puts a version of `path` at `to` in one step, in place of `live`, with the extended attributes of `donor`. */
  private async install(
    path: Path,
    version: HistoryRecord,
    to: Path,
    live: LiveSnapshot | undefined,
    changes: AttributeChanges,
    donor = live?.file && to,
  ) {
    const { tree } = this;
    const staged = this.archive.partialIn(folderOf(path));
    await this.archive.checkOut(path, version, staged);
    try {
      if (donor && version.kind === 'file') await copyXattrs(tree, donor, staged);
      await this.setAttributes(staged, changes);
      if (live) await this.takeName(path, to, live, async (expected) => tree.rename(staged, to, true, expected));
      else await tree.rename(staged, to, false);
    } catch (error) {
      await orElse(tree.unlink(staged), () => undefined);
      throw error;
    }
    await tree.syncDirectory(parentOf(to));
  }

  private async remove(path: Path, live: LiveSnapshot): Promise<void> {
    await this.takeName(path, path, live, async (expected) => this.tree.unlink(path, expected));
    await this.tree.syncDirectory(parentOf(path));
  }

  /**
   * Runs `unname`, which removes or replaces the name `at` of `live`. A program may open that file for writing just
   * then, so the file is first linked into the history folder of `path`. If a program has opened it, it gets a name in
   * the tree again.
   */
  private async takeName(path: Path, at: Path, live: LiveSnapshot, unname: (expected: Expected[]) => Promise<void>) {
    const { tree } = this;
    const spare = this.archive.partialIn(folderOf(path));
    if (live.file) await this.archive.makeFolder(folderOf(path));
    const isLinked = live.file && (await tree.link(at, spare).catch(ignoring('EPERM', 'EMLINK', 'ENOTSUP')));
    try {
      await this.checkStillReplaceable(at, live);
      const { ino, generation } = live.attributes;
      await unname([{ path: at, ino, generation }]);
    } catch (error) {
      if (isLinked) await orElse(tree.unlink(spare), () => undefined);
      throw hasCode(error, 'EIDRM') ? new FsError('EAGAIN', 'it keeps changing') : error;
    }
    if (!isLinked) return;
    const isTaken = (await this.live.isOpenToWrite(spare, live)) || !(await this.live.isUnchanged(spare, live));
    if (!isTaken) return tree.unlink(spare);
    const node = await this.live.homeOf(spare);
    let shownAt = at;
    for (let attempt = 1; await this.live.stat(shownAt); attempt++) shownAt = conflictPath(path, node, attempt);
    await tree.rename(spare, shownAt, false);
    if (shownAt !== at) this.logConflict(shownAt);
  }

  private logConflict(shownAt: Path): void {
    const quoted = JSON.stringify(toText(shownAt));
    this.context.log('warn', `Both sides of a partition changed a file; one is now ${quoted}.`);
  }

  private async checkStillReplaceable(path: Path, live: LiveSnapshot): Promise<void> {
    if (await this.live.isOpenToWrite(path, live)) throw new FsError('EAGAIN', 'it is open for writing');
    await this.live.checkStillLocked(live);
    await this.live.checkUnchanged(path, live);
  }

  /** Applies the side's mode and owner. Its modification time applies only if the file has the side's contents. */
  private async adjust(path: Path, live: LiveSnapshot, changes: AttributeChanges, digest: string): Promise<void> {
    const mode = live.file ? changes.mode : undefined;
    await this.setAttributes(path, { ...changes, mode, mtimeNs: live.digest === digest ? changes.mtimeNs : undefined });
  }

  private async setAttributes(path: Path, { uid, gid, mode, mtimeNs }: AttributeChanges): Promise<void> {
    const set = (changes: AttributeChanges) => this.tree.setAttributes(path, changes).catch(ignoring('EPERM'));
    if ((uid ?? gid) !== undefined) await set({ uid, gid });
    if ((mode ?? mtimeNs) !== undefined) await set({ mode, mtimeNs });
  }
}

function isAncestor({ base, offered }: OverlayChange, { digest }: LiveSnapshot): boolean {
  return digest !== DIRECTORY_DIGEST && (digest === base?.digest || offered.includes(digest));
}

/** The side's attributes where it has changed them, and otherwise those of the file that it replaces. */
function attributesAfter(base: BaseVersion | undefined, own: Metadata, live?: LiveSnapshot): AttributeChanges {
  const changed = changesSince(base, own);
  const isSameType = live && typeOf(live.attributes.mode) === typeOf(own.mode);
  const kept = changesSince(undefined, isSameType ? live.attributes : own);
  return {
    mode: changed.mode ?? kept.mode,
    uid: changed.uid ?? kept.uid,
    gid: changed.gid ?? kept.gid,
    mtimeNs: own.mtimeNs,
  };
}
