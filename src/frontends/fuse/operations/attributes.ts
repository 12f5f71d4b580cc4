import { andThen, type Awaitable, type Steps, stepwise, wait } from '../../../base/awaitable';
import { nsOf } from '../../../base/clock';
import { FsError, ignoring } from '../../../base/errors';
import { type AttributeChanges, type Attributes, withChanges } from '../../../base/files/attributes';
import { modeWithoutSetId, needsOwner } from '../../../base/files/permissions';
import { type Bytes, type Path, toBuffer } from '../../../base/path';
import type { CacheableAttributes, FileSystem } from '../../../federal/file-system';
import type { DirectoryMover } from '../cache/directory-mover';
import { type Inode, isWritable } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import type { KernelCache } from '../cache/kernel-cache';
import type { PageCache } from '../cache/page-cache';
import type { StaleRetries } from '../cache/stale-retries';
import { encodeAttributes, encodeNumber, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader } from '../requests';
import type { Handlers } from './handlers';

const UNSUPPORTED = new FsError('ENOTSUP');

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
function changed(file: Attributes, changes: AttributeChanges): Attributes {
  return withChanges(file, changes, nsOf(Date.now()));
}

/** The operations on a file's attributes, plain and extended, and on a symbolic link's target. */
export function attributeHandlers(
  fileSystem: FileSystem,
  inodes: InodeTable,
  resolver: InodeResolver,
  cache: KernelCache,
  pages: PageCache,
  mover: DirectoryMover,
  retries: StaleRetries,
) {
  /** The kernel names a handle only when it is about to read, seek or change the file. */
  const getAttributes = stepwise(function* (
    inode: Inode,
    handle: number | undefined,
    threadId: number,
  ): Steps<ReplyBody> {
    const { changes } = cache;
    const { attributes, attributesUntilMs } = yield* wait(examine(inode, threadId));
    if (inode.type === 'directory') {
      yield* wait(resolver.checkWithdrawn(inode));
    } else if (handle !== undefined) {
      yield* wait(
        pages.wouldStayStale(inode, attributes) ? pages.renew(inode, attributes.version) : inode.pages?.dropping,
      );
    }
    return encodeAttributes(cache.attributesReply(inode, attributes, attributesUntilMs, changes));
  });

  async function change(inode: Inode, changes: AttributeChanges, threadId: number): Promise<Attributes> {
    const handle = inode.findHandle(changes.size === undefined ? undefined : isWritable);
    if (handle) return handle.shared.borrow((file) => file.setAttributes(changes, true));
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

  async function getXattr({ key, roomBytes }: Arguments<'getxattr'>, header: RequestHeader): Promise<ReplyBody> {
    return sized(await byPath(header, (path) => fileSystem.getXattr(path, key)), roomBytes);
  }

  /** Extended attributes are reached only by path, so a file that has lost its last name has none. */
  async function byPath<T>({ nodeId, threadId }: RequestHeader, act: (path: Path) => Promise<T>): Promise<T> {
    const inode = inodes.get(nodeId);
    const done = await resolver.atFile(inode, threadId, act);
    if (done) return done.result;
    // A call on a descriptor is not retried.
    if (inode.handles) throw new FsError('ENOTSUP', 'the file has no name');
    if (inode.type === 'directory') throw new FsError('ENOENT');
    retries.retryForFile(threadId, inode);
    // The kernel has checked the permissions of the old file, so the one that has replaced it must have the same.
    const { lastPath, attributes: old } = inode;
    const successor = lastPath && (await fileSystem.stat(lastPath));
    const isAlike = successor?.mode === old.mode && successor.uid === old.uid && successor.gid === old.gid;
    if (!lastPath || !isAlike) throw new FsError('ENOENT');
    return act(lastPath);
  }

  /** A file that has gone keeps the attributes it had: the caller found it a moment ago, or is working in it. */
  function examine(inode: Inode, threadId: number): Awaitable<CacheableAttributes> {
    const held = inode.findHandle()?.shared ?? retries.pinnedFor(threadId, inode)?.file;
    if (held) return held.borrow((file) => file.stat());
    return andThen(
      resolver.find(inode, threadId),
      (found) => found ?? { attributes: inode.attributes, attributesUntilMs: 0 },
    );
  }

  /** Adds the clearing of set-ID bits, which the store's system does for a new owner but not for root's writes. */
  async function changesFor(
    inode: Inode,
    { changes, killsPrivileges }: Arguments<'setattr'>,
    { uid, threadId }: RequestHeader,
  ): Promise<AttributeChanges> {
    // Before a write the kernel asks for that with an empty request, which anyone can also send by chown(-1, -1).
    const isEmpty = Object.values(changes).every((change) => change === undefined);
    const isByWriter = isEmpty && ([0, inode.attributes.uid].includes(uid) || inode.findHandle(isWritable));
    if (inode.type !== 'file' || !(isByWriter || (killsPrivileges && changes.size !== undefined))) return changes;
    return { ...changes, mode: changes.mode ?? modeWithoutSetId((await examine(inode, threadId)).attributes) };
  }

  return {
    getattr(handle, { nodeId, threadId }) {
      return andThen(mover.checkAlias(nodeId, threadId), () => getAttributes(inodes.get(nodeId), handle, threadId));
    },

    async setattr(request, caller) {
      const { nodeId, uid, threadId } = caller;
      const inode = inodes.get(nodeId);
      const needsCheck = isForOwner(request.changes) && inode.mayPassAsOwner(uid);
      if (needsCheck && (await examine(inode, threadId)).attributes.uid !== uid) throw new FsError('EPERM');
      const changes = await changesFor(inode, request, caller);
      const work = () => change(inode, changes, threadId);
      const attributes = await (inode.type === 'directory' ? mover.during({}, work) : work());
      pages.noteChange(inode, attributes);
      inode.attributes = attributes;
      return encodeAttributes({ attributes, attributesMs: 0 });
    },

    async readlink(_, { nodeId, threadId }) {
      const inode = inodes.get(nodeId);
      // EINVAL says that something else has taken its name.
      const read = (path: Path) => fileSystem.readlink(path).catch(ignoring('EINVAL'));
      const target =
        retries.pinnedFor(threadId, inode)?.target ?? (await resolver.atFile(inode, threadId, read))?.result;
      if (target !== undefined) return Buffer.from(target, 'latin1');
      return resolver.failAsGone(inode, threadId);
    },

    // The kernel asks for `security.capability` before writes, so that is answered without the federation.
    getxattr: (request, header) => (request.key.startsWith('user.') ? getXattr(request, header) : UNSUPPORTED),

    async listxattr(roomBytes, header) {
      const keys = await byPath(header, (path) => fileSystem.listXattrs(path));
      return sized(toBuffer(keys.map((key) => `${key}\0`).join('') as Bytes), roomBytes);
    },

    async setxattr({ key, value, mode }, header): Promise<undefined> {
      await byPath(header, (path) => fileSystem.setXattr(path, key, value, mode));
    },

    async removexattr(key, header): Promise<undefined> {
      await byPath(header, (path) => fileSystem.removeXattr(path, key));
    },
  } satisfies Partial<Handlers>;
}
