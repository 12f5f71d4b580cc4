import { constants } from 'node:os';
import type { AccessMode, Attributes } from '../core/attributes';
import { FsError, hasCode, ignoring } from '../core/errors';
import { join, type Path } from '../core/path';
import { MAY_READ, MAY_WRITE, permits } from '../core/permissions';
import type { OpenFile } from '../federal/file-system';
import type { Device } from './addon';
import type { Context } from './context';
import { findHandle, type Handle, SharedFile } from './handles';
import type { Inode } from './inodes';
import type { Locks } from './locks';
import { modeWithoutPrivileges } from './metadata';
import { Pages } from './page-cache';
import { FEATURE, NOTIFY, OPEN_REPLY } from './protocol';
import { encodeCreated, encodeOpened, encodeStore, type Opened, type Reply } from './replies';
import type { Arguments, Header, OpenFlags } from './requests';

const WANTED: Record<AccessMode, number> = { read: MAY_READ, write: MAY_WRITE, 'read-write': MAY_READ | MAY_WRITE };
const NOT_REGULAR = ['ELOOP', 'EISDIR', 'ENXIO'] as const;
const ignoreOtherThanFile = ignoring('ENOENT', 'ENOTDIR', ...NOT_REGULAR);

function haveSamePermissions(one: Attributes, other: Attributes): boolean {
  return one.mode === other.mode && one.uid === other.uid && one.gid === other.gid;
}

function isReadWrite({ shared }: Handle): boolean {
  return shared.access === 'read-write';
}

/** A shared mapping can be written only if its descriptor can also be read. With passthrough it is the store's. */
function mayDirtyPages({ backingId }: Opened, { access }: OpenFlags): boolean {
  return access === 'read-write' && backingId === 0;
}

function shareOpenFile(inode: Inode, access: AccessMode): SharedFile | undefined {
  return findHandle(inode, ({ shared }) => shared.access === access || shared.access === 'read-write')?.shared.share();
}

/** Opens and closes regular files, and chooses how their data travels. */
export class Opens {
  private mayPassThrough = false;
  private directIoKeepsMappingsRight = false;

  constructor(
    private readonly context: Context,
    private readonly locks: Locks,
    private readonly device: Device,
  ) {}

  useFeatures(features: bigint): void {
    this.mayPassThrough = (features & FEATURE.passthrough) !== 0n;
    this.directIoKeepsMappingsRight = (features & FEATURE.directIoAllowsMmap) !== 0n;
  }

  async open(inode: Inode, flags: OpenFlags): Promise<Reply> {
    const { cache } = this.context;
    const { changes } = cache;
    const shared = (await this.openByName(inode, flags.access)) ?? (await this.openVanished(inode, flags.access));
    try {
      const fd = this.mayPassThrough ? await this.borrowDescriptor(inode, shared.file) : undefined;
      if (!inode.is(shared.file.attributes)) return await this.standIn(inode, shared, flags);
      if (fd === undefined && changes === cache.changes) this.fillPages(inode, shared.file);
      const opened = this.register(inode, shared.share(), flags, fd);
      if (mayDirtyPages(opened, flags)) await this.context.pages.beginCopies(inode);
      if (cache.isDoubted(inode)) await cache.withdrawInstead(inode);
      return encodeOpened(opened);
    } finally {
      await shared.release();
    }
  }

  async create(parent: Inode, { name, mode, flags }: Arguments<'create'>, caller: Header): Promise<Reply> {
    const { fileSystem, finder, inodes, cache } = this.context;
    const { access, exclusive } = flags;
    const create = { mode, uid: caller.uid, gid: caller.gid };
    const { changes } = cache;
    let file;
    try {
      file = await finder.inDirectory(parent, (path) =>
        fileSystem.open(join(path, name), { access, create, exclusive }),
      );
      const attributes = file.created ? file.attributes : await takeOver(file, flags, caller);
      const fd = this.mayPassThrough ? await file.lend() : undefined;
      const named = cache.name(parent, name, attributes, file.validity, changes);
      const inode = inodes.get(named.nodeId);
      const opened = this.register(inode, new SharedFile(file, access), flags, fd);
      if (mayDirtyPages(opened, flags)) await this.context.pages.beginCopies(inode);
      return encodeCreated(named, opened);
    } catch (error) {
      await file?.close();
      // Another node has made something else there since the kernel looked.
      throw hasCode(error, ...NOT_REGULAR) ? new FsError(exclusive ? 'EEXIST' : 'ESTALE') : error;
    }
  }

  async release(id: number): Promise<undefined> {
    const handle = this.context.handles.take(id);
    const { inode } = handle;
    inode.handles?.delete(handle);
    if (isReadWrite(handle) && !findHandle(inode, isReadWrite)) this.context.pages.copies.end(inode.id);
    if (inode.handles?.size === 0) {
      inode.handles = undefined;
      if (handle.backingId > 0) this.device.closeBacking(handle.backingId);
    }
    await this.locks.releaseHandle(handle);
    await handle.shared.release();
  }

