import { type Awaitable, orElse } from '../../base/awaitable';
import type { NewFile } from '../../base/files/attributes';
import { systemClock } from '../../base/clock';
import { readPiece } from '../../base/files/pieces';
import { join, nameOf, parentOf, type Path, ROOT, toBuffer, toEscapedText } from '../../base/path';
import { using } from '../../base/tasks';
import { readAndClose } from '../../store/walk';
import { beneath } from './local-paths';
import { openLocalTree } from '../../store/local-store';
import { statOrFail, type Store } from '../../store/store';
import { ALL_BYTES, writerOf } from './endpoint';
import type { EndpointStat, CopyReader, CopyEndpoint, CopyWriter } from './endpoint';

/** A local directory. Paths start at it, so the longest that the federation allows fits too. */
export class LocalEndpoint implements CopyEndpoint {
  readonly names: Store;

  /** @param root Its real path. */
  constructor(readonly root: Path) {
    this.names = openLocalTree(toBuffer(root), systemClock);
  }

  show(path: Path): string {
    return toEscapedText(beneath(this.root, path));
  }

  async stat(path: Path): Promise<EndpointStat> {
    const found = await statOrFail(this.names, path);
    return { ...found, id: `${found.dev}:${found.ino}:${found.generation}` };
  }

  async *list(path: Path): ReturnType<CopyEndpoint['list']> {
    for await (const { names, types } of readAndClose(await this.names.openDirectory(path)))
      yield names.map((name, index) => ({ name, type: types[index] ?? 'file' }));
  }

  async open(path: Path): Promise<CopyReader> {
    const file = await this.names.open(path, 'read');
    const metadata = await orElse(file.stat(), async (error: unknown) => {
      await file.close();
      throw error;
    });
    return {
      metadata,
      stat: () => file.stat(),
      read: (offset, length) => readPiece(file, offset, length),
      seek: (offset, target) => file.seek(offset, target),
      sync: (dataOnly) => file.sync(dataOnly),
      isLocked: async () => (await file.findLock(ALL_BYTES)) !== undefined,
      close: () => file.close(),
    };
  }

  async create(path: Path, wanted: NewFile): Promise<CopyWriter> {
    const file = await this.names.create(path, wanted, 'write');
    return writerOf(file, () => file.lock('range', ALL_BYTES));
  }

  close(): Awaitable<void> {
    return this.names.close();
  }
}

/** Opens a tree at its top, and a file at its parent. @param path A real path. */
export function withLocal(
  path: Path,
  isTree: boolean,
  use: (place: { endpoint: LocalEndpoint; path: Path }) => Promise<void>,
): Promise<void> {
  const endpoint = new LocalEndpoint(isTree ? path : parentOf(path));
  return using(endpoint, () => use({ endpoint, path: isTree ? ROOT : join(ROOT, nameOf(path)) }));
}
