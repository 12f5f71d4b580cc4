import { FsError, ignoring } from '../../../base/errors';
import { type AttributeChanges, type Attributes, PERMISSION_MASK } from '../../../base/files/attributes';
import { modeWithoutSetId, needsOwner } from '../../../base/files/permissions';
import { type Bytes, type Path, toBuffer } from '../../../base/path';
import { nsOf } from '../../../base/clock';
import type { CacheableAttributes, FileSystem } from '../../../federal/file-system';
import type { DirectoryMover } from '../cache/directory-mover';
import type { InodeResolver } from '../cache/inode-resolver';
import { type Inode, isWritable } from '../cache/inode';
import type { KernelCache } from '../cache/kernel-cache';
import type { PageCache } from '../cache/page-cache';
import type { StaleRetries } from '../cache/stale-retries';
import { encodeAttributes, encodeNumber, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader } from '../requests';

/** The kernel asks for `security.capability` before writes, so this is answered without the federation. */
export function isUserXattr(key: Bytes): boolean {
  return key.startsWith('user.');
}

/** The times that come with a new size are the kernel's doing, and need no more right than the truncation. */
function isForOwner(changes: AttributeChanges): boolean {
  return needsOwner(changes.size === undefined ? changes : { ...changes, atimeNs: undefined, mtimeNs: undefined });
}

/** A caller that offers no room asks for the size. */
function sized(value: Uint8Array, roomBytes: number): ReplyBody {
  if (roomBytes === 0) return encodeNumber(value.length);
  if (value.length > roomBytes) throw new FsError('ERANGE');
  return value;
}

/** The attributes that `changes` would leave, for a file that can no longer be changed in its store. */
function changed(
  file: Attributes,
  { mode, uid = file.uid, gid = file.gid, atimeNs, mtimeNs }: AttributeChanges,
): Attributes {
  const ctimeNs = nsOf(Date.now());
  const time = (given: bigint | 'now' | undefined, old: bigint) => (given === 'now' ? ctimeNs : (given ?? old));
  const times = { atimeNs: time(atimeNs, file.atimeNs), mtimeNs: time(mtimeNs, file.mtimeNs), ctimeNs };
  return { ...file, ...times, uid, gid, mode: mode === undefined ? file.mode : (file.mode & ~PERMISSION_MASK) | mode };
}