  private async openByName(inode: Inode, access: AccessMode): Promise<SharedFile | undefined> {
    const { inodes, finder } = this.context;
    const isSame = (attributes: Attributes) => inode.is(attributes);
    return (
      (await this.openIf(inodes.pathOf(inode), access, isSame)) ??
      this.openIf((await finder.find(inode))?.path, access, isSame)
    );
  }

  /**
   * For a file that was removed or replaced after the kernel found it. On ESTALE the kernel looks again, but only once,
   * and a reader of a file that is replaced over and over must never fail.
   */
  private async openVanished(inode: Inode, access: AccessMode): Promise<SharedFile> {
    // The kernel has checked the permissions of the old file, so a new one can stand in only if it has the same.
    const mayStandIn = (file: Attributes) => haveSamePermissions(file, inode.attributes);
    const shared =
      shareOpenFile(inode, access) ??
      (access === 'read' ? await this.openIf(inode.lastPath, access, mayStandIn) : undefined);
    if (!shared) throw this.context.finder.stale(inode);
    return shared;
  }

  /** Serves a file under the node id of the one that it replaced, uncached. All opens of that id get the same file. */
  private async standIn(inode: Inode, successor: SharedFile, flags: OpenFlags): Promise<Reply> {
    const { inodes, finder, cache } = this.context;
    if (!inode.handles && flags.access === 'read') {
      inodes.retire(inode);
      inode.attributes = successor.file.attributes;
      inode.pages = undefined;
    }
    const shared = inode.is(successor.file.attributes) ? successor.share() : shareOpenFile(inode, flags.access);
    if (!shared) throw finder.stale(inode);
    const opened = this.register(inode, shared, flags, undefined);
    if (mayDirtyPages(opened, flags)) await this.context.pages.beginCopies(inode);
    await cache.invalidateAttributes(inode);
    return encodeOpened(opened);
  }

  private async openIf(path: Path | undefined, access: AccessMode, fits: (attributes: Attributes) => boolean) {
    const file = path && (await this.context.fileSystem.open(path, { access }).catch(ignoreOtherThanFile));
    if (!file) return undefined;
    if (fits(file.attributes)) return new SharedFile(file, access);
    await file.close();
    return undefined;
  }

  /** Spares the kernel its read. Storing locks pages, so it is only for a file that has never had any. */
  private fillPages(inode: Inode, file: OpenFile): void {
    const { version, size } = file.attributes;
    if (inode.pages ?? inode.handles) return;
    const contents = size > 0 && version === inode.attributes.version ? file.contents : undefined;
    if (!contents || this.device.send(0, NOTIFY.store, encodeStore(inode.id, contents)) < 0) return;
    inode.pages = new Pages(version, size);
    inode.pages.isEmpty = false;
  }

  private borrowDescriptor(inode: Inode, file: OpenFile): Promise<number | undefined> | undefined {
    return findHandle(inode)?.backingId === 0 ? undefined : file.lend();
  }

  private register(inode: Inode, shared: SharedFile, flags: OpenFlags, fd: number | undefined): Opened {
    // The kernel requires that all opens of an inode agree on passthrough, and on the file behind it.
    const backingId = findHandle(inode)?.backingId ?? this.openBacking(fd);
    const route = backingId > 0 ? (fd === undefined ? 'direct' : 'passthrough') : this.routeFor(inode, flags);
    const { executes } = flags;
    const handle = this.context.handles.add((id) => ({ id, inode, shared, route, backingId, executes }));
    (inode.handles ??= new Set()).add(handle);

    let reply = route === 'direct' ? OPEN_REPLY.directIo : 0;
    if (backingId > 0) reply |= OPEN_REPLY.passthrough;
    else if (this.context.pages.noteOpen(inode, shared.file.attributes)) reply |= OPEN_REPLY.keepCache;
    return { handle: handle.id, flags: reply, backingId };
  }

  private routeFor(inode: Inode, { access, appends }: OpenFlags): Handle['route'] {
    // Through its pages the kernel would cut an append in two where it believes a page ends.
    if (appends && access !== 'read') return 'direct';
    return access === 'write' && !inode.handles && this.directIoKeepsMappingsRight ? 'direct' : 'cached';
  }

  private openBacking(fd: number | undefined): number {
    const id = fd === undefined ? 0 : this.device.openBacking(fd);
    // Without CAP_SYS_ADMIN, or on a stacked file system, every other attempt would fail too.
    if (id === -constants.errno.EPERM || id === -constants.errno.ELOOP) this.mayPassThrough = false;
    return Math.max(id, 0);
  }
}

/** For a file that another node made after the kernel looked. The kernel believes it new, and checks nothing. */
async function takeOver(file: OpenFile, { access, truncates }: OpenFlags, { uid, gid }: Header): Promise<Attributes> {
  const { attributes } = file;
  const wanted = WANTED[access] | (truncates ? MAY_WRITE : 0);
  // A request does not carry the caller's other groups. Where they matter, the kernel must look again and decide.
  const isAllowed = [[], [attributes.gid]].every((groups) => permits(attributes, { uid, gid, groups }, wanted));
  if (!isAllowed || (truncates && (access === 'read' || modeWithoutPrivileges(attributes) !== undefined))) {
    throw new FsError('ESTALE');
  }
  return truncates ? file.setAttributes({ size: 0, mtimeNs: 'now' }) : attributes;
}
