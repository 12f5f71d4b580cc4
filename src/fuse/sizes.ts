import { succeedsWithin, systemClock } from '../core/clock';
import type { OpenFile, Tail } from '../federal/file-system';
import { findHandle, type Handle } from './handles';
import type { Inode, Inodes } from './inodes';
import type { PageCache } from './page-cache';

/** The kernel takes a size at once, but confirms it only when it has the last page, which the waiting read may hold. */
const LOCKED_PAGE_WAIT_MS = 20;

/** An open file that other processes have open too. */
interface Shared {
  /** It may have grown since the kernel last got its size, without the home saying so. */
  isBehind: boolean;
  catchingUp: Promise<void> | undefined;
}

/**
 * Keeps the kernel's size of an open file right while other processes write it. sendfile(2), splice(2),
 * copy_file_range(2) and RWF_APPEND use that size without asking for it.
 */
export class Sizes {
  private readonly shared = new WeakMap<Inode, Shared>();

  constructor(
    private readonly inodes: Inodes,
    private readonly pages: PageCache,
  ) {}

  isShared(inode: Inode): boolean {
    return this.shared.has(inode);
  }

  /** As `Opener.shared`. */
  noteOpenElsewhere(ino: number): void {
    const inode = this.inodes.withIno(ino);
    if (inode) this.noteShared(inode);
  }

  noteOpen({ inode, shared: { file }, backingId }: Handle): Promise<void> | undefined {
    if (file.sharing) this.noteShared(inode);
    const hasGrown = backingId === 0 && file.attributes.size > (inode.pages?.size ?? Infinity);
    return hasGrown ? this.refresh(inode, undefined) : undefined;
  }

  noteLastClose(inode: Inode): void {
    this.shared.delete(inode);
  }

  /** As `Opener.changed`. */
  changed(ino: number, tail: Tail | undefined): Promise<boolean> | undefined {
    const inode = this.inodes.withIno(ino);
    if (!inode?.handles) return undefined;
    this.noteShared(inode).isBehind = true;
    return this.refresh(inode, tail).then(() => (findHandle(inode)?.backingId ?? 0) > 0);
  }

  /** Before a read is answered, so that the kernel does not then stop at an old size. */
  catchUp({ inode, shared: { file } }: Handle): Promise<void> | undefined {
    const shared = this.shared.get(inode);
    if (!shared?.isBehind) return shared?.catchingUp;
    shared.isBehind = false;
    const catchingUp = this.pushSize(inode, file).finally(() => {
      if (shared.catchingUp === catchingUp) shared.catchingUp = undefined;
    });
    return (shared.catchingUp = catchingUp);
  }

  private noteShared(inode: Inode): Shared {
    const shared = this.shared.get(inode) ?? { isBehind: false, catchingUp: undefined };
    this.shared.set(inode, shared);
    return shared;
  }

  private async refresh(inode: Inode, known: Tail | undefined): Promise<void> {
    const handle = findHandle(inode, ({ shared }) => shared.access !== 'write');
    const tail = known ?? (await handle?.shared.borrow((file) => tailOf(file)));
    if (tail) await this.pages.replace(inode, tail);
  }

  private async pushSize(inode: Inode, file: OpenFile): Promise<void> {
    const tail = await tailOf(file, inode.pages?.size);
    if (tail) await succeedsWithin(systemClock, LOCKED_PAGE_WAIT_MS, this.pages.grow(inode, tail));
  }
}

/** @returns `undefined` unless the file is larger than `knownSize`. */
async function tailOf(file: OpenFile, knownSize = -1): Promise<Tail | undefined> {
  const { size } = (await file.stat()).attributes;
  if (size <= knownSize) return undefined;
  const [lastByte = 0] = size === 0 ? [] : await file.read(size - 1, 1);
  return { size, lastByte };
}
