import { type Attributes, isDirectory } from '../../../base/files/attributes';
import type { Bytes, Name, Path } from '../../../base/path';
import type { Entry, Page } from '../../../federal/file-system';
import type { Message } from '../../../net/rpc/message';
import { toCopyHolder } from '../../../net/rpc/messages/branch';
import type { NodeId, Rpc } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import type { Readable } from '../../history/storage/format';
import type { PartitionSide } from './side';

/** A file in a store of this side, as the partition found it. */
export interface StoredCopy {
  readonly holder: NodeId;
  readonly path: Path;
  readonly attributes: Attributes;
}

/** The union of the stores of one side. A directory beats a file, and of two files the newer shows. */
export class StoreUnion {
  constructor(
    private readonly rpc: Rpc,
    readonly side: PartitionSide,
  ) {}

  async find(path: Path): Promise<StoredCopy | undefined> {
    let best: StoredCopy | undefined;
    for (const { holder, reply } of await this.askAll(toCopyHolder.stat, { path })) {
      const { attributes } = reply;
      if (attributes && (!best || beats(attributes, best.attributes))) best = { holder, path, attributes };
    }
    return best;
  }

  /** All entries from `after` up to the last that it gives, in cookie order. */
  async list(path: Path, after: number): Promise<Omit<Page, 'missing'>> {
    const pages = (await this.askAll(toCopyHolder.list, { path, after })).map(({ reply }) => reply);
    const end = Math.min(...pages.map(({ entries, isLast }) => (isLast ? Infinity : (entries.at(-1)?.cookie ?? 0))));
    const union = new Map<Name, Entry>();
    for (const entry of pages.flatMap(({ entries }) => entries)) {
      if (entry.cookie <= end && union.get(entry.name)?.type !== 'directory') union.set(entry.name, entry);
    }
    return { entries: [...union.values()].sort((a, b) => a.cookie - b.cookie), isLast: end === Infinity };
  }

  readerOf({ holder, path, attributes: { version } }: StoredCopy): Readable {
    const read: Readable['read'] = async (offset, length) =>
      (await this.rpc.call(holder, toCopyHolder.read, { path, version, offset, length })).data;
    return { read };
  }

  async targetOf({ holder, path }: StoredCopy): Promise<Bytes> {
    return (await this.rpc.call(holder, toCopyHolder.readlink, { path })).target;
  }

  private async askAll<Request, Reply>(message: Message<Request, Reply>, request: Request) {
    const ask = async (holder: NodeId) => {
      try {
        return [{ holder, reply: await this.rpc.call(holder, message, request) }];
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
        this.side.forget(holder);
        return [];
      }
    };
    return (await Promise.all((await this.side.reachable()).map(ask))).flat();
  }
}

function beats(one: Attributes, other: Attributes): boolean {
  return isDirectory(one) === isDirectory(other) ? one.mtimeNs > other.mtimeNs : isDirectory(one);
}
