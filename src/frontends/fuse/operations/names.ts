import { FsError, hasCode } from '../../../base/errors';
import type { NewFile } from '../../../base/files/attributes';
import { isStickyFor } from '../../../base/files/permissions';
import { join, type Name, type Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { DentryTable } from '../cache/dentry-table';
import type { DirectoryMover } from '../cache/directory-mover';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import type { Dentry, EntryName, Inode, InodeLink } from '../cache/inode';
import type { KernelCache } from '../cache/kernel-cache';
import { encodeEntry, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader } from '../requests';
import type { LookupHandlers } from './lookups';

/** The operations that make, move and remove names. */
export class NameHandlers {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly inodes: InodeTable,
    private readonly dentries: DentryTable,
    private readonly resolver: InodeResolver,
    private readonly cache: KernelCache,
    private readonly mover: DirectoryMover,
    private readonly lookups: LookupHandlers,
  ) {}

  async make(place: EntryName, file: NewFile): Promise<ReplyBody> {
    const { fileSystem, resolver, inodes, dentries, cache } = this;
    const parent = inodes.get(place.parentId);
    const attributes = await resolver.inDirectory(parent, (path, expected) =>
      fileSystem.make(join(path, place.name), file, expected),
    );
    const named = cache.entryReply(parent, place.name, attributes);
    const inode = inodes.get(named.nodeId);
    return encodeEntry(inode.type === 'directory' ? { ...named, nodeId: dentries.enter(inode, place).nodeId } : named);
  }

  async link(parent: Inode, { source: sourceId, name }: Arguments<'link'>, threadId: number): Promise<ReplyBody> {
    const { fileSystem, resolver, inodes, cache } = this;
    const inode = inodes.get(sourceId);
    const linked = await resolver.atFile(inode, threadId, (from, source = []) =>
      resolver.inDirectory(parent, (path, target = []) =>
        fileSystem.link(from, join(path, name), [...source, ...target]),
      ),
    );
    if (linked) return encodeEntry(cache.entryReply(parent, name, linked.result));
    return resolver.failAsGone(inode, threadId);
  }

  async unlink(parent: Inode, name: Name, uid: number): Promise<undefined> {
    const { fileSystem, resolver, inodes } = this;
    const link = parent.children?.get(name);
    await this.checkSticky(link, uid);
    await resolver.inDirectory(parent, (path, expected) => fileSystem.unlink(join(path, name), expected));
    inodes.remove(link);
  }

  async rmdir(place: EntryName, uid: number): Promise<undefined> {
    const { fileSystem, resolver, inodes, dentries, mover } = this;
    const parent = inodes.get(place.parentId);
    const link = parent.children?.get(place.name);
    const dentry = dentries.at(place);
    await this.checkSticky(link, uid);
    const remove = () =>
      resolver.inDirectory(parent, (path, expected) => fileSystem.rmdir(join(path, place.name), expected));
    await mover.during({ removed: link?.inode }, remove).catch((error: unknown) => this.fail(error, [place]));
    inodes.remove(link);
    this.retireDentry(dentry);
  }

  async rename({ name, newParent, newName, replace }: Arguments<'rename'>, header: RequestHeader): Promise<undefined> {
    const { fileSystem, resolver, inodes, dentries, cache, mover } = this;
    const [from, to] = [
      { parentId: header.nodeId, name },
      { parentId: newParent, name: newName },
    ];
    const [parent, target] = [inodes.get(from.parentId), inodes.get(to.parentId)];
    const link = parent.children?.get(name);
    const replaced = target.children?.get(newName);
    const [dentry, victim] = [dentries.at(from), dentries.at(to)];
    await this.checkSticky(link, header.uid);
    await this.checkSticky(replaced, header.uid);
    const rename = () =>
      resolver.inDirectories([parent, target], (paths, expected) => {
        const [fromPath, toPath] = [join(paths[0] as Path, name), join(paths[1] as Path, newName)];
        const work = () => fileSystem.rename(fromPath, toPath, replace, expected);
        return dentry ? mover.during({ moved: dentry.inode, to: toPath, removed: replaced?.inode }, work) : work();
      });
    const moved = await this.lookups.renaming(async () => {
      await rename().catch((error: unknown) => this.fail(error, [from, to]));
      inodes.remove(replaced);
      this.retireDentry(victim);
      if (dentry) dentries.rename(dentry, to);
      return link && inodes.move(link, target, newName);
    });
    if (moved) await cache.moved(moved);
  }

  /**
   * After a directory's removal the kernel refuses every use of its node id. If another node had just put a different directory under
   * the name, this one lives on, and needs a new id.
   */
  private retireDentry(dentry: Dentry | undefined): void {
    if (!dentry) return;
    this.dentries.vacate(dentry);
    this.inodes.removeDirectory(dentry.inode);
  }

  /** On ENOENT the kernel detaches the dentries of both names, though their directories may live on. */
  private fail(error: unknown, places: readonly EntryName[]): never {
    const { dentries, mover } = this;
    for (const place of hasCode(error, 'ENOENT') ? places : []) {
      const dentry = dentries.at(place);
      if (dentry) void mover.move(dentry.inode);
    }
    throw error;
  }

  /** The kernel has applied the sticky bit, but perhaps to an owner that another node has changed since. */
  private async checkSticky(link: InodeLink | undefined, uid: number): Promise<void> {
    if (!link?.inode.mayPassAsOwner(uid)) return;
    const { parent, name } = link;
    if (!isStickyFor(parent.attributes, uid)) return;
    const { fileSystem, resolver } = this;
    const file = await resolver.inDirectory(parent, (path) => fileSystem.stat(join(path, name)));
    if (file.uid !== uid) throw new FsError('EPERM');
  }
}
