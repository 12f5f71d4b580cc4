import { ignoring } from '../../base/errors';
import { type FileType, typeOf } from '../../base/files/attributes';
import { isInHistory, subjectOf } from '../../base/files/history-paths';
import { asPath, type Bytes, isPath, isWithin, join, parentOf, type Path, ROOT } from '../../base/path';
import { walkTree } from '../../base/walk';
import type { Archive } from './storage/archive';
import { folderOf, mayBeShortened, REST_NAME, restOf } from './storage/format';
import type { VersionLedger } from './storage/ledger';

export interface PathLedger {
  readonly path: Path;
  readonly folder: Path;
  readonly ledger: VersionLedger;
}

/** Where `path` is once `from`, which holds it and is not the root, has become `to`. @throws ENAMETOOLONG */
export function movedPath(path: Path, from: Path, to: Path): Path {
  return asPath((to + path.slice(from.length)) as Bytes);
}

/** The ledgers of `top` and of every path beneath it that has a folder, the deepest first. */
export async function* ledgersBeneath(archive: Archive, top: Path): AsyncGenerator<PathLedger> {
  const read = async (folder: Path) => ({ folder, ledger: await archive.ledgerIn(folder) });
  async function* childrenOf({ folder, ledger }: Omit<PathLedger, 'path'>) {
    for (const child of ledger.children) {
      const beneath = `${folder}/${child}` as Bytes;
      if (isPath(beneath)) yield await read(beneath);
    }
  }
  const start = await read(restOf(top) ? parentOf(folderOf(top)) : folderOf(top));
  for await (const { folder, ledger } of walkTree(start, childrenOf, 'bottom-up')) {
    const rest = mayBeShortened(folder) ? await archive.readNote(join(folder, REST_NAME)) : undefined;
    const path = rest ? (`${subjectOf(parentOf(folder))}${rest}` as Bytes) : subjectOf(folder);
    if (path && isPath(path) && isWithin(path, top)) yield { path, folder, ledger };
  }
}

/** The live tree at `top`, each directory before its contents. It passes over what cannot be listed. */
export async function* filesBeneath(archive: Archive, top: Path): AsyncGenerator<{ path: Path; type: FileType }> {
  const found = await archive.statIfThere(top);
  if (!found) return;
  yield* walkTree({ path: top, type: typeOf(found.mode) }, async ({ path, type }) => {
    const entries = type === 'directory' ? await archive.entriesOf(path).catch(ignoring('EACCES', 'ENOTDIR')) : [];
    const children = (entries ?? []).map((entry) => ({ path: join(path, entry.name), type: entry.type }));
    return children.filter((child) => path !== ROOT || !isInHistory(child.path)).reverse();
  });
}
