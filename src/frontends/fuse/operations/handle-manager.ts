import { constants } from 'node:os';
import { andThen, type Awaitable, trying } from '../../../base/awaitable';
import { allFinished } from '../../../base/tasks';
import type { OpenFile } from '../../../federal/file-system';
import type { FuseDevice } from '../addon';
import { CachedPages, type FuseHandle, type Inode, isReadWrite, type SharedFile } from '../cache/inode';
import type { PageCache } from '../cache/page-cache';
import type { SharedMemoryGuard } from '../cache/shared-memory';
import { FEATURE, NOTIFY, OPEN_REPLY } from '../protocol';
import { encodeStore, type OpenReply } from '../replies';
import type { OpenFlags } from '../requests';
import type { HandleTable } from './handlers';
import type { Locks } from './locks';

/** Gives an open file its handle, chooses how its data travels, and closes it when the kernel releases the handle. */
export class HandleManager {
  private mayPassThrough = false;
  private directIoKeepsMappingsRight = false;
  private readonly releases = new Map<FuseHandle, Promise<void>>();

  constructor(
    private readonly handles: HandleTable<FuseHandle>,
    private readonly pages: PageCache,
    private readonly sharedMemory: SharedMemoryGuard,
    private readonly locks: Locks,
    private readonly device: FuseDevice,
  ) {}

  useFeatures(features: bigint): void {
    this.mayPassThrough = (features & FEATURE.passthrough) !== 0n;
    this.directIoKeepsMappingsRight = (features & FEATURE.directIoAllowsMmap) !== 0n;
  }

  /**
   * The descriptor of `file` in this node's store, if the kernel can do its I/O there.
   * @param inode Unless the file is new to the kernel.
   */
  borrowDescriptor(file: OpenFile, inode?: Inode): Awaitable<number | undefined> {
    return this.mayPassThrough && inode?.findHandle()?.backingId !== 0 ? file.passThrough() : undefined;
  }

  /** Puts a small file into the kernel's pages, to save its read. That locks pages, so it is only for a file without any. */
  fillPages(inode: Inode, file: OpenFile): void {
    const { version, size } = file.attributes;
    if (inode.pages ?? inode.handles) return;
    const contents = size > 0 && version === inode.attributes.version ? file.contents : undefined;
    if (!contents || this.device.send(0, NOTIFY.store, encodeStore(inode.id, contents)) < 0) return;
    inode.pages = new CachedPages(version, size);
    inode.pages.isEmpty = false;
  }

  register(inode: Inode, shared: SharedFile, flags: OpenFlags, fd: number | undefined): OpenReply {
    // The kernel requires that all opens of an inode agree on passthrough, and on the file behind it.
    const backingId = inode.findHandle()?.backingId ?? this.openBacking(fd);
    const route =
      backingId > 0 ? (fd === undefined ? 'direct' : 'passthrough') : this.routeFor(inode, shared.file, flags);
    const handle = this.handles.add((id) => ({ id, inode, shared, route, backingId, executes: flags.executes }));
    (inode.handles ??= new Set()).add(handle);

    let reply = route === 'direct' ? OPEN_REPLY.directIo : 0;
    if (backingId > 0) reply |= OPEN_REPLY.passthrough;
    else if (this.pages.noteOpen(inode, shared.file.attributes)) reply |= OPEN_REPLY.keepCache;
    return { handle: handle.id, flags: reply, backingId };
  }

  /** What some handles need before the kernel gets them. If that fails, the handle is released. */
  prepare(opened: OpenReply, flags: OpenFlags): Promise<unknown> | undefined {
    const handle = this.handles.get(opened.handle);
    const steps = [
      flags.executes ? handle.shared.file.reserve('execute') : undefined,
      flags.access === 'read-write' ? this.sharedMemory.noteOpen(handle) : undefined,
      // A shared mapping can be written only if its descriptor can also be read. With passthrough it is the store's.
      flags.access === 'read-write' && opened.backingId === 0 ? this.pages.beginCopies(handle.inode) : undefined,
      this.pages.checkSize(handle),
    ].filter((step) => step !== undefined);
    if (steps.length === 0) return undefined;
    return allFinished(steps).catch(async (error: unknown) => {
      await this.release(handle.id);
      throw error;
    });
  }

  release(id: number): Awaitable<undefined> {
    const handle = this.handles.take(id);
    const closing = trying(() => this.close(handle));
    if (!(closing instanceof Promise)) return undefined;
    this.releases.set(handle, closing);
    return closing.finally(() => this.releases.delete(handle)).then(() => undefined);
  }

  releaseAll(): Promise<PromiseSettledResult<undefined>[]> {
    return Promise.allSettled(this.handles.ids().map(async (id) => this.release(id)));
  }

  /** Resolves when the handles of this file that the kernel has released are closed. */
  async awaitReleases(ino: number): Promise<void> {
    const ofFile = [...this.releases].filter(([{ inode }]) => inode.attributes.ino === ino);
    await Promise.allSettled(ofFile.map(([, closing]) => closing));
  }

  /** Before an open. If it overtook the last close, it would miss the handle that a lock token keeps, and end the token. */
  awaitLockersReleases(inode: Inode): Promise<void> | undefined {
    return this.releases.size > 0 && this.locks.hasAny(inode) ? this.awaitReleases(inode.attributes.ino) : undefined;
  }

  private close(handle: FuseHandle): Awaitable<void> {
    const { inode } = handle;
    inode.handles?.delete(handle);
    if (isReadWrite(handle) && !inode.findHandle(isReadWrite)) this.pages.copies.end(inode.id);
    if (inode.handles?.size === 0) {
      inode.handles = undefined;
      this.pages.noteLastClose(inode);
      if (handle.backingId > 0) this.device.closeBacking(handle.backingId);
    }
    return andThen(this.locks.releaseHandle(handle), () => handle.shared.release());
  }

  private routeFor(inode: Inode, file: OpenFile, { access, appends, executes }: OpenFlags): FuseHandle['route'] {
    // Through its pages the kernel would cut an append in two where it believes a page ends.
    if (appends && access !== 'read') return 'direct';
    // Writes with passthrough on the file's home are announced to nobody, and sendfile(2) would go on using old pages.
    if (file.sharing === 'unseen' && this.directIoKeepsMappingsRight && !executes) return 'direct';
    return access === 'write' && !inode.handles && this.directIoKeepsMappingsRight ? 'direct' : 'cached';
  }

  private openBacking(fd: number | undefined): number {
    const id = fd === undefined ? 0 : this.device.openBacking(fd);
    // Without CAP_SYS_ADMIN, or on a stacked file system, every other attempt would fail too.
    if (id === -constants.errno.EPERM || id === -constants.errno.ELOOP) this.mayPassThrough = false;
    return Math.max(id, 0);
  }
}
