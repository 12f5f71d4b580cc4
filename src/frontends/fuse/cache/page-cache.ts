import { succeedsWithin, systemClock } from '../../../base/clock';
import type { Attributes } from '../../../base/files/attributes';
import type { OpenFile } from '../../../federal/file-system';
import { NOTIFY } from '../protocol';
import { encodeGrowth, encodeInodeInvalidation } from '../replies';
import { CachedPages, type FuseHandle, type Inode } from './inode';
import type { Notifier } from './notifier';
import { PageCopies } from './page-copies';

const RECALL_WAIT_MS = 100;
/** The kernel takes a new size at once, but the notification returns only after it has locked the last page, which the waiting read may hold. */
const LOCKED_PAGE_WAIT_MS = 20;

/** An open file that other processes have open too. */
interface SharedSize {
  /** It may have grown since the kernel last got its size, without the home saying so. */
  isBehind: boolean;
  catchingUp: Promise<void> | undefined;
}

/**
 * Keeps the kernel's pages right. Before a read the kernel renews expired attributes, and drops the pages if the size or
 * the modification time has changed. That misses two changes within one tick of the clock, so versions are compared too.
 *
 * An explicit drop makes the kernel ignore attributes that are on their way to it, a new size included. So it is used
 * only where the kernel would not drop by itself, and whoever asks for one waits for it.
 *
 * It also keeps the kernel's size of an open file right while other processes write it. sendfile(2), splice(2),
 * copy_file_range(2) and RWF_APPEND use that size without asking for it.
 */
export class PageCache {
  readonly copies: PageCopies;
  private readonly shared = new WeakMap<Inode, SharedSize>();

  /** @param readRequests Resolves when the requests that the kernel has queued so far have been read. */
  constructor(
    private readonly notifier: Notifier,
    maxCopiedBytes: number,
    readRequests: () => Promise<void>,
  ) {
    this.copies = new PageCopies(maxCopiedBytes, async (ranges) => {
      const bodies = ranges.map(({ nodeId, offset, length }) => encodeInodeInvalidation(nodeId, offset, length));
      await Promise.all(bodies.map((body) => notifier.send(NOTIFY.invalidateInode, body)));
      // Older kernels write back from a temporary page, and drop the real one without waiting for that.
      await readRequests();
    });
  }

  /** Before an open that allows a writable mapping. Once it resolves, every page that the kernel has is copied. */
  beginCopies({ id, pages }: Inode): Promise<void> | undefined {
    if (this.copies.begin(id) && pages?.isEmpty === false) this.drop(id, pages);
    return pages?.dropping;
  }

  /** Whether the kernel would keep old pages even after being told these attributes. */
  wouldStayStale({ pages, attributes: told }: Inode, { version, size, mtimeNs }: Attributes): boolean {
    return pages?.isEmpty === false && pages.version !== version && pages.size === size && told.mtimeNs === mtimeNs;
  }

  /** Call before `inode.attributes` is replaced by a reply that the kernel compares with what it has. */
  noteReply(inode: Inode, attributes: Attributes): void {
    const { pages } = inode;
    if (!pages || this.wouldStayStale(inode, attributes)) return;
    pages.version = attributes.version;
    pages.noteSize(attributes.size);
  }

  /** For a reply from which the kernel takes new times without dropping anything. */
  noteChange({ pages }: Inode, { size }: Attributes): void {
    if (!pages) return;
    pages.version = NaN;
    pages.noteSize(size);
  }

  /** @returns whether the kernel may keep the pages that it has. */
  noteOpen(inode: Inode, { version }: Attributes): boolean {
    const pages = (inode.pages ??= new CachedPages(NaN, inode.attributes.size));
    const isCurrent = pages.version === version;
    pages.version = version;
    return isCurrent;
  }

  /** Resolves once no page is older than `version`. */
  async renew({ id, pages }: Inode, version: number): Promise<void> {
    if (!pages) return;
    if (!pages.isEmpty && pages.version !== version) {
      pages.version = version;
      this.drop(id, pages);
    }
    await pages.dropping;
  }

