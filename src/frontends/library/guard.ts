import { type AttributeChanges, type Attributes, SET_GID, typeOf } from '../../base/files/attributes';
import { FsError, ignoring } from '../../base/errors';
import { parentOf, type Path, ROOT } from '../../base/path';
import {
  type Caller,
  isInGroup,
  MAY_EXECUTE,
  MAY_READ,
  MAY_WRITE,
  permits,
  stickyBitPermits,
} from '../../base/files/permissions';
import { type FileSystem, layerOver, type OpenFile, type OpenOptions } from '../../federal/file-system';
import { isDirectory } from './resolve';
import type { Tree } from './tree';

const RIGHTS = { read: MAY_READ, write: MAY_WRITE, 'read-write': MAY_READ | MAY_WRITE };

/**
 * The kernel's permission checks, for an ordinary user whose nodes run as root and so refuse nothing. They guard against
 * accidents, not against the user: whoever has the secret can do without them.
 */
export function guard(tree: FileSystem, caller: Caller): Tree {
  function demand(file: Attributes, rights: number): void {
    if (!permits(file, caller, rights)) throw new FsError('EACCES');
  }

  /** @returns the directory that holds `path`, once it and all above it have proved searchable. */
  async function reach(path: Path): Promise<Attributes> {
    const parent = parentOf(path);
    if (parent !== ROOT) await reach(parent);
    const directory = await tree.stat(parent);
    if (!isDirectory(directory)) throw new FsError('ENOTDIR');
    if (path !== ROOT) demand(directory, MAY_EXECUTE);
    return directory;
  }

  async function stat(path: Path): Promise<Attributes> {
    await reach(path);
    return tree.stat(path);
  }

  async function may(path: Path, rights: number): Promise<void> {
    demand(await stat(path), rights);
  }

  /** `path` and its directory. While a node is lost a miss gives EIO, and names can be made all the same. */
  async function look(path: Path, mayBeNew: boolean): Promise<[Attributes | undefined, Attributes]> {
    const directory = await reach(path);
    return [await tree.stat(path).catch(mayBeNew ? ignoring('ENOENT', 'EIO') : ignoring('ENOENT')), directory];
  }

  async function mayAdd(path: Path): Promise<void> {
    const [file, directory] = await look(path, true);
    if (file) throw new FsError('EEXIST');
    demand(directory, MAY_WRITE);
  }

  /** @returns what is there now. */
  async function mayReplace(path: Path, mustExist: boolean): Promise<Attributes | undefined> {
    const [file, directory] = await look(path, !mustExist);
    if (!file && mustExist) throw new FsError('ENOENT');
    demand(directory, MAY_WRITE);
    if (file && !stickyBitPermits(directory, file, caller)) throw new FsError('EPERM');
    return file;
  }

  /** A size is changed through an open file alone, whose access has been checked. */
  function allowed(file: Attributes, changes: AttributeChanges): AttributeChanges {
    const { uid, gid, mode, atimeNs, mtimeNs } = changes;
    const isForOwner = (uid ?? gid ?? mode ?? atimeNs ?? mtimeNs) !== undefined;
    const givesAway =
      (uid ?? file.uid) !== file.uid || (gid !== undefined && gid !== file.gid && !isInGroup(caller, gid));
    if (givesAway || (isForOwner && file.uid !== caller.uid)) throw new FsError('EPERM');
    return mode === undefined || isInGroup(caller, file.gid) ? changes : { ...changes, mode: mode & ~SET_GID };
  }

  async function open(path: Path, options: OpenOptions): Promise<OpenFile> {
    const [found, directory] = await look(path, options.create !== undefined);
    if (!found && options.create) demand(directory, MAY_WRITE);
    // The other cases fail in any event, with codes of their own.
    const wouldOpen = found && (typeOf(found.mode) === 'file' || (options.access === 'read' && !options.create));
    if (wouldOpen && !options.exclusive) demand(found, RIGHTS[options.access] | (options.truncate ? MAY_WRITE : 0));

    const file = await tree.open(path, options);
    const change = file.setAttributes.bind(file);
    file.setAttributes = async (changes) => change(allowed((await file.stat()).attributes, changes));
    return file;
  }

  return layerOver(tree, {
    stat,
    open,
    readlink: (path) => reach(path).then(() => tree.readlink(path)),
    async readSmall(path) {
      const file = await stat(path);
      if (typeOf(file.mode) !== 'file') return undefined;
      demand(file, MAY_READ);
      return tree.readSmall(path);
    },
    make: (path, file) => mayAdd(path).then(() => tree.make(path, file)),
    unlink: (path) => mayReplace(path, true).then(() => tree.unlink(path)),
    rmdir: (path) => mayReplace(path, true).then(() => tree.rmdir(path)),
    setAttributes: async (path, changes) => tree.setAttributes(path, allowed(await stat(path), changes)),
    listXattrs: (path, scope) => reach(path).then(() => tree.listXattrs(path, scope)),
    getXattr: (path, key) => may(path, MAY_READ).then(() => tree.getXattr(path, key)),
    setXattr: (path, key, value, mode) => may(path, MAY_WRITE).then(() => tree.setXattr(path, key, value, mode)),

    async list(path, after, options) {
      const directory = await stat(path);
      if (isDirectory(directory)) demand(directory, MAY_READ);
      return tree.list(path, after, options);
    },

    async link(from, to) {
      const file = await stat(from);
      await mayAdd(to);
      // As with fs.protected_hardlinks, which distributions turn on.
      if (file.uid !== caller.uid && !permits(file, caller, MAY_READ | MAY_WRITE)) throw new FsError('EPERM');
      return tree.link(from, to);
    },

    async rename(from, to, replace) {
      const moved = await mayReplace(from, true);
      await mayReplace(to, false);
      // Its `..` changes.
      if (moved && isDirectory(moved) && parentOf(from) !== parentOf(to)) demand(moved, MAY_WRITE);
      return tree.rename(from, to, replace);
    },
  });
}
