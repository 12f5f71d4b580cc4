import { orElse } from '../../base/awaitable';
import { asNoAnswer, FsError, hasCode, ignoring, messageOf } from '../../base/errors';
import { type AttributeChanges, type Attributes, type Metadata, typeOf } from '../../base/files/attributes';
import { PathLocks } from '../../base/locks';
import { type Path, toBuffer, toText } from '../../base/path';
import { msOf } from '../../base/clock';
import { using } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import type { OpenFile } from '../../federal/file-system';
import { contentsOfBytes, contentsOfFile, copyXattrs, hasSameBytes, type VersionContents } from './contents';
import { settleArrivals, settleDirectoryMoves } from './moves';
import { type Archive, KEPT_PERMISSIONS } from './storage/archive';
import type { Cleaner } from './storage/cleaner';
import { DIGESTED_BYTES, digestOf, folderOf, type HistoryRecord, recordPath, type VersionId } from './storage/format';
import { VersionLedger } from './storage/ledger';

/** How soon a process notices that the history folder has become usable, or has ceased to be. */
const RECHECK_MS = 10_000;

/** A live file or symbolic link. */
export interface LiveFile extends VersionContents {
  readonly kind: 'file' | 'symlink';
  /** Where it was opened, if it is in the tree. */
  readonly path?: Path | undefined;
}

/** How a file above `DIGESTED_BYTES` is compared with a version. `sampled` is unsafe if the file is about to change. */
type MatchDepth = 'full' | 'sampled';

/** The version that has a live file's contents. */
export interface KeptVersion {
  /** For the path's next record. The first is the head that stands for these contents. */
  readonly parents: readonly VersionId[];
  readonly home: number | undefined;
}

/** What a writer knows of the change that it has finished. */
export interface FinishedWrite {
  readonly timeMs: number;
  /** The file's version before the change. */
  readonly base?: VersionId | undefined;
  readonly isNewFile?: boolean | undefined;
  readonly isDurable?: boolean | undefined;
}

/** Makes the versions of live files, which are those that the tree shows now. Call it with the path's lock held. */
export class Recorder {
  /**
   * Orders this process's work on the history of each path. A mount learns of a close only after the program has gone on,
   * and this keeps its next call behind that version. Processes need no order: records are only added, under new names.
   */
  readonly pathLocks = new PathLocks();
  private check: { readonly untilMs: number; readonly obstacle: Promise<string | undefined> } | undefined;
  private reported: string | undefined;

  /** @param isBeingWritten Whether this process has changed the file, and has yet to close it. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'log' | 'rpc'>,
    private readonly archive: Archive,
    private readonly cleaner: Cleaner,
    private readonly isBeingWritten: (file: OpenFile) => boolean,
  ) {}

  /** Whether the history folder can be used. If not, files are changed without versions, and the log says why. */
  async isUsable(): Promise<boolean> {
    const nowMs = this.context.clock.nowMs();
    if (!this.check || nowMs >= this.check.untilMs)
      this.check = { untilMs: nowMs + RECHECK_MS, obstacle: this.archive.obstacle() };
    const obstacle = await this.check.obstacle.catch((error: unknown) => {
      this.check = undefined;
      throw error;
    });
    if (obstacle && obstacle !== this.reported) this.context.log('error', `No history is kept: ${obstacle}.`);
    this.reported = obstacle;
    return obstacle === undefined;
  }

  /** Gives what is at `path` a version, unless it has one. `undefined` if it is no file or link, or cannot be read. */
  keep(path: Path, change?: FinishedWrite, depth: MatchDepth = 'full'): Promise<KeptVersion | undefined> {
    return this.withLive(path, (live) => this.keepLive(path, live, change, depth));
  }

  /** `keep` for a file that is open for reading. It may have lost its name, or have another by now. */
  async keepOpen(path: Path, file: OpenFile, change?: FinishedWrite): Promise<KeptVersion | undefined> {
    const { attributes } = await file.stat();
    return this.keepLive(path, { kind: 'file', path, ...contentsOfFile(file, attributes) }, change, 'full');
  }

