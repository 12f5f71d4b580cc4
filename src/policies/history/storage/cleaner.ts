import { FsError, ignoring, messageOf } from '../../../base/errors';
import { join, type Path, toText } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { Retention } from '../../../config/config';
import { retentionAt } from '../../../config/policies';
import type { Archive } from './archive';
import { folderOf, hasContents, type HistoryRecord, recordName, type VersionId } from './format';
import type { VersionLedger } from './ledger';

/**
 * The records that `retention` no longer covers, those that ceased to be current first. Parents precede their children,
 * so that no step of their removal makes a new head.
 */
export function expiredIn(ledger: VersionLedger, { versions = Infinity, ageMs = Infinity }: Retention, nowMs: number) {
  const { records, heads, unresolved } = ledger;
  const [head] = heads;
  if (!head || heads.length > 1 || unresolved.size > 0) return [];
  const isOld = (timeMs: number) => timeMs < nowMs - ageMs;

  // The current version, and the renames that lead to it.
  const spared = new Set<HistoryRecord | undefined>(ledger.contentsOf(head) || !isOld(head.timeMs) ? [head] : []);
  for (const record of spared) if (record?.kind === 'arrived') spared.add(ledger.get(record.parents[0]));

  const candidates = records.filter((record) => !spared.has(record));
  let surplus = records.filter(hasContents).length - versions;
  const expired = [];
  for (const { record, endMs } of byEnd(candidates, endsOf(records))) {
    if (surplus <= 0 && !isOld(endMs)) break;
    if (hasContents(record)) surplus--;
    expired.push(record);
  }
  return expired;
}

/**
 * When each record ceased to be current. The next record in time does not tell, since a rename joins the histories of
 * two paths, and the version that it brings may be far older than the one that it replaces.
 */
function endsOf(records: readonly HistoryRecord[]): Map<VersionId, number> {
  const endsMs = new Map(records.map(({ id, timeMs }) => [id, timeMs]));
  for (const { id, kind, parents, timeMs } of [...records].reverse()) {
    for (const [index, parent] of parents.entries()) {
      const livesOn = kind === 'arrived' && index === 0;
      endsMs.set(parent, Math.max(endsMs.get(parent) ?? 0, livesOn ? (endsMs.get(id) ?? timeMs) : timeMs));
    }
  }
  return endsMs;
}

/** None counts as having ended before its parents, whatever the clocks said. */
function byEnd(records: readonly HistoryRecord[], endsMs: ReadonlyMap<VersionId, number>) {
  const ended = new Map<VersionId, { record: HistoryRecord; endMs: number }>();
  for (const record of records) {
    const parentsMs = record.parents.map((id) => ended.get(id)?.endMs ?? 0);
    ended.set(record.id, { record, endMs: Math.max(endsMs.get(record.id) ?? 0, ...parentsMs) });
  }
  return [...ended.values()].sort((a, b) => a.endMs - b.endMs);
}

/** Enforces a path's retention. Call it with the path's lock held. */
export class Cleaner {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'log'>,
    private readonly archive: Archive,
  ) {}

  /** @param ledger From before one more version was added. */
  mayHaveWork(path: Path, { records }: VersionLedger): boolean {
    const { versions = Infinity, ageMs = Infinity } = retentionAt(this.context.config, path) ?? {};
    return records.length >= versions || (records[0]?.timeMs ?? Infinity) < this.context.clock.wallMs() - ageMs;
  }

  /** Removes the expired records. It logs its failures rather than throwing, and removes nothing from a damaged folder. */
  async clean(path: Path, folder = folderOf(path)): Promise<void> {
    const retention = retentionAt(this.context.config, path);
    if (retention) await this.enforce(retention, path, folder);
  }

  /** `clean` as if the live file had its version already. @returns whether that has removed any record. */
  makeRoom(path: Path): Promise<boolean> {
    const { versions = Infinity, ageMs } = retentionAt(this.context.config, path) ?? {};
    return this.enforce({ versions: versions - 1, ageMs }, path, folderOf(path));
  }

  private async enforce(retention: Retention, path: Path, folder: Path): Promise<boolean> {
    const { archive, context } = this;
    try {
      const ledger = await archive.ledgerIn(folder);
      const expired = expiredIn(ledger, retention, context.clock.wallMs());
      const [stranger] = ledger.strangers;
      if (expired.length === 0) return false;
      if (stranger) throw new FsError('EIO', `${toText(join(folder, stranger))} is no record`);
      for (const record of expired)
        await (await archive.open(folder, record).catch(ignoring('ENOENT', 'EACCES')))?.close();
      for (const record of expired) await archive.remove(join(folder, recordName(record)));
      return true;
    } catch (error) {
      context.log('warn', `The history of ${toText(path)} is left as it is: ${messageOf(error)}.`);
      return false;
    }
  }
}
