import { constants } from 'node:os';
import { type AccessMode, type Attributes, haveSameRights } from '../../../base/files/attributes';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { join, type Path, ROOT } from '../../../base/path';
import { checkOpen, modeWithoutSetId } from '../../../base/files/permissions';
import { groupsOf } from '../../../base/host/processes';
import type { OpenFile } from '../../../federal/file-system';
import type { FuseDevice } from '../addon';
import type { Context } from '../context';
import { findHandle, type FuseHandle, reopenUnlinked, SharedFile } from '../handles';
import type { Inode } from '../cache/inode-table';
import type { LockHandlers } from './locks';
import { CachedPages } from '../cache/page-cache';
import { FEATURE, NOTIFY, OPEN_REPLY } from '../protocol';
import { encodeCreated, encodeOpened, encodeStore, type OpenReply, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader, OpenFlags } from '../requests';

const NOT_REGULAR = ['ELOOP', 'EISDIR', 'ENXIO'] as const;
const ignoreOtherThanFile = ignoring('ENOENT', 'ENOTDIR', ...NOT_REGULAR);

function isReadWrite({ shared }: FuseHandle): boolean {
  return shared.access === 'read-write';
}

/** A shared mapping can be written only if its descriptor can also be read. With passthrough it is the store's. */
function mayDirtyPages({ backingId }: OpenReply, { access }: OpenFlags): boolean {
  return access === 'read-write' && backingId === 0;
}

/** Opens and closes regular files, and chooses how their data travels. */
export class OpenHandlers {
  private mayPassThrough = false;
  private directIoKeepsMappingsRight = false;
  private readonly releases = new Map<FuseHandle, Promise<void>>();

  constructor(
    private readonly context: Context,
    private readonly locks: LockHandlers,
    private readonly device: FuseDevice,
  ) {}

  useFeatures(features: bigint): void {
    this.mayPassThrough = (features & FEATURE.passthrough) !== 0n;
    this.directIoKeepsMappingsRight = (features & FEATURE.directIoAllowsMmap) !== 0n;
  }

  async open(inode: Inode, flags: OpenFlags, threadId: number): Promise<ReplyBody> {
    const { cache } = this.context;
    const { changes } = cache;
    const shared = await this.openFile(inode, flags.access, threadId);
    try {
      const fd = this.mayPassThrough ? await this.borrowDescriptor(inode, shared.file) : undefined;
      if (fd === undefined && changes === cache.changes) this.fillPages(inode, shared.file);
      const opened = this.register(inode, shared.share(), flags, fd);
      const preparing = this.prepare(opened, flags);
      if (preparing) await preparing;
      if (cache.isDoubted(inode)) await cache.withdrawInstead(inode);
      if (!haveSameRights(shared.file.attributes, inode.attributes)) await this.renewRights(inode);
      return encodeOpened(opened);
    } finally {
      await shared.release();
    }
  }

  async create(parent: Inode, { name, mode, flags }: Arguments<'create'>, caller: RequestHeader): Promise<ReplyBody> {
    const { fileSystem, resolver, inodes, cache, retries } = this.context;
    const { access, exclusive } = flags;
    const create = { mode, uid: caller.uid, gid: caller.gid };
    const { changes } = cache;
    let file;
    let path = ROOT;
    try {
      file = await resolver.inDirectory(parent, (directory, expected) =>
        fileSystem.open((path = join(directory, name)), { access, create, exclusive, expected }),
      );
      const attributes = file.created ? file.attributes : await this.takeOver(file, path, flags, caller);
      const fd = this.mayPassThrough ? await file.lend() : undefined;
      const named = cache.entryReply(parent, name, attributes, file.validity, changes);
      const inode = inodes.get(named.nodeId);
      const opened = this.register(inode, new SharedFile(file, access), flags, fd);
      const preparing = this.prepare(opened, flags);
      if (preparing) await preparing;
      return encodeCreated(named, opened);
    } catch (error) {
      await file?.close();
      // Another node has made something else there since the kernel looked.
      if (exclusive && hasCode(error, ...NOT_REGULAR)) throw new FsError('EEXIST');
      if (hasCode(error, 'ELOOP', 'ENXIO')) retries.retryOnce(caller.threadId);
      throw error;
    }
  }

  async release(id: number): Promise<undefined> {
    const handle = this.context.handles.take(id);
    const closing = this.close(handle);
    this.releases.set(handle, closing);
    try {
      await closing;
    } finally {
      this.releases.delete(handle);
    }
  }

  /** Resolves when the handles of this file that the kernel has released are closed. */
  async awaitReleases(ino: number): Promise<void> {
    const ofFile = [...this.releases].filter(([{ inode }]) => inode.attributes.ino === ino);
    await Promise.allSettled(ofFile.map(([, closing]) => closing));
  }

  /** Another program has changed them since the kernel last looked, and the home reports only later changes. */
  private async renewRights(inode: Inode): Promise<void> {
    const { cache, mover } = this.context;
    await cache.invalidateAttributes(inode);
    // The kernel discards attributes that cross a write, so it must have them before the open returns.
    await mover.rightsChanged(inode.attributes.ino);
  }

