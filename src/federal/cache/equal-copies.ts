import { LRUCache } from 'lru-cache';
import { lruCache } from '../../base/lru';
import { nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { SAMPLED_BYTES } from '../../net/rpc/messages/home-names';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import { askManager } from '../names/asking';
import type { CachedFile } from './file-records';

const MAX_WAITING = 1024;
/** About 15 MiB. */
const MAX_PROVEN = 100_000;

/** Tells which of the equal files that several nodes had under an immutable path may be read in place of the first. */
export class EqualCopies {
  /** By ticket, so that a proof ends with the file's token. */
  private readonly proven = lruCache<number, readonly NodeId[]>(MAX_PROVEN);
  private readonly waiting = new LRUCache<Path, CachedFile>({ max: MAX_WAITING });
  private isProving = false;

  constructor(private readonly context: Pick<Context, 'rpc' | 'membership'>) {}

  /** Samples cover a small file whole. A larger one is compared in the background, and read from its first home meanwhile. */
  isProven(path: Path, file: CachedFile, node: NodeId): boolean {
    if (file.attributes.size <= SAMPLED_BYTES) return true;
    const homes = this.proven.get(file.ticket);
    if (homes) return homes.includes(node);
    this.waiting.set(path, file);
    if (!this.isProving) void this.proveAll();
    return false;
  }

  private async proveAll(): Promise<void> {
    this.isProving = true;
    for (let [next] = this.waiting.rentries(); next; [next] = this.waiting.rentries()) {
      const [path, file] = next as [Path, CachedFile];
      const proving = askManager(this.context, parentOf(path), toManager.proveCopies, { name: nameOf(path) });
      const reply = await proving.catch(() => undefined);
      // After a failure the queue is dropped. The next read of each file queues it again.
      if (!reply) this.waiting.clear();
      else this.proven.set(file.ticket, reply.homes);
      this.waiting.delete(path);
    }
    this.isProving = false;
  }
}
