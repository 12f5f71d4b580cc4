import { isoTimeOf, typeOf } from '../../base/files/attributes';
import { conflictName, nodeInConflictName } from '../../base/files/conflict-name';
import { join, nameOf, parentOf, type Path, ROOT, toEscapedText } from '../../base/path';
import type { Conflict } from '../../federal/reports';
import type { Archive } from './storage/archive';
import type { VersionId } from './storage/format';
import { ledgersBeneath } from './walks';

/** A file that is shown under a conflict name, because another has its own. */
export interface ConflictingFile {
  readonly alias: Path;
  readonly node: string;
  /** Its version, if it is an unresolved branch. */
  readonly branch: VersionId | undefined;
}

/** Where the tree shows an unresolved branch; nowhere once the user has removed or renamed that file. */
export async function aliasOf(archive: Archive, path: Path, branch: VersionId): Promise<Path | undefined> {
  const marked = await archive.shownAt(path, branch);
  // The directory may have been renamed since.
  for (const alias of marked ? [join(parentOf(path), nameOf(marked)), marked] : [])
    if (await archive.statIfThere(alias)) return alias;
  return undefined;
}

/** Every `NAME.fedfs-conflict-NODE` of `path`, whether a branch or another node's file of the same path. */
export async function conflictingFilesOf(
  archive: Archive,
  path: Path,
  branches: Iterable<VersionId>,
): Promise<ConflictingFile[]> {
  const aliases = new Map<Path, VersionId | undefined>();
  for (const { name } of await archive.entriesOf(parentOf(path), { verify: true })) {
    const node = nodeInConflictName(name);
    if (node && conflictName(nameOf(path), node, 1) === name) aliases.set(join(parentOf(path), name), undefined);
  }
  for (const branch of branches) {
    const alias = await aliasOf(archive, path, branch);
    if (alias) aliases.set(alias, branch);
  }
  return [...aliases].map(([alias, branch]) => ({ alias, branch, node: nodeInConflictName(nameOf(alias)) ?? '' }));
}

/** The paths that have unresolved branches. */
export async function branchConflicts(archive: Archive): Promise<Conflict[]> {
  const conflicts: Conflict[] = [];
  for await (const { path, ledger } of ledgersBeneath(archive, ROOT)) {
    if (ledger.unresolved.size === 0) continue;
    const describe = async (shownAt: Path | undefined, id: VersionId | undefined) => {
      const record = ledger.get(id);
      const version = record && ledger.contentsOf(record);
      const found = shownAt && (await archive.statIfThere(shownAt));
      if (!shownAt || !found) return [];
      const about = { type: typeOf(found.mode), size: found.size, mtime: isoTimeOf(found.mtimeNs) };
      const nodes = version ? [version.node] : [];
      return [{ path: toEscapedText(shownAt), nodes, ...about, ...(version && { version: version.id }) }];
    };
    const branches = [];
    for (const id of ledger.unresolved) branches.push(...(await describe(await aliasOf(archive, path, id), id)));
    if (branches.length === 0) continue;
    const versions = [...(await describe(path, ledger.tips[0]?.id)), ...branches];
    conflicts.push({ path: toEscapedText(path), versions });
  }
  return conflicts;
}
