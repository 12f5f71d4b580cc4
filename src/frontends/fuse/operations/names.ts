import { FsError, hasCode } from '../../../base/errors';
import { type NewFile, TYPE_BITS } from '../../../base/files/attributes';
import { isStickyFor } from '../../../base/files/permissions';
import { join, type Name, type Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { DentryTable } from '../cache/dentry-table';
import type { DirectoryMover } from '../cache/directory-mover';
import type { Dentry, EntryName, InodeLink } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import type { KernelCache } from '../cache/kernel-cache';
import { encodeEntry, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader } from '../requests';
import { type Handlers, NO_REPLY } from './handlers';
import type { Lookups } from './lookups';

const MISSING = new FsError('ENOENT');

/** The operations that look up, make, move and remove names. */
export function nameHandlers(
  fileSystem: FileSystem,
  inodes: InodeTable,
  dentries: DentryTable,
  resolver: InodeResolver,
  cache: KernelCache,
  mover: DirectoryMover,
  lookups: Lookups,
) {
  async function make(
    { nodeId: parentId, uid, gid }: RequestHeader,
    name: Name,
    file: Omit<NewFile, 'uid' | 'gid'>,
  ): Promise<ReplyBody> {
    const parent = inodes.get(parentId);
    const attributes = await resolver.inDirectory(parent, (path, expected) =>
      fileSystem.make(join(path, name), { ...file, uid, gid }, expected),
    );
    const named = cache.entryReply(parent, name, attributes);
    const inode = inodes.get(named.nodeId);
    const place = { parentId, name };
    return encodeEntry(inode.type === 'directory' ? { ...named, nodeId: dentries.enter(inode, place).nodeId } : named);
  }

  async function rename(
    { name, newParent, newName, replace }: Arguments<'rename'>,
    header: RequestHeader,
  ): Promise<undefined> {
    const from = { parentId: header.nodeId, name };
    const to = { parentId: newParent, name: newName };
    const [parent, target] = [inodes.get(from.parentId), inodes.get(to.parentId)];
    const link = parent.children?.get(name);
    const replaced = target.children?.get(newName);
    const [dentry, victim] = [dentries.at(from), dentries.at(to)];
    await checkSticky(link, header.uid);
    await checkSticky(replaced, header.uid);
    const renameInTree = () =>
      resolver.inDirectories([parent, target], (paths, expected) => {
        const [fromPath, toPath] = [join(paths[0] as Path, name), join(paths[1] as Path, newName)];
        const work = () => fileSystem.rename(fromPath, toPath, replace, expected);
        return dentry ? mover.during({ moved: dentry.inode, to: toPath, removed: replaced?.inode }, work) : work();
      });
    const moved = await lookups.renaming(async () => {
      await renameInTree().catch((error: unknown) => fail(error, [from, to]));
      inodes.remove(replaced);
      retireDentry(victim);
      if (dentry) dentries.rename(dentry, to);
      return link && inodes.move(link, target, newName);
    });
    if (moved) await cache.moved(moved);
  }

  /**
   * After a directory's removal the kernel refuses every use of its node id. If another node had just put a different directory under
   * the name, this one lives on, and needs a new id.
   */
  function retireDentry(dentry: Dentry | undefined): void {
    if (!dentry) return;
    dentries.vacate(dentry);
    inodes.removeDirectory(dentry.inode);
  }

  /** On ENOENT the kernel detaches the dentries of both names, though their directories may live on. */
  function fail(error: unknown, places: readonly EntryName[]): never {
    for (const place of hasCode(error, 'ENOENT') ? places : []) {
      const dentry = dentries.at(place);
      if (dentry) void mover.move(dentry.inode);
    }
    throw error;
  }

  /** The kernel has applied the sticky bit, but perhaps to an owner that another node has changed since. */
  async function checkSticky(link: InodeLink | undefined, uid: number): Promise<void> {
    if (!link?.inode.mayPassAsOwner(uid)) return;
    const { parent, name } = link;
    if (!isStickyFor(parent.attributes, uid)) return;
    const file = await resolver.inDirectory(parent, (path) => fileSystem.stat(join(path, name)));
    if (file.uid !== uid) throw new FsError('EPERM');
  }

  return {
    mknod: ({ name, mode, rdev }, header) => make(header, name, { mode, rdev }),
    mkdir: ({ name, mode }, header) => make(header, name, { mode: TYPE_BITS.directory | mode }),
    symlink: ({ name, target }, header) => make(header, name, { mode: TYPE_BITS.symlink | 0o777, target }),
    rename,
    rename2: rename,

    async lookup(name, { nodeId, threadId }) {
      const named = await lookups.lookUp({ parentId: nodeId, name }, threadId);
      return named ? encodeEntry(named) : MISSING;
    },

    forget(count, { nodeId }) {
      dentries.forget(nodeId, count);
      return NO_REPLY;
    },

    batchForget(forgotten) {
      for (const { nodeId, lookups: count } of forgotten) dentries.forget(nodeId, count);
      return NO_REPLY;
    },

    async link({ source: sourceId, name }, { nodeId, threadId }) {
      const parent = inodes.get(nodeId);
      const inode = inodes.get(sourceId);
      const linked = await resolver.atFile(inode, threadId, (from, source = []) =>
        resolver.inDirectory(parent, (path, target = []) =>
          fileSystem.link(from, join(path, name), [...source, ...target]),
        ),
      );
      if (linked) return encodeEntry(cache.entryReply(parent, name, linked.result));
      return resolver.failAsGone(inode, threadId);
    },

    async unlink(name, { nodeId, uid }): Promise<undefined> {
      const parent = inodes.get(nodeId);
      const link = parent.children?.get(name);
      await checkSticky(link, uid);
      await resolver.inDirectory(parent, (path, expected) => fileSystem.unlink(join(path, name), expected));
      inodes.remove(link);
    },

    async rmdir(name, { nodeId, uid }): Promise<undefined> {
      const place = { parentId: nodeId, name };
      const parent = inodes.get(nodeId);
      const link = parent.children?.get(name);
      const dentry = dentries.at(place);
      await checkSticky(link, uid);
      const remove = () =>
        resolver.inDirectory(parent, (path, expected) => fileSystem.rmdir(join(path, name), expected));
      await mover.during({ removed: link?.inode }, remove).catch((error: unknown) => fail(error, [place]));
      inodes.remove(link);
      retireDentry(dentry);
    },
  } satisfies Partial<Handlers>;
}