  /** What some handles need before the kernel gets them. If that fails, the handle is released. */
  private prepare(opened: OpenReply, flags: OpenFlags): Promise<unknown> | undefined {
    const { handles, pages, sizes, sharedMemory } = this.context;
    const handle = handles.get(opened.handle);
    const steps = [
      flags.executes ? handle.shared.file.reserve('execute') : undefined,
      flags.access === 'read-write' ? sharedMemory.noteOpen(handle) : undefined,
      mayDirtyPages(opened, flags) ? pages.beginCopies(handle.inode) : undefined,
      sizes.noteOpen(handle),
    ].filter((step) => step !== undefined);
    if (steps.length === 0) return undefined;
    return allFinished(steps).catch(async (error: unknown) => {
      await this.release(handle.id);
      throw error;
    });
  }

  private async close(handle: FuseHandle): Promise<void> {
    const { inode } = handle;
    inode.handles?.delete(handle);
    if (isReadWrite(handle) && !findHandle(inode, isReadWrite)) this.context.pages.copies.end(inode.id);
    if (inode.handles?.size === 0) {
      inode.handles = undefined;
      this.context.sizes.noteLastClose(inode);
      if (handle.backingId > 0) this.device.closeBacking(handle.backingId);
    }
    await this.locks.releaseHandle(handle);
    await handle.shared.release();
  }

  private async openFile(inode: Inode, access: AccessMode, threadId: number): Promise<SharedFile> {
    const { inodes, resolver, retries } = this.context;
    const known = inodes.pathOf(inode);
    const atKnownPath = known && (await this.openAt(known, inode, access).catch(ignoring('ENOENT')));
    if (atKnownPath) return atKnownPath;
    const found = await resolver.atFile(inode, threadId, (path) => this.openAt(path, inode, access));
    if (found) return found.result;

    // It has been removed or replaced since the kernel found it.
    const held =
      (findHandle(inode, isReadWrite) ?? findHandle(inode))?.shared ?? retries.pinnedFor(threadId, inode)?.file;
    if (held) return reopenUnlinked(held, access);
    retries.retryForFile(threadId, inode);
    throw new FsError('ENOENT');
  }

  /** @throws ENOENT if that is not the file's path. */
  private async openAt(path: Path, inode: Inode, access: AccessMode): Promise<SharedFile> {
    const file = await this.context.fileSystem.open(path, { access }).catch(ignoreOtherThanFile);
    if (file && inode.is(file.attributes)) return new SharedFile(file, access);
    await file?.close();
    throw new FsError('ENOENT');
  }

  /** For a file that another node made after the kernel looked. The kernel believes it new, and checks nothing. */
  private async takeOver(file: OpenFile, path: Path, flags: OpenFlags, caller: RequestHeader): Promise<Attributes> {
    const { attributes } = file;
    const { uid, gid, threadId } = caller;
    // A request does not carry the caller's other groups.
    const groups = uid === 0 || uid === attributes.uid ? [] : groupsOf(threadId);
    checkOpen(attributes, { uid, gid, groups }, flags.access, flags.truncates);
    if (!flags.truncates) return attributes;
    const changes = {
      size: 0,
      mtimeNs: 'now',
      mode: uid === 0 ? undefined : modeWithoutSetId(attributes),
    } as const;
    if (flags.access !== 'read') return file.setAttributes(changes);
    await this.context.fileSystem.setAttributes(path, changes);
    return (await file.stat()).attributes;
  }

  /** Spares the kernel its read. Storing locks pages, so it is only for a file that has never had any. */
  private fillPages(inode: Inode, file: OpenFile): void {
    const { version, size } = file.attributes;
    if (inode.pages ?? inode.handles) return;
    const contents = size > 0 && version === inode.attributes.version ? file.contents : undefined;
    if (!contents || this.device.send(0, NOTIFY.store, encodeStore(inode.id, contents)) < 0) return;
    inode.pages = new CachedPages(version, size);
    inode.pages.isEmpty = false;
  }

  private borrowDescriptor(inode: Inode, file: OpenFile): Promise<number | undefined> | undefined {
    return findHandle(inode)?.backingId === 0 ? undefined : file.lend();
  }

  private register(inode: Inode, shared: SharedFile, flags: OpenFlags, fd: number | undefined): OpenReply {
    // The kernel requires that all opens of an inode agree on passthrough, and on the file behind it.
    const backingId = findHandle(inode)?.backingId ?? this.openBacking(fd);
    const route =
      backingId > 0 ? (fd === undefined ? 'direct' : 'passthrough') : this.routeFor(inode, shared.file, flags);
    const { executes } = flags;
    const handle = this.context.handles.add((id) => ({ id, inode, shared, route, backingId, executes }));
    (inode.handles ??= new Set()).add(handle);

    let reply = route === 'direct' ? OPEN_REPLY.directIo : 0;
    if (backingId > 0) reply |= OPEN_REPLY.passthrough;
    else if (this.context.pages.noteOpen(inode, shared.file.attributes)) reply |= OPEN_REPLY.keepCache;
    return { handle: handle.id, flags: reply, backingId };
  }

  private routeFor(inode: Inode, file: OpenFile, { access, appends, executes }: OpenFlags): FuseHandle['route'] {
    // Through its pages the kernel would cut an append in two where it believes a page ends.
    if (appends && access !== 'read') return 'direct';
    // Nobody can announce the writes that a home's kernel makes, and sendfile(2) would go on using old pages.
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
