import { ignoring } from '../../../base/errors';
import type { Metadata } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import { contentsOfBytes } from '../../history/contents';
import type { Archive } from '../../history/storage/archive';
import {
  DIGESTED_BYTES,
  digestOfBytes,
  folderOf,
  type HistoryRecord,
  type Readable,
  type VersionId,
} from '../../history/storage/format';
import type { VersionLedger } from '../../history/storage/ledger';
import { copyAndHash, DIRECTORY_DIGEST, readWhole } from '../contents';
import type { ClosedVersion } from '../side/journal';
import type { Overlay, OverlayChange } from '../side/overlay';
import type { LiveSnapshot, ReplayTarget } from './live-inspector';
import { MAX_MERGED_BYTES } from './merge';

export function idOf({ file }: ClosedVersion): VersionId {
  return file.slice(0, 16);
}

/** Enters a side's versions into the federation's history. Their ids are fixed, so none is entered twice. */
export class VersionImporter {
  private readonly archive: Archive;

  constructor(
    private readonly federation: ReplayTarget,
    private readonly overlay: Overlay,
  ) {
    this.archive = federation.history.archive;
  }

  /**
   * Gives the live file a version if it has none, and then adds the side's.
   * @param isOnLive They descend from the live file, or from its absence; otherwise from the version that was their base.
   * @returns the live file's version, and the side's last.
   */
  async enter(change: OverlayChange, isOnLive: boolean) {
    const { archive, overlay } = this;
    const { path, closed } = change;
    const own = new Set(closed.map(idOf));
    let ledger = await archive.ledgerOf(path);
    // After a crash the side's versions are tips already, and the live file must not come to descend from them.
    if (![...own].some((id) => ledger.get(id))) {
      await this.federation.history.keep(path);
      ledger = await archive.ledgerOf(path);
    }
    const tips = ledger.tips.filter(({ id }) => !own.has(id)).map(({ id }) => id);
    let parents = isOnLive ? tips : await this.versionsLike(change, ledger, own);
    let last: HistoryRecord | undefined;
    for (const version of closed) {
      const { file, timeMs, isLink } = version;
      const origin = { ...archive.originAfter(parents), id: idOf(version), timeMs };
      const attributes = await overlay.statOf(file);
      const add = (source: Readable) =>
        archive.import(path, origin, isLink ? 'symlink' : 'file', { ...source, attributes });
      last = ledger.get(origin.id) ?? (await overlay.reading(file, add));
      parents = [last.id];
    }
    return { tips, last };
  }

  /** Gives `to` the history of `from`, unless a replay that failed or was cut short has. */
  async passOn(from: Path, to: Path): Promise<void> {
    const [tip] = (await this.archive.ledgerOf(from)).tips;
    const hasLeft = tip?.kind === 'left' && (await this.archive.ledgerOf(to)).get(tip.parents[0]);
    if (!hasLeft) await this.federation.history.passOn({ from, to });
  }

  /** Records that `path` is gone, unless its history says so. */
  async noteDeleted(path: Path): Promise<void> {
    const ledger = await this.archive.ledgerOf(path);
    if (ledger.tips.some((tip) => ledger.contentsOf(tip)))
      await this.archive.import(path, this.archive.originAfter(ledger.nextParents), 'deleted');
  }

  /** The latest merge that has one of the side's versions as its first parent, and what that was merged with. */
  async earlierMerge({ path, closed }: OverlayChange) {
    const ledger = await this.archive.ledgerOf(path);
    const own = new Set(closed.map(idOf));
    for (const result of ledger.records.toReversed()) {
      const { id, kind, size, parents } = result;
      const [first = '', second] = parents;
      if (kind !== 'file' || size > MAX_MERGED_BYTES || second === undefined || !own.has(first)) continue;
      // A program's version can have the same parents.
      if (id !== idOfMerge(parents, await this.reading(path, result, readWhole))) continue;
      const other = ledger.get(second);
      return { result, ours: other && ledger.contentsOf(other) };
    }
    return undefined;
  }

  /** Whether a version has the very contents of `live`. */
  async holds(path: Path, version: HistoryRecord, live: LiveSnapshot): Promise<boolean> {
    return version.size === live.attributes.size && (await this.reading(path, version, copyAndHash)) === live.digest;
  }

  noteMerged(path: Path, parents: VersionId[], merged: Uint8Array, like: Metadata): Promise<HistoryRecord> {
    const origin = this.archive.originAfter(parents);
    const contents = contentsOfBytes(merged, { ...like, mtimeNs: 0n });
    return this.archive.import(path, { ...origin, id: idOfMerge(origin.parents, merged) }, 'file', contents);
  }

  /** The latest version that has the contents of `base`. There is none if retention has removed it. */
  private async versionsLike({ path, base }: OverlayChange, ledger: VersionLedger, own: ReadonlySet<VersionId>) {
    if (!base || base.digest === DIRECTORY_DIGEST) return [];
    for (const record of ledger.records.toReversed()) {
      const contents = ledger.contentsOf(record);
      if (own.has(record.id) || contents?.size !== base.size || contents.digest !== base.sample) continue;
      if (base.size <= DIGESTED_BYTES) return [record.id];
      if ((await this.reading(path, contents, copyAndHash).catch(ignoring('ENOENT'))) === base.digest)
        return [record.id];
    }
    return [];
  }

  private reading<T>(path: Path, version: HistoryRecord, use: (source: Readable) => Promise<T>): Promise<T> {
    return this.archive.using(folderOf(path), version, use);
  }
}

function idOfMerge(parents: readonly VersionId[], merged: Uint8Array): VersionId {
  return digestOfBytes(Buffer.from(parents.join()), merged);
}