  async withLive<T>(path: Path, use: (live: LiveFile) => Promise<T>): Promise<T | undefined> {
    const { tree } = this.archive;
    let file;
    try {
      file = await tree.open(path, { access: 'read' });
    } catch (error) {
      if (hasCode(error, 'ELOOP')) return this.withLink(path, use);
      if (hasCode(error, 'EACCES')) this.logGap(path, error);
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR', 'ENXIO', 'EACCES')) return undefined;
      throw error;
    }
    return using(file, async (opened) =>
      use({ kind: 'file', path, ...contentsOfFile(opened, (await opened.stat()).attributes) }),
    );
  }

  /** The first of `candidates`, which are records of `path`, that has the contents of `live`. */
  async match(
    path: Path,
    ledger: VersionLedger,
    candidates: readonly HistoryRecord[],
    live: LiveFile,
    depth: MatchDepth = 'full',
  ) {
    const { size, mtimeNs } = live.attributes;
    let digest;
    for (const candidate of candidates) {
      const version = ledger.contentsOf(candidate);
      if (version?.kind !== live.kind || version.size !== size) continue;
      if (version.digest !== (digest ??= await digestOf(live, size))) continue;
      const storedAt = recordPath(path, version);
      const stored = await orElse(this.archive.tree.stat(storedAt), ignoring('ENOENT'));
      if (stored?.size !== size) continue;
      const isLargeEqual = async () =>
        stored.mtimeNs === mtimeNs &&
        (depth === 'sampled' || hasSameBytes(this.context.rpc, this.archive.tree, live, storedAt));
      if (size <= DIGESTED_BYTES || (await isLargeEqual())) return { record: candidate, storedAt, stored };
    }
    return undefined;
  }

  /**
   * Runs `change`, which sets the file's modification time, and gives its current version the same time. A large file
   * is compared only with a version of equal time, so it would otherwise be copied again.
   */
  async retime(path: Path, change: () => Promise<Attributes>): Promise<Attributes> {
    const { archive } = this;
    const logGap = (error: unknown) => this.logGap(path, error);
    const known = await this.withLive(path, async (live) => {
      const ledger = await archive.ledgerOf(path);
      return this.match(path, ledger, ledger.tips, live, 'sampled');
    }).catch(logGap);
    const attributes = await change();
    if (known) await archive.tree.setAttributes(known.storedAt, { mtimeNs: attributes.mtimeNs }).catch(logGap);
    return attributes;
  }

  async recordDeletion(path: Path, { parents, home }: KeptVersion): Promise<void> {
    await this.archive.add(path, this.archive.originAfter(parents), 'deleted', undefined, { home });
  }

  /** For a change that was made but not recorded. The live file is whole, and gets a version before its next change. */
  logGap(path: Path, error: unknown): undefined {
    this.context.log('warn', `The history of ${toText(path)} lacks its latest change: ${messageOf(error)}.`);
  }

  private async withLink<T>(path: Path, use: (live: LiveFile) => Promise<T>): Promise<T | undefined> {
    const { tree } = this.archive;
    const attributes = await orElse(tree.stat(path), ignoring('ENOENT'));
    if (!attributes || typeOf(attributes.mode) !== 'symlink') return undefined;
    const target = await tree.readlink(path).catch(ignoring('ENOENT', 'EINVAL'));
    return target && use({ kind: 'symlink', ...contentsOfBytes(toBuffer(target), { ...attributes, mode: 0o644 }) });
  }

