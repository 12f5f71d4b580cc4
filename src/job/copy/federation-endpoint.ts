import type { Tree } from '../../frontends/library/resolve';
import type { NewFile } from '../../base/files/attributes';
import { type Path, toEscapedText, nameOf } from '../../base/path';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import type { Client } from '../client/client';
import type { FileLock, OpenFile } from '../../federal/file-system';
import { ALL_BYTES, writerOf } from './endpoint';
import type { EndpointStat, CopyReader, CopyEndpoint, CopyWriter } from './endpoint';

const LOCK: FileLock = { ...ALL_BYTES, family: 'range', owner: 'writer', pid: process.pid };

export class FederationEndpoint implements CopyEndpoint {
  readonly names: Tree;
  readonly show = toEscapedText;
  private readonly trees = new Map<string | undefined, Tree>();

  /** @param homeFor Names the node for a new file. By default, placement decides. */
  constructor(
    private readonly client: Client,
    private readonly homeFor?: (path: Path, sizeBytes: number) => string | undefined,
  ) {
    this.names = client.fileSystem;
    this.trees.set(undefined, this.names);
  }

  warningOn(path: Path): string | undefined {
    if (!looksLikeConflictName(nameOf(path))) return undefined;
    return `${this.show(path)} is in conflict with another node's version, and both are copied; see "fedfs conflicts".`;
  }

  async stat(path: Path): Promise<EndpointStat> {
    const attributes = await this.names.stat(path);
    return { ...attributes, id: `${attributes.ino}:${attributes.generation}` };
  }

  list(path: Path): ReturnType<CopyEndpoint['list']> {
    return this.client.pages(path, { partial: true, verify: true });
  }

  async open(path: Path): Promise<CopyReader> {
    return readerOf(await this.names.open(path, { access: 'read' }));
  }

  async create(path: Path, create: NewFile, finalPath: Path, sizeBytes: number): Promise<CopyWriter> {
    const home = this.homeFor?.(finalPath, sizeBytes);
    const tree = this.trees.get(home) ?? this.client.treeAt(home);
    this.trees.set(home, tree);
    const file = await tree.open(path, { access: 'write', create, exclusive: true, placeAs: finalPath });
    return writerOf(file, () => file.lock(LOCK));
  }
}

export function readerOf(file: OpenFile): CopyReader {
  return {
    metadata: file.attributes,
    stat: async () => (await file.stat()).attributes,
    read: (offset, length) => file.read(offset, length),
    seek: (offset, target) => file.seek(offset, target),
    sync: (dataOnly) => file.sync(dataOnly),
    isLocked: async () => (await file.testLock({ ...LOCK, owner: 'reader' })) !== undefined,
    close: () => file.close(),
  };
}
