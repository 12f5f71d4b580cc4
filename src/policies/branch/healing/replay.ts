// This folder heals a partition: it replays the changes that a leader has kept in its overlay into the federation.
// Where both sides changed a file, the two are merged by the policy's command, or both are kept as a conflict.
import { orElse } from '../../../base/awaitable';
import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { type AttributeChanges, isDirectory, PERMISSION_MASK, TYPE_BITS } from '../../../base/files/attributes';
import { conflictPath } from '../../../base/files/conflict-name';
import { parentOf, type Path, ROOT, toText } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { FileSystem } from '../../../federal/file-system';
import { DIRECTORY_DIGEST } from '../contents';
import type { Overlay, OverlayChange } from '../side/overlay';
import { changesSince, FileReplay, type ReplayOptions } from './file-replay';
import { LiveInspector, type ReplayTarget } from './live-inspector';

/** Another replay, or a program, may get in between a look and a change. */
const ATTEMPTS = 4;
const OWNER_MAY_ALL = 0o700;

export interface ReplayedFile {
  readonly path: Path;
  readonly ino: number;
}

/** Brings an overlay's changes into the federation. Each step may be repeated, so a crash anywhere loses nothing. */
export class Replay {
  /** Where the federation now has the contents that the side had open at a path. */
  readonly replayedFiles = new Map<Path, ReplayedFile>();
  /** Why changes stay in the overlay. */
  readonly failures: string[] = [];
  private readonly live: LiveInspector;
  private readonly files: FileReplay;
  private readonly tree: FileSystem;
  /** The changes that have failed, and the directories above them. */
  private readonly held = new Set<Path>();
  private readonly madeDirectories = new Set<Path>();

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'log' | 'rpc'>,
    private readonly federation: ReplayTarget,
    private readonly overlay: Overlay,
    private readonly options: ReplayOptions,
  ) {
    this.live = new LiveInspector(context, federation);
    this.tree = federation.history.archive.tree;
    this.files = new FileReplay(context, federation, overlay, this.live, options, (path) => this.makeDirectory(path));
  }

  async run(): Promise<void> {
    const { overlay, files } = this;
    const obstacle = overlay.isEmpty ? undefined : await this.federation.history.archive.obstacle();
    if (obstacle !== undefined) return void this.failures.push(obstacle);
    const downward = overlay.all().sort((a, b) => (a.path < b.path ? -1 : 1));
    const upward = downward.toReversed();
    await this.each(downward, (change) => this.makeWritable(change));
    await this.each(downward, (change) => files.move(change, (donor) => this.fill(change, donor)));
    // A file keeps its old name until it can have the new one.
    for (const { path, item } of downward)
      if (this.held.has(path) && item?.origin && item.type !== 'directory') this.hold(item.origin);
    await this.each(upward, (change) => this.clear(change));
    await this.each(downward, (change) => this.fill(change));
    await this.each(upward, (change) => this.finish(change));
  }

  private async each(changes: readonly OverlayChange[], work: (change: OverlayChange) => Promise<void>): Promise<void> {
    for (const change of changes) {
      const { path } = change;
      for (let attempt = 1; this.overlay.at(path) && !this.options.isOver(); attempt++) {
        try {
          if (!this.held.has(path) || change.item?.type === 'directory') await work(change);
          break;
        } catch (error) {
          if (attempt < ATTEMPTS && hasCode(error, 'EAGAIN', 'EEXIST', 'ENOENT', 'ENOTDIR', 'EIO')) continue;
          this.failures.push(`${JSON.stringify(toText(path))} gives ${messageOf(error)}`);
          this.hold(path);
          break;
        }
      }
    }
  }

  private hold(path: Path): void {
    for (let at = path; !this.held.has(at); at = parentOf(at)) this.held.add(at);
  }

  /** The side may have made a directory writable before it changed its names. */
  private async makeWritable({ path, base, item }: OverlayChange): Promise<void> {
    if (base?.digest !== DIRECTORY_DIGEST || (base.mode & OWNER_MAY_ALL) === OWNER_MAY_ALL) return;
    if (item && (await this.overlay.statOf(item.file)).mode === base.mode) return;
    await this.setOnDirectory(path, { mode: (base.mode & PERMISSION_MASK) | OWNER_MAY_ALL });
  }

  /** Removes what the side has deleted, or replaced with a file of the other kind. */
  private async clear(change: OverlayChange): Promise<void> {
    const { path, base, item } = change;
    if (base?.digest === DIRECTORY_DIGEST && item?.type !== 'directory')
      await orElse(this.tree.rmdir(path), ignoring('ENOENT', 'ENOTDIR', 'ENOTEMPTY'));
    if (!item || item.type === 'directory') await this.files.delete(change);
    if (!item) await this.overlay.record({ step: 'done', path });
  }

  private async fill(change: OverlayChange, donor?: Path): Promise<void> {
    const { path, base, item } = change;
    if (item?.type === 'directory') {
      if (base?.digest !== DIRECTORY_DIGEST) await this.makeDirectory(path);
      return;
    }
    const replayed = await this.files.put(change, donor);
    const found = replayed && this.options.open.has(path) ? await this.live.stat(replayed) : undefined;
    await this.overlay.record({ step: 'done', path });
    if (replayed && found) this.replayedFiles.set(path, { path: replayed, ino: found.ino });
  }

  private async finish({ path, base, item }: OverlayChange): Promise<void> {
    if (item?.type !== 'directory') return;
    const isNew = base?.digest !== DIRECTORY_DIGEST || this.madeDirectories.has(path);
    const { mode, uid, gid } = changesSince(isNew ? undefined : base, await this.overlay.statOf(item.file));
    if (this.held.has(path)) return;
    if ((mode ?? uid ?? gid) !== undefined) await this.setOnDirectory(path, isNew ? { mode } : { mode, uid, gid });
    await this.overlay.record({ step: 'done', path });
  }

  private async setOnDirectory(path: Path, changes: AttributeChanges): Promise<void> {
    if (isDirectory(await this.live.stat(path))) await this.tree.setAttributes(path, changes).catch(ignoring('EPERM'));
  }

  /** With all that is missing above it. A directory beats a file. */
  private async makeDirectory(path: Path): Promise<void> {
    if (path === ROOT) return;
    const found = await this.live.stat(path);
    if (isDirectory(found)) return;
    await (found ? this.moveAside(path) : this.makeDirectory(parentOf(path)));
    const item = this.overlay.at(path)?.item;
    const like = item?.type === 'directory' ? await this.overlay.statOf(item.file) : undefined;
    const { uid, gid } = like ?? this.overlay.owner;
    await this.tree.make(path, { mode: TYPE_BITS.directory | (like?.mode ?? 0) | OWNER_MAY_ALL, uid, gid });
    await this.tree.syncDirectory(parentOf(path));
    this.madeDirectories.add(path);
  }

  private async moveAside(path: Path): Promise<void> {
    const node = await this.live.homeOf(path);
    for (let attempt = 1; ; attempt++) {
      const aside = conflictPath(path, node, attempt);
      if (await this.live.stat(aside)) continue;
      // Another replay may have done this meanwhile.
      if (isDirectory(await this.live.stat(path))) throw new FsError('EAGAIN');
      this.context.log('warn', `A directory takes the name of a file, which is now ${JSON.stringify(toText(aside))}.`);
      return this.federation.fileSystem.rename(path, aside, false);
    }
  }
}
