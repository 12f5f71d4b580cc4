import type { Identity } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import type { GlobalId } from '../../net/rpc/messages/replicas';

/** About 50 MiB. */
const MAX_DIRECTORIES = 250_000;

/** For each directory of this store that other nodes have too: the identity that its manager chose for the whole. */
export class SharedDirectories {
  /** By the inode number of this node's part. */
  private readonly wholes = lruCache<number, { readonly generation: number; readonly whole: GlobalId }>(
    MAX_DIRECTORIES,
  );

  note(part: Identity, { ino, generation, birthtimeNs }: GlobalId): void {
    this.wholes.set(part.ino, { generation: part.generation, whole: { ino, generation, birthtimeNs } });
  }

  wholeOf(ino: number, generation: number): GlobalId | undefined {
    const known = this.wholes.get(ino);
    return known?.generation === generation ? known.whole : undefined;
  }

  forget(ino: number): void {
    this.wholes.delete(ino);
  }
}
