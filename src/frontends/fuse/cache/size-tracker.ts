import { succeedsWithin, systemClock } from '../../../base/clock';
import type { OpenFile } from '../../../federal/file-system';
import type { InodeTable } from './inode-table';
import type { FuseHandle, Inode } from './inode';
import type { PageCache } from './page-cache';

/** The kernel takes a new size at once, but the notification returns only after it has locked the last page, which the waiting read may hold. */
const LOCKED_PAGE_WAIT_MS = 20;

/** An open file that other processes have open too. */
interface SharedSize {
  /** It may have grown since the kernel last got its size, without the home saying so. */
  isBehind: boolean;
  catchingUp: Promise<void> | undefined;
}

/**
 * Keeps the kernel's size of an open file right while other processes write it. sendfile(2), splice(2),
 * copy_file_range(2) and RWF_APPEND use that size without asking for it.
 */
export class SizeTracker {
  private readonly shared = new WeakMap<Inode, SharedSize>();

  constructor(
    private readonly inodes: InodeTable,
    private readonly pages: PageCache,
  ) {}

  isShared(inode: Inode): boolean {
    return this.shared.has(inode);
  }

  /** Whether nothing has been read since the home announced a change. Until the next read it announces only growth. */
  isUnread(inode: Inode): boolean {
    return this.shared.get(inode)?.isBehind === true;
  }

  /** As `Opener.shared`. */
  noteOpenElsewhere(ino: number): void {
    const inode = this.inodes.withIno(ino);
    if (inode) this.noteShared(inode);
  }

  noteOpen({ inode, shared: { file }, backingId }: FuseHandle): Promise<void> | undefined {
    if (file.sharing) this.noteShared(inode);
    const hasGrown = backingId === 0 && file.attributes.size > (inode.pages?.size ?? Infinity);
    return hasGrown ? this.refresh(inode, undefined) : undefined;
  }

  noteLastClose(inode: Inode): void {
    this.shared.delete(inode);
  }

  /** As `Opener.changed`. */
  changed(ino: number, size: number | undefined): Promise<boolean> | undefined {
    const inode = this.inodes.withIno(ino);
    if (!inode?.handles) return undefined;
    this.noteShared(inode).isBehind = true;
    return this.refresh(inode, size).then(() => (inode.findHandle()?.backingId ?? 0) > 0);
  }

  /** Before a read is answered, so that the kernel does not then stop at an old size. */
  catchUp({ inode, shared: { file } }: FuseHandle): Promise<void> | undefined {
    const shared = this.shared.get(inode);
    if (!shared?.isBehind) return shared?.catchingUp;
    shared.isBehind = false;
    const catchingUp = this.pushSize(inode, file).finally(() => {
      if (shared.catchingUp === catchingUp) shared.catchingUp = undefined;
    });
    return (shared.catchingUp = catchingUp);
  }

  private noteShared(inode: Inode): SharedSize {
    const shared = this.shared.get(inode) ?? { isBehind: false, catchingUp: undefined };
    this.shared.set(inode, shared);
    return shared;
  }

  private async refresh(inode: Inode, knownSize: number | undefined): Promise<void> {
    const handle = inode.findHandle(({ shared }) => shared.access !== 'write');
    const size = knownSize ?? (await handle?.shared.borrow(sizeOf));
    if (size !== undefined) await this.pages.replace(inode, size);
  }

  private async pushSize(inode: Inode, file: OpenFile): Promise<void> {
    const toldSize = inode.pages?.size ?? 0;
    const size = await sizeOf(file);
    if (size > toldSize) await succeedsWithin(systemClock, LOCKED_PAGE_WAIT_MS, this.pages.grow(inode, size));
  }
}

async function sizeOf(file: OpenFile): Promise<number> {
  return (await file.stat()).attributes.size;
}
