import { FsError } from '../../../base/errors';
import type { Attributes } from '../../../base/files/attributes';
import { join, type Name, namesOf, type Path, ROOT } from '../../../base/path';
import { ROOT_ID } from '../protocol';
import { type CachedName, Inode, type InodeLink } from './inode';

/** The part of the tree that the kernel holds, by node id, by inode number and by path. */
export class InodeTable {
  readonly root: Inode;
  private readonly byId = new Map<number, Inode>();
  private readonly byIno = new Map<number, Inode>();
  private nextId = ROOT_ID;

  /** @param firstId Of any inode but the root, and of any handle. Lower ones were given by an earlier server. */
  constructor(
    rootAttributes: Attributes,
    readonly firstId = ROOT_ID + 1,
  ) {
    this.root = this.add(rootAttributes);
    this.nextId = firstId;
    // The kernel's root starts with no permissions.
    this.root.rightsUnsureUntilMs = Infinity;
  }

  get size(): number {
    return this.byId.size;
  }

  /** Oldest first. It stays valid while the table changes. */
  all(): Iterator<Inode, undefined> {
    return this.byId.values();
  }

  get(id: number): Inode {
    const inode = this.byId.get(id);
    if (!inode) throw new FsError('EIO', `the kernel has forgotten the node id ${id}`);
    return inode;
  }

  withId(id: number): Inode | undefined {
    return this.byId.get(id);
  }

  withIdentity(file: Attributes): Inode | undefined {
    const inode = this.byIno.get(file.ino);
    return inode?.is(file) ? inode : undefined;
  }

  withIno(ino: number): Inode | undefined {
    return this.byIno.get(ino);
  }

  at(path: Path): Inode | undefined {
    let inode: Inode | undefined = this.root;
    for (const name of namesOf(path)) inode = inode?.children?.get(name)?.inode;
    return inode;
  }

  /** Whether a lookup of its file would give this inode. */
  isCurrent(inode: Inode): boolean {
    return inode === this.root || this.byIno.get(inode.attributes.ino) === inode;
  }

  /** `undefined` if it, or a directory above it, has lost its name. */
  pathOf(inode: Inode): Path | undefined {
    if (inode === this.root) return ROOT;
    const link = inode.links.at(-1);
    return link && this.pathOfLink(link);
  }

  pathOfLink({ parent, name }: CachedName): Path | undefined {
    const directory = this.pathOf(parent);
    return directory && join(directory, name);
  }

  /** Records that `name` in `parent` is the file with these attributes. */
  bind(parent: Inode, name: Name, attributes: Attributes): InodeLink {
    const inode = this.withIdentity(attributes) ?? this.add(attributes);
    const link = parent.children?.get(name);
    if (link?.inode === inode) return link;
    const others = inode.type === 'directory' || attributes.nlink === 1 ? inode.links.slice() : [];
    const added = this.link(parent, name, inode);
    // Keeps it in the table while it loses its old links.
    inode.lookups++;
    for (const other of others) this.unbind(other);
    inode.lookups--;
    return added;
  }

  /** Records a rename. */
  move(link: InodeLink, parent: Inode, name: Name): InodeLink {
    const { inode, untilMs } = link;
    // A lookup may have given a directory its new name already.
    const others = inode.type === 'directory' ? inode.links.slice() : [link];
    const moved = this.link(parent, name, inode);
    moved.untilMs = untilMs;
    link.untilMs = 0;
    for (const other of others) this.unbind(other);
    return moved;
  }

  /** Records that a name no longer leads to its file, which may live on elsewhere. */
  unbind(link: InodeLink): void {
    const { parent, name, inode } = link;
    if (parent.children?.get(name) !== link) return;
    const path = this.pathOf(parent)?.concat(parent === this.root ? '' : '/', name) as Path | undefined;
    inode.lastPath = path ?? inode.lastPath;
    this.detach(link);
    this.collect(inode);
  }

  /** Records that a name was removed through this mount. */
  remove(link: InodeLink | undefined): void {
    if (!link) return;
    const { inode } = link;
    const nlink = inode.type === 'directory' ? 0 : Math.max(inode.attributes.nlink - 1, 0);
    inode.attributes = { ...inode.attributes, nlink };
    link.untilMs = 0;
    this.unbind(link);
    if (nlink === 0 && inode.links.length === 0 && !inode.handles) this.retire(inode);
  }

  /** Records that another node has removed it. */
  removeDirectory(directory: Inode): void {
    directory.attributes = { ...directory.attributes, nlink: 0 };
    this.retire(directory);
  }

  /** @returns a further node id for `directory`. */
  addAlias(directory: Inode): number {
    this.byId.set(this.nextId, directory);
    return this.nextId++;
  }

  removeAlias(directory: Inode, forgottenId: number, remainingId: number): void {
    this.byId.delete(forgottenId);
    directory.id = remainingId;
  }

  /** From now on a lookup of its file gives a new inode. */
  retire(inode: Inode): void {
    if (this.isCurrent(inode)) this.byIno.delete(inode.attributes.ino);
    for (const link of inode.links.slice()) this.unbind(link);
  }

  forget(id: number, lookups: number): void {
    const inode = this.byId.get(id);
    if (!inode) return;
    inode.lookups -= lookups;
    this.collect(inode);
  }

  private add(attributes: Attributes): Inode {
    const inode = new Inode(this.nextId++, attributes);
    this.byId.set(inode.id, inode);
    this.byIno.set(attributes.ino, inode);
    return inode;
  }

  private link(parent: Inode, name: Name, inode: Inode): InodeLink {
    if (inode === parent) throw new FsError('ENOENT');
    const displaced = parent.children?.get(name);
    // The links that are dropped below may be all that keeps these two in the table.
    parent.lookups++;
    inode.lookups++;
    if (displaced) this.unbind(displaced);
    // If the table has the parent beneath the directory, it has missed a rename. The parent is looked for when it is needed.
    for (let above = inode.children && parent.links.at(-1); above; above = above.parent.links.at(-1)) {
      if (above.parent !== inode) continue;
      this.unbind(above);
      break;
    }
    parent.lookups--;
    inode.lookups--;
    const link = { parent, name, inode, untilMs: 0 };
    (parent.children ??= new Map()).set(name, link);
    if (inode.links.length === 0) inode.links = [link];
    else inode.links.push(link);
    return link;
  }

  private detach(link: InodeLink): void {
    const { parent, name, inode } = link;
    parent.children?.delete(name);
    inode.links.splice(inode.links.lastIndexOf(link), 1);
    this.collect(parent);
  }

  /** A directory stays while the paths of others lead through it. */
  private collect(inode: Inode): void {
    if (inode.lookups > 0 || inode.children?.size || inode === this.root) return;
    this.byId.delete(inode.id);
    if (this.isCurrent(inode)) this.byIno.delete(inode.attributes.ino);
    for (const link of inode.links.slice()) this.detach(link);
  }
}