/** The operations on a file's attributes, plain and extended, and on a symbolic link's target. */
export class AttributeHandlers {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly resolver: InodeResolver,
    private readonly cache: KernelCache,
    private readonly pages: PageCache,
    private readonly mover: DirectoryMover,
    private readonly retries: StaleRetries,
  ) {}

  /** The kernel names a handle only when it is about to read, seek or change the file. */
  async get(inode: Inode, handle: number | undefined, threadId: number): Promise<ReplyBody> {
    const { cache, resolver, pages } = this;
    const { changes } = cache;
    const { attributes, attributesUntilMs } = await this.examine(inode, threadId);
    if (inode.type === 'directory') {
      await resolver.checkWithdrawn(inode);
    } else if (handle !== undefined) {
      await (pages.wouldStayStale(inode, attributes) ? pages.renew(inode, attributes.version) : inode.pages?.dropping);
    }
    return encodeAttributes(cache.attributesReply(inode, attributes, attributesUntilMs, changes));
  }

  async set(inode: Inode, request: Arguments<'setattr'>, caller: RequestHeader): Promise<ReplyBody> {
    const { uid, threadId } = caller;
    if (
      isForOwner(request.changes) &&
      inode.mayPassAsOwner(uid) &&
      (await this.examine(inode, threadId)).attributes.uid !== uid
    ) {
      throw new FsError('EPERM');
    }
    const changes = await this.changesFor(inode, request, caller);
    const change = () => this.change(inode, changes, threadId);
    const attributes = await (inode.type === 'directory' ? this.mover.during({}, change) : change());
    this.pages.noteChange(inode, attributes);
    inode.attributes = attributes;
    return encodeAttributes({ attributes, attributesMs: 0 });
  }

  async readlink(inode: Inode, threadId: number): Promise<ReplyBody> {
    const { fileSystem, resolver, retries } = this;
    // EINVAL says that something else has taken its name.
    const read = (path: Path) => fileSystem.readlink(path).catch(ignoring('EINVAL'));
    const target = retries.pinnedFor(threadId, inode)?.target ?? (await resolver.atFile(inode, threadId, read))?.result;
    if (target !== undefined) return Buffer.from(target, 'latin1');
    return resolver.failAsGone(inode, threadId);
  }

  async getXattr(inode: Inode, { key, roomBytes }: Arguments<'getxattr'>, threadId: number): Promise<ReplyBody> {
    return sized(await this.byPath(inode, threadId, (path) => this.fileSystem.getXattr(path, key)), roomBytes);
  }

  async listXattrs(inode: Inode, roomBytes: number, threadId: number): Promise<ReplyBody> {
    const keys = await this.byPath(inode, threadId, (path) => this.fileSystem.listXattrs(path));
    return sized(toBuffer(keys.map((key) => `${key}\0`).join('') as Bytes), roomBytes);
  }

  async setXattr(inode: Inode, { key, value, mode }: Arguments<'setxattr'>, threadId: number): Promise<undefined> {
    await this.byPath(inode, threadId, (path) => this.fileSystem.setXattr(path, key, value, mode));
  }

  async removeXattr(inode: Inode, key: Bytes, threadId: number): Promise<undefined> {
    await this.byPath(inode, threadId, (path) => this.fileSystem.removeXattr(path, key));
  }

  private async change(inode: Inode, changes: AttributeChanges, threadId: number): Promise<Attributes> {
    const { fileSystem, resolver, retries } = this;
    const handle = inode.findHandle(changes.size === undefined ? undefined : isWritable);
    if (handle) return handle.shared.borrow((file) => file.setAttributes(changes));
    const done = await resolver.atFile(inode, threadId, (path, expected) =>
      fileSystem.setAttributes(path, changes, expected),
    );
    if (done) return inode.is(done.result) ? done.result : changed(inode.attributes, changes);

    const held = inode.findHandle()?.shared ?? retries.pinnedFor(threadId, inode)?.file;
    if (held) {
      const shared = changes.size === undefined ? held.share() : await held.reopen('write');
      return shared.file.setAttributes(changes).finally(() => shared.release());
    }
    retries.retryForFile(threadId, inode);
    // Another program may have renamed the directory in a store.
    if (inode.type === 'file' || (inode.type === 'directory' && inode.attributes.nlink > 0))
      throw new FsError('ENOENT');
    // It has been removed, so only this kernel can see the change.
    return changed(inode.attributes, changes);
  }

  /** Extended attributes are reached only by path, so a file that has lost its last name has none. */
  private async byPath<T>(inode: Inode, threadId: number, act: (path: Path) => Promise<T>): Promise<T> {
    const { fileSystem, resolver, retries } = this;
    const done = await resolver.atFile(inode, threadId, act);
    if (done) return done.result;
    // A call on a descriptor is not retried.
    if (inode.handles) throw new FsError('ENOTSUP', 'the file has no name');
    if (inode.type === 'directory') throw new FsError('ENOENT');
    retries.retryForFile(threadId, inode);
    // The kernel has checked the permissions of the old file, so the one that has replaced it must have the same.
    const { lastPath, attributes: old } = inode;
    const successor = lastPath && (await fileSystem.stat(lastPath));
    if (!lastPath || successor?.mode !== old.mode || successor.uid !== old.uid || successor.gid !== old.gid) {
      throw new FsError('ENOENT');
    }
    return act(lastPath);
  }

  /** A file that has gone keeps the attributes it had: the caller found it a moment ago, or is working in it. */
  private async examine(inode: Inode, threadId: number): Promise<CacheableAttributes> {
    const { resolver, retries } = this;
    const held = inode.findHandle()?.shared ?? retries.pinnedFor(threadId, inode)?.file;
    if (held) return held.borrow((file) => file.stat());
    return (await resolver.find(inode, threadId)) ?? { attributes: inode.attributes, attributesUntilMs: 0 };
  }

  /** Adds the clearing of set-ID bits, which the store's system does for a new owner but not for root's writes. */
  private async changesFor(
    inode: Inode,
    request: Arguments<'setattr'>,
    { uid, threadId }: RequestHeader,
  ): Promise<AttributeChanges> {
    const { changes, killsPrivileges } = request;
    // Before a write the kernel asks for that with an empty request, which anyone can also send by chown(-1, -1).
    const isEmpty = Object.values(changes).every((change) => change === undefined);
    const isByWriter = isEmpty && ([0, inode.attributes.uid].includes(uid) || inode.findHandle(isWritable));
    if (inode.type !== 'file' || !(isByWriter || (killsPrivileges && changes.size !== undefined))) return changes;
    return {
      ...changes,
      mode: changes.mode ?? modeWithoutSetId((await this.examine(inode, threadId)).attributes),
    };
  }
}
