import type { Tree } from '../api/tree';
import type { NewFile } from '../core/attributes';
import { type Path, toEscapedText } from '../core/path';
import type { Client } from '../client/client';
import type { OpenFile } from '../federal/file-system';
import type { Found, Reader, Side, Writer } from './side';

export class FederalSide implements Side {
  readonly names: Tree;
  private readonly trees = new Map<string | undefined, Tree>();

  /** @param homeFor Names the node for a new file. By default, placement decides. */
  constructor(
    private readonly client: Client,
    private readonly homeFor?: (path: Path, sizeBytes: number) => string | undefined,
  ) {
    this.names = client.fileSystem;
    this.trees.set(undefined, this.names);
  }

  show(path: Path): string {
    return toEscapedText(path);
  }

  async stat(path: Path): Promise<Found> {
    const attributes = await this.names.stat(path);
    return { ...attributes, id: `${attributes.ino}:${attributes.generation}` };
  }

  list(path: Path): ReturnType<Side['list']> {
    return this.client.pages(path, { partial: true, verify: true });
  }

  async open(path: Path): Promise<Reader> {
    return readerOf(await this.names.open(path, { access: 'read' }));
  }

  create(path: Path, file: NewFile, finalPath: Path, sizeBytes: number): Promise<Writer> {
    const home = this.homeFor?.(finalPath, sizeBytes);
    const tree = this.trees.get(home) ?? this.client.treeAt(home);
    this.trees.set(home, tree);
    return tree.open(path, { access: 'write', create: file, exclusive: true, placeAs: finalPath });
  }
}

export function readerOf(file: OpenFile): Reader {
  return {
    metadata: file.attributes,
    stat: async () => (await file.stat()).attributes,
    read: (offset, length) => file.read(offset, length),
    seek: (offset, target) => file.seek(offset, target),
    sync: (dataOnly) => file.sync(dataOnly),
    close: () => file.close(),
  };
}
