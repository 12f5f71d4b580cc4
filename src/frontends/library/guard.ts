import { orElse } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import { type Attributes, isDirectory, typeOf } from '../../base/files/attributes';
import {
  type Caller,
  checkAccess,
  checkChanges,
  checkOpen,
  checkRemove,
  MAY_EXECUTE,
  MAY_READ,
  MAY_WRITE,
  permits,
} from '../../base/files/permissions';
import { parentOf, type Path, ROOT } from '../../base/path';
import { type FileSystem, layerOver, type OpenFile, type OpenOptions } from '../../federal/file-system';
import type { Tree } from './resolve';

/**
 * Applies the kernel's permission checks to each call, for an ordinary user whose nodes run as root and so refuse nothing. They guard against
 * accidents, not against the user: whoever has the secret can do without them.
 */
export function guard(tree: FileSystem, caller: Caller): Tree {
  /** @returns the directory that holds `path`, once it and all above it have proved searchable. */
  async function reach(path: Path): Promise<Attributes> {
    const parent = parentOf(path);
    if (parent !== ROOT) await reach(parent);
    const directory = await tree.stat(parent);
    if (!isDirectory(directory)) throw new FsError('ENOTDIR');
    if (path !== ROOT) checkAccess(directory, caller, MAY_EXECUTE);
    return directory;
  }

  async function stat(path: Path): Promise<Attributes> {
    await reach(path);
    return tree.stat(path);
  }

  async function may(path: Path, rights: number): Promise<void> {
    checkAccess(await stat(path), caller, rights);
  }

  /** The attributes of `path` and of its directory. While a node is lost a miss gives EIO, which must not stop a new name. */
  async function look(path: Path, mayBeNew: boolean): Promise<[Attributes | undefined, Attributes]> {
    const directory = await reach(path);
    return [await orElse(tree.stat(path), mayBeNew ? ignoring('ENOENT', 'EIO') : ignoring('ENOENT')), directory];
  }

  async function mayAdd(path: Path): Promise<void> {
    const [file, directory] = await look(path, true);
    if (file) throw new FsError('EEXIST');
    checkAccess(directory, caller, MAY_WRITE);
  }

  /** @returns what is there now. */
  async function mayReplace(path: Path, mustExist: boolean): Promise<Attributes | undefined> {
    const [file, directory] = await look(path, !mustExist);
    if (!file && mustExist) throw new FsError('ENOENT');
    checkRemove(directory, file, caller);
    return file;
  }

  async function open(path: Path, options: OpenOptions): Promise<OpenFile> {
    const [found, directory] = await look(path, options.create !== undefined);
    if (!found && options.create) checkAccess(directory, caller, MAY_WRITE);
    // Any other open fails anyway, and its own error comes before EACCES.
    const wouldOpen = found && (typeOf(found.mode) === 'file' || (options.access === 'read' && !options.create));
    if (wouldOpen && !options.exclusive) checkOpen(found, caller, options.access, options.truncate);

    const file = await tree.open(path, options);
    const change = file.setAttributes.bind(file);
    file.setAttributes = async (changes) => change(checkChanges((await file.stat()).attributes, caller, changes));
    return file;
  }

  return layerOver(tree, {
    stat,
    open,
    readlink: (path) => reach(path).then(() => tree.readlink(path)),
    async readSmall(path) {
      const file = await stat(path);
      if (typeOf(file.mode) !== 'file') return undefined;
      checkAccess(file, caller, MAY_READ);
      return tree.readSmall(path);
    },
    // The rights are checked on opening.
    readAt: () => undefined,
    writeAt: () => undefined,
    make: (path, file) => mayAdd(path).then(() => tree.make(path, file)),
    unlink: (path) => mayReplace(path, true).then(() => tree.unlink(path)),
    rmdir: (path) => mayReplace(path, true).then(() => tree.rmdir(path)),
    setAttributes: async (path, changes) => tree.setAttributes(path, checkChanges(await stat(path), caller, changes)),
    listXattrs: (path, scope) => reach(path).then(() => tree.listXattrs(path, scope)),
    getXattr: (path, key) => may(path, MAY_READ).then(() => tree.getXattr(path, key)),
    setXattr: (path, key, value, mode) => may(path, MAY_WRITE).then(() => tree.setXattr(path, key, value, mode)),

    async list(path, after, options) {
      const directory = await stat(path);
      if (isDirectory(directory)) checkAccess(directory, caller, MAY_READ);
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
      // A directory that gets another parent must be writable, since its `..` changes.
      if (moved && isDirectory(moved) && parentOf(from) !== parentOf(to)) checkAccess(moved, caller, MAY_WRITE);
      return tree.rename(from, to, replace);
    },
  });
}