  /**
   * Before another node changes the file. Only mappings need this, since they never ask for attributes. The change may
   * be holding back reads, so it does not wait for pages that those have locked.
   */
  recall({ id, pages, handles }: Inode): Promise<unknown> | undefined {
    if (!handles || !pages || pages.isEmpty || pages.transfers.size > 0) return undefined;
    this.drop(id, pages);
    const settled = new Promise<void>((resolve) => {
      pages.onTransfer = resolve;
      void pages.dropping?.then(resolve);
    });
    return succeedsWithin(systemClock, RECALL_WAIT_MS, settled);
  }

  isShared(inode: Inode): boolean {
    return this.shared.has(inode);
  }

  /** Whether nothing has been read since the home announced a change. Until the next read it announces only growth. */
  isUnread(inode: Inode): boolean {
    return this.shared.get(inode)?.isBehind === true;
  }

  /** As `OpenFileListener.shared`. */
  noteOpenElsewhere(inode: Inode | undefined): void {
    if (inode) this.noteShared(inode);
  }

  /** For a new handle. */
  checkSize({ inode, shared: { file }, backingId }: FuseHandle): Promise<void> | undefined {
    if (file.sharing) this.noteShared(inode);
    const hasGrown = backingId === 0 && file.attributes.size > (inode.pages?.size ?? Infinity);
    return hasGrown ? this.refresh(inode, undefined) : undefined;
  }

  noteLastClose(inode: Inode): void {
    this.shared.delete(inode);
  }

  /** As `OpenFileListener.changed`. */
  changed(inode: Inode | undefined, size: number | undefined): Promise<boolean> | undefined {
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
    if (size !== undefined) await this.replace(inode, size);
  }

  private async pushSize(inode: Inode, file: OpenFile): Promise<void> {
    const toldSize = inode.pages?.size ?? 0;
    const size = await sizeOf(file);
    if (size > toldSize) await succeedsWithin(systemClock, LOCKED_PAGE_WAIT_MS, this.grow(inode, size));
  }

  /**
   * After another node has changed the file: drops its pages and gives the kernel its size. It does not wait for pages that this mount is writing, since that write may
   * be waiting for the other node's pages in turn.
   */
  private async replace(inode: Inode, size: number): Promise<void> {
    const { id, pages } = inode;
    if (pages?.isEmpty === false) this.drop(id, pages);
    const isLarger = size > (pages?.leastSize ?? 0);
    if (pages && !isLarger) pages.leastSize = size;
    const done = isLarger ? this.grow(inode, size) : pages?.dropping;
    if (!done || (pages?.writes ?? 0) > 0) return;
    const settled = new Promise<void>((resolve) => {
      if (pages) pages.onWrite = resolve;
      void done.then(resolve);
    });
    await succeedsWithin(systemClock, RECALL_WAIT_MS, settled);
  }

  /**
   * The kernel takes a larger size only from data that is stored beyond its own, and does so before it copies the data
   * (fuse_notify_store). That copy is made to fail: the kernel may have the size already, and a mapping may be changing
   * that very byte. The last page, which may have zeros beyond the old end, is dropped.
   */
  private grow({ id, pages }: Inode, size: number): Promise<void> {
    void this.notifier.send(NOTIFY.store, encodeGrowth(id, size));
    const done = this.notifier.send(NOTIFY.invalidateInode, encodeInodeInvalidation(id, size - 1, 1));
    if (!pages) return done;
    pages.size = Math.max(pages.size, size);
    pages.leastSize = size;
    this.noteDropping(pages, done);
    return done;
  }

  private drop(nodeId: number, pages: CachedPages): void {
    pages.isEmpty = true;
    this.noteDropping(pages, this.notifier.send(NOTIFY.invalidateInode, encodeInodeInvalidation(nodeId, 0)));
  }

  private noteDropping(pages: CachedPages, done: Promise<void>): void {
    const dropping = done.then(() => {
      if (pages.dropping === dropping) pages.dropping = undefined;
    });
    pages.dropping = dropping;
  }
}

async function sizeOf(file: OpenFile): Promise<number> {
  return (await file.stat()).attributes.size;
}
