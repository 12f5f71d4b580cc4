import { type Attributes, type Identity, isDirectory } from '../../base/files/attributes';
import { homeOfInode } from '../../base/files/inode-number';
import { lruCache } from '../../base/lru';
import type { Path } from '../../base/path';
import { NO_HOME } from './paths';
import { identityOfPath } from './side/side-numbers';

/** About 20 MiB each. */
const LIMIT = 100_000;

/**
 * Lets a directory keep its inode number in this process as a partition begins and ends, so that a program whose
 * working directory it is can go on. A side numbers directories by their paths, and knows nothing of the federation's.
 */
export class DirectoryIdentities {
  /** The directories seen in the federation, by the inode number that programs were given. */
  private readonly seenInFederation = lruCache<number, Identity & { readonly path: Path }>(LIMIT);
  /** `seenInFederation`, by the identity that a side gives each path. Built when first needed. */
  private onSide: Map<string, Identity> | undefined;
  /** Directories that were first seen on a side. */
  private readonly seenOnSide = lruCache<Path, Identity>(LIMIT);
  /** Those of `seenOnSide` that the federation has by now, by its inode numbers. */
  private readonly adopted = lruCache<number, { readonly generation: number; readonly shown: Identity }>(LIMIT);

  fromFederation(path: Path, attributes: Attributes): Attributes {
    if (!isDirectory(attributes)) return attributes;
    const earlier = this.seenOnSide.get(path);
    if (earlier) {
      this.seenOnSide.delete(path);
      this.adopted.set(attributes.ino, { generation: attributes.generation, shown: earlier });
    }
    const adopted = this.adopted.get(attributes.ino);
    const { ino, generation } = adopted?.generation === attributes.generation ? adopted.shown : attributes;
    if (this.seenInFederation.get(ino)?.path !== path) this.seenInFederation.set(ino, { ino, generation, path });
    this.onSide = undefined;
    return ino === attributes.ino ? attributes : { ...attributes, ino, generation };
  }

  fromSide(path: Path, attributes: Attributes): Attributes {
    if (!isDirectory(attributes)) return attributes;
    this.onSide ??= new Map(
      [...this.seenInFederation.values()].reverse().map((seen) => [keyOf(identityOfPath(seen.path)), seen]),
    );
    const { ino, generation } = this.onSide.get(keyOf(attributes)) ?? attributes;
    if (homeOfInode(ino) === NO_HOME) this.seenOnSide.set(path, { ino, generation });
    return { ...attributes, ino, generation };
  }
}

function keyOf({ ino, generation }: Identity): string {
  return `${ino}:${generation}`;
}