  private async keepLive(
    path: Path,
    live: LiveFile,
    change: FinishedWrite | undefined,
    depth: MatchDepth,
    isRetry = false,
  ): Promise<KeptVersion | undefined> {
    const { archive } = this;
    const home = live.file?.home;
    try {
      const isFirst = change?.isNewFile === true && (await archive.makeFolder(folderOf(path), home));
      const ledger = isFirst ? new VersionLedger() : await settleArrivals(archive, path, await archive.ledgerOf(path));
      // A change makes a version even if it brought the same bytes, unless someone else has kept them meanwhile.
      const candidates = ledger.tips.filter(({ id }) => id !== change?.base);
      const known = await this.match(path, ledger, candidates, live, depth);
      if (known) {
        await this.updateAccess(known.storedAt, known.stored, live);
        if (!change) await this.keepXattrs(path, live, known.storedAt);
        return { parents: [...new Set([known.record.id, ...ledger.nextParents])], home };
      }
      // Records that do not fit the file may be those that a directory's rename has left behind.
      const isUnexplained = !isFirst && (!change || change.isNewFile === true);
      if (isUnexplained && !isRetry && (await settleDirectoryMoves(archive).catch(asNoAnswer)))
        return await this.keepLive(path, live, change, depth, true);
      const add = () => this.add(path, ledger, live, change);
      const version = await add().catch(async (error: unknown) => {
        // The versions that this one would expire may free enough space.
        if (hasCode(error, 'ENOSPC', 'EDQUOT') && (await this.cleaner.makeRoom(path))) return add();
        throw error;
      });
      if (!change) await this.keepXattrs(path, live, recordPath(path, version));
      if (this.cleaner.mayHaveWork(path, ledger)) await this.cleaner.clean(path);
      return { parents: [version.id], home };
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) {
        // The file changed during the copy. A writer makes a version on closing it, but one who has only set its times
        // does not, so this is tried once more.
        if (change || isRetry || !live.file) return undefined;
        const { attributes } = await live.file.stat();
        return this.keepLive(path, { ...live, attributes }, undefined, depth, true);
      }
      // A damaged or foreign folder must not make the live file unusable.
      if (hasCode(error, 'ENOTDIR', 'EACCES')) {
        this.logGap(path, error);
        return undefined;
      }
      if (change || !(error instanceof FsError)) throw error;
      const cause = 'the old contents must go into the history first';
      throw new FsError(error.code, error.detail ? `${error.detail}, and ${cause}` : cause);
    }
  }

  /** A mode or owner that was set after closing belongs to the same version. */
  private async updateAccess(storedAt: Path, stored: Metadata, { attributes }: LiveFile): Promise<void> {
    const { uid, gid } = attributes;
    const mode = attributes.mode & KEPT_PERMISSIONS;
    const set = (changes: AttributeChanges) =>
      this.archive.tree.setAttributes(storedAt, changes).catch(ignoring('EPERM'));
    if ((stored.mode & KEPT_PERMISSIONS) !== mode) await set({ mode });
    if (stored.uid !== uid || stored.gid !== gid) await set({ uid, gid });
  }

  /** Extended attributes can be set at any time, so they are copied when the version is about to cease being current. */
  private async keepXattrs(path: Path, { file }: LiveFile, storedAt: Path): Promise<void> {
    if (file) await copyXattrs(this.archive.tree, path, storedAt).catch((error: unknown) => this.logGap(path, error));
  }

  private add(path: Path, ledger: VersionLedger, live: LiveFile, change?: FinishedWrite): Promise<HistoryRecord> {
    const { file, attributes } = live;
    const origin = this.archive.originAfter(ledger.nextParents);
    const timeMs = Math.floor(change?.timeMs ?? Math.min(origin.timeMs, foundSinceMs(live, ledger)));
    // Contents that were only found may have been on disk for years, so their version is synced before they are
    // overwritten.
    const isDurable = change ? change.isDurable : !(file && this.isBeingWritten(file));
    const isUnchanged = async (large: OpenFile) => {
      const { size, mtimeNs } = (await large.stat()).attributes;
      return size === attributes.size && mtimeNs === attributes.mtimeNs;
    };
    const isStillValid = file && attributes.size > DIGESTED_BYTES ? () => isUnchanged(file) : undefined;
    return this.archive.add(path, { ...origin, timeMs }, live.kind, live, { isDurable, isStillValid });
  }
}

/**
 * The time to record for contents that no writer has reported: their modification time. If that is before the version
 * which they replaced, as after `cp -p`, nothing says when they came. The result is then `Infinity`, for "now", so that
 * the replaced version does not expire early.
 */
function foundSinceMs({ attributes }: LiveFile, ledger: VersionLedger): number {
  const writtenMs = msOf(attributes.mtimeNs);
  if (ledger.tips.some((tip) => tip.timeMs > writtenMs && ledger.contentsOf(tip))) return Infinity;
  return Math.max(0, writtenMs, ...ledger.tips.map(({ timeMs }) => timeMs));
}
