import { orElse } from '../../base/awaitable';
import type { ResolvedFile } from '../../frontends/library/resolve';
import { typeOf } from '../../base/files/attributes';
import { conflictPath } from '../../base/files/conflict-name';
import { ignoring } from '../../base/errors';
import { parentOf, type Path } from '../../base/path';
import type { Client } from '../client/client';

interface ConflictingCopy extends ResolvedFile {
  readonly node: string;
  /** Above 1 if earlier conflicts have left files under the first names. */
  readonly attempt: number;
}

/**
 * The other nodes' differing versions of `path`. The copy of a directory meets them in its listing; that of one file
 * must ask.
 */
export async function conflictingCopiesOf(client: Client, path: Path): Promise<ConflictingCopy[]> {
  const { fileSystem, service } = client;
  const isFile = typeOf((await fileSystem.stat(path)).mode) === 'file';
  if (isFile && (await service.where(path)).homes.length > 1) {
    // So far the copies are equal only by samples, and it is a listing that has them compared in full.
    const pages = client.pages(parentOf(path), { partial: true, verify: true });
    while (!(await pages.next()).done);
  }
  const copiesOn = async (node: string, attempt: number): Promise<ConflictingCopy[]> => {
    const alias = conflictPath(path, node, attempt);
    const attributes = await orElse(fileSystem.stat(alias), ignoring('ENOENT', 'ENAMETOOLONG', 'EIO'));
    return attributes ? [{ node, attempt, path: alias, attributes }, ...(await copiesOn(node, attempt + 1))] : [];
  };
  return (await Promise.all(service.members().map(({ name }) => copiesOn(name, 1)))).flat();
}
