import { orElse } from '../../base/awaitable';
import { msOf, sleep } from '../../base/clock';
import { FsError, ignoring } from '../../base/errors';
import { type Attributes, isDirectory } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { type Bytes, type Path, toEscapedText } from '../../base/path';
import type { Context } from '../../cluster/context';
import { retentionAt } from '../../config/policies';
import type { OpenFile } from '../../federal/file-system';
import { AncestryFinder, type PlacedRecord } from './ancestry';
import { settleArrivals, settleDirectoryMoves } from './moves';
import type { Recorder } from './recorder';
import type { Version } from './reports';
import type { VersionPermissions } from './rights';
import type { Archive } from './storage/archive';
import { folderOf, recordPath } from './storage/format';

const MIN_ID_DIGITS = 4;
/** A mount makes a version just after close(2) has returned, so a file that changed within this time is waited for. */
const SETTLING_MS = 500;
const SETTLING_STEP_MS = 20;

export interface VersionListing {
  /** Oldest first. */
  readonly versions: Version[];
  /** Files among the path's records that are none, and damaged records of renames. */
  readonly strangers: string[];
}

/** Reads the history of paths, with or without a policy, on behalf of one caller. */
export class Versions {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'membership'>,
    private readonly archive: Archive,
    private readonly recorder: Recorder,
    readonly rights: VersionPermissions,
  ) {}

  /** @throws ENOTSUP if the history folder is not one that this release can use. */
  async demandUsable(path: Path): Promise<void> {
    if (isInHistory(path)) throw new FsError('ENOENT');
    await this.rights.demandLook(path);
    const obstacle = await this.archive.obstacle();
    if (obstacle) throw new FsError('ENOTSUP', obstacle);
  }

  /** @throws ENOENT if there is neither a file nor a history. */
  async list(path: Path): Promise<VersionListing> {
    const { archive, context } = this;
    await this.prepare(path);
    const current = await this.settledVersionAt(path);
    const { ledger, versions, unreadable, ...found } = await new AncestryFinder(archive).of(path);
    const strangers = [...found.strangers, ...(context.membership.view.lost.length > 0 ? [] : unreadable)];
    if (versions.length + strangers.length === 0 && isDirectory(await archive.tree.stat(path)))
      throw new FsError('EISDIR');
    const listed: Version[] = [];
    for (const { record, parents, path: at } of versions) {
      const { id, size, node } = record;
      const stored = await orElse(archive.tree.stat(recordPath(at, record)), ignoring('ENOENT'));
      if (!stored) continue;
      const role = id === current ? 'current' : ledger.unresolved.has(id) ? 'unresolved' : 'old';
      const time = new Date(record.timeMs).toISOString();
      const state = stored.size === size ? role : 'damaged';
      listed.push({ version: id, time, size, node, parents: [...parents], state });
    }
    return { versions: listed, strangers: strangers.map(toEscapedText) };
  }

  /** `undefined` unless `id` names one version of `path`. */
  async find(path: Path, id: string): Promise<PlacedRecord | undefined> {
    await this.prepare(path);
    const { versions } = await new AncestryFinder(this.archive).of(path);
    const [first, second] = id.length < MIN_ID_DIGITS ? [] : versions.filter(({ record }) => record.id.startsWith(id));
    if (second) throw new FsError('EINVAL', `several versions begin with ${id}`);
    return first;
  }

  /** @throws ENOENT if there is no such version, EIO if it is damaged. */
  async open(path: Path, id: string): Promise<OpenFile> {
    return this.openPlaced(await this.require(path, id));
  }

  async require(path: Path, id: string): Promise<PlacedRecord> {
    const found = await this.find(path, id);
    if (found) return found;
    const missing = `it has no version ${JSON.stringify(id.slice(0, 64))}`;
    if (id.length < MIN_ID_DIGITS) throw new FsError('ENOENT', `${missing}; give ${MIN_ID_DIGITS} digits or more`);
    if (this.context.membership.view.lost.length > 0) throw new FsError('EIO', `${missing}, unless on a lost node`);
    throw new FsError('ENOENT', missing);
  }

  async stat({ path, record }: PlacedRecord): Promise<Attributes> {
    await this.rights.demandLook(path);
    return this.archive.tree.stat(recordPath(path, record));
  }

  async listXattrs({ path, record }: PlacedRecord): Promise<Bytes[]> {
    await this.rights.demandLook(path);
    return this.archive.tree.listXattrs(recordPath(path, record));
  }

  async getXattr(version: PlacedRecord, key: Bytes): Promise<Uint8Array> {
    const { path, record } = version;
    await this.rights.demandRead(path, await this.stat(version));
    return this.archive.tree.getXattr(recordPath(path, record), key);
  }

  async openPlaced({ path, record }: PlacedRecord): Promise<OpenFile> {
    const file = await this.archive.open(folderOf(path), record);
    await this.rights.demandRead(path, file.attributes).catch(async (error: unknown) => {
      await file.close();
      throw error;
    });
    return file;
  }

  /** Checks that the history of `path` may be read, and finishes renames that were cut short. */
  private async prepare(path: Path): Promise<void> {
    const { archive } = this;
    await this.demandUsable(path);
    await settleDirectoryMoves(archive).catch(ignoring('EIO'));
    await settleArrivals(archive, path, await archive.ledgerOf(path)).catch(ignoring('EIO'));
  }

  private async settledVersionAt(path: Path): Promise<string | undefined> {
    const { clock, config } = this.context;
    for (const untilMs = clock.nowMs() + (retentionAt(config, path) ? SETTLING_MS : 0); ;) {
      // The live file may be on a lost node, and its versions not.
      const live = await this.recorder.pathLocks.holding(path, () => this.versionAt(path)).catch(ignoring('EIO'));
      if (!live || live.isSettled || clock.nowMs() >= untilMs) return live?.id;
      await sleep(clock, SETTLING_STEP_MS);
    }
  }

  private async versionAt(path: Path) {
    const ledger = await this.archive.ledgerOf(path);
    return this.recorder.withLive(path, async (live) => {
      const tip = (await this.recorder.match(path, ledger, ledger.tips, live))?.record;
      const isFresh = Math.abs(this.context.clock.wallMs() - msOf(live.attributes.mtimeNs)) < SETTLING_MS;
      return { id: tip && ledger.contentsOf(tip)?.id, isSettled: tip !== undefined || !isFresh };
    });
  }
}
