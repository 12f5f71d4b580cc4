import type { FileType } from '../../../base/files/attributes';
import type { Name } from '../../../base/path';
import {
  hasContents,
  type HistoryRecord,
  isId,
  MAX_PARENTS,
  parseRecordName,
  PARTIAL_PREFIX,
  REST_NAME,
  UNRESOLVED_SUFFIX,
  type VersionId,
} from './format';

/** The records of one path, parsed from the listing of its folder. It does no I/O. */
export class VersionLedger {
  /** Parents first, and otherwise by time. */
  readonly records: readonly HistoryRecord[];
  /** The records that none descends from, in the same order. */
  readonly heads: readonly HistoryRecord[];
  /** Branches that wait for `resolve`. */
  readonly unresolved = new Set<VersionId>();
  /** The folders of the paths beneath this one. */
  readonly children: Name[] = [];
  readonly partials: Name[] = [];
  /** Files that this format does not explain. */
  readonly strangers: Name[] = [];
  private readonly byId = new Map<VersionId, HistoryRecord>();

  constructor(entries: Iterable<{ readonly name: Name; readonly type: FileType }> = []) {
    for (const { name, type } of entries) {
      const record = type === 'file' ? parseRecordName(name) : undefined;
      const marked = name.endsWith(UNRESOLVED_SUFFIX) ? name.slice(0, -UNRESOLVED_SUFFIX.length) : '';
      if (record) this.byId.set(record.id, record);
      else if (type === 'directory') this.children.push(name);
      else if (isId(marked)) this.unresolved.add(marked);
      else if (name.startsWith(PARTIAL_PREFIX)) this.partials.push(name);
      else if (name !== REST_NAME) this.strangers.push(name);
    }
    this.records = inOrder(this.byId);
    const parents = new Set(this.records.flatMap((record) => record.parents));
    this.heads = this.records.filter(({ id }) => !parents.has(id));
  }

  get(id: VersionId | undefined): HistoryRecord | undefined {
    return id === undefined ? undefined : this.byId.get(id);
  }

  /**
   * The heads that are no unresolved branches, the latest first. The live file's next record has these as its parents.
   * There are several after writers have closed the file at the same time.
   */
  get tips(): HistoryRecord[] {
    return this.heads.filter(({ id }) => !this.unresolved.has(id)).reverse();
  }

  get nextParents(): VersionId[] {
    return this.tips.slice(0, MAX_PARENTS).map(({ id }) => id);
  }

  /** The version whose bytes the path had as of `record`; none if the file was gone. */
  contentsOf(record: HistoryRecord): HistoryRecord | undefined {
    let at: HistoryRecord | undefined = record;
    for (let left = this.byId.size; at?.kind === 'arrived' && left > 0; left--) at = this.get(at.parents[0]);
    return at && hasContents(at) ? at : undefined;
  }

  /** `id` and all that it descends from, as far as this folder knows. */
  ancestryOf(id: VersionId): Set<VersionId> {
    return ancestryIn(this.byId, id);
  }
}

export function ancestryIn(byId: ReadonlyMap<VersionId, HistoryRecord>, id: VersionId): Set<VersionId> {
  const found = new Set([id]);
  for (const each of found) for (const parent of byId.get(each)?.parents ?? []) found.add(parent);
  return found;
}

/** Parents first, and otherwise by time. A cycle, which only damage can make, is cut anywhere. */
export function inOrder(byId: ReadonlyMap<VersionId, HistoryRecord>): HistoryRecord[] {
  const ordered: HistoryRecord[] = [];
  const seen = new Set<HistoryRecord>();
  const latestFirst = [...byId.values()].sort((a, b) => b.timeMs - a.timeMs || (a.id < b.id ? 1 : -1));
  const stack = latestFirst.map((record) => ({ record, isReady: false }));
  for (let top = stack.pop(); top; top = stack.pop()) {
    const { record, isReady } = top;
    if (isReady) ordered.push(record);
    if (seen.has(record)) continue;
    seen.add(record);
    stack.push({ record, isReady: true });
    for (const parent of record.parents.flatMap((id) => byId.get(id) ?? []))
      stack.push({ record: parent, isReady: false });
  }
  return ordered;
}
