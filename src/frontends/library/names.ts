// The system calls that make, move and remove names, on paths as a program gives them.
import { type Awaitable, orElse } from '../../base/awaitable';
import { Pacer, systemClock } from '../../base/clock';
import { codeOf, FsError, hasCode, ignoring } from '../../base/errors';
import { isDirectory, type NewFile } from '../../base/files/attributes';
import { type Bytes, join, MAX_PATH_BYTES, type Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { allPages, visitTree } from '../../base/walk';
import { inStep, StepError } from './errors';
import { directOrWalked, endsInName, find, pathOf, PathWalk, plainPath, type Tree } from './resolve';

/** Removals that are under way at once travel together. */
const UNLINKS_IN_FLIGHT = 256;

/** Where a new name goes. Only a directory's may end in a slash. */
async function freePath(fileSystem: Tree, bytes: Bytes, isForDirectory: boolean): Promise<Path> {
  const resolved = await new PathWalk(fileSystem).toParent(bytes);
  const path = pathOf(resolved);
  if (!endsInName(resolved) || (await orElse(fileSystem.stat(path), ignoring('ENOENT')))) throw new FsError('EEXIST');
  if (resolved.endsInSlash && !isForDirectory) throw new FsError('ENOENT');
  return path;
}

/** mkdir(2), or symlink(2) after its checks. */
export async function make(fileSystem: Tree, bytes: Bytes, file: NewFile): Promise<void> {
  const makeAt = (path: Path) => fileSystem.make(path, file);
  await directOrWalked(bytes, makeAt, async () => makeAt(await freePath(fileSystem, bytes, isDirectory(file))));
}

/** `mkdir -p`. @returns the first directory that it made. */
export async function mkdirWithParents(fileSystem: Tree, bytes: Bytes, directory: NewFile): Promise<Bytes | undefined> {
  const ensure = async (path: Bytes, isParent: boolean): Promise<Bytes | undefined> => {
    try {
      await make(fileSystem, path, directory);
      return path;
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
    }
    const finding = find(fileSystem, path, true);
    const found = await (isParent
      ? finding.catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP'))
      : finding.catch(inStep('mkdir', path)));
    if (!found || !isDirectory(found.attributes)) throw new FsError(isParent ? 'ENOTDIR' : 'EEXIST');
    return undefined;
  };
  const descend = async (path: Bytes, isParent: boolean): Promise<Bytes | undefined> => {
    const parent = path.slice(0, Math.max(0, path.lastIndexOf('/'))) as Bytes;
    try {
      return await ensure(path, isParent);
    } catch (error) {
      const lacksParent = hasCode(error, 'ENOENT') && !(error instanceof StepError) && parent !== '';
      if (!lacksParent) return inStep('mkdir', path)(error);
    }
    const first = await descend(parent, true);
    const made = await ensure(path, isParent).catch(inStep('mkdir', path));
    return first ?? made;
  };
  // While a node is lost, a missing parent gives EIO and not ENOENT. From the top, no parent is ever missing.
  const fromTheTop = async (error: unknown) => {
    const parents = [...bytes.matchAll(/[^/](?=\/+[^/])/g)].map(({ index }) => bytes.slice(0, index + 1) as Bytes);
    if (!hasCode(error, 'EIO') || parents.length === 0) throw error;
    let first: Bytes | undefined;
    for (const path of [...parents, bytes]) {
      const made = await ensure(path, path !== bytes).catch(inStep('mkdir', path));
      first ??= made;
    }
    return first;
  };
  return descend(bytes, false).catch(fromTheTop);
}

export async function symlink(fileSystem: Tree, target: Bytes, bytes: Bytes, link: NewFile): Promise<void> {
  if (target === '') throw new FsError('ENOENT');
  if (target.length > MAX_PATH_BYTES) throw new FsError('ENAMETOOLONG');
  await make(fileSystem, bytes, { ...link, target });
}

export function unlink(fileSystem: Tree, bytes: Bytes): Promise<void> {
  const walked = async () => {
    const resolved = await new PathWalk(fileSystem).toParent(bytes);
    if (!endsInName(resolved)) throw new FsError('EISDIR');
    if (!resolved.endsInSlash) return fileSystem.unlink(pathOf(resolved));
    throw new FsError(isDirectory(await fileSystem.stat(pathOf(resolved))) ? 'EISDIR' : 'ENOTDIR');
  };
  return directOrWalked(bytes, (path) => fileSystem.unlink(path), walked);
}

export function rmdir(fileSystem: Tree, bytes: Bytes): Promise<void> {
  const walked = async () => {
    const resolved = await new PathWalk(fileSystem).toParent(bytes);
    if (endsInName(resolved)) return fileSystem.rmdir(pathOf(resolved));
    throw new FsError(resolved.last === '..' ? 'ENOTEMPTY' : resolved.last === '.' ? 'EINVAL' : 'EBUSY');
  };
  return directOrWalked(bytes, (path) => fileSystem.rmdir(path), walked);
}

/** `rm -r` of a directory. What another program removes meanwhile is no error. */
export async function removeTree(fileSystem: Tree, bytes: Bytes): Promise<void> {
  const pacer = new Pacer(systemClock);

  const unlink = async (path: Path) => fileSystem.unlink(path);
  const removeFile = (path: Path) => unlink(path).catch(ignoring('ENOENT')).catch(inStep('unlink', path));

  /** Removes the files, and yields each subdirectory for the walk to remove. */
  async function* empty(directory: Path): AsyncGenerator<Path> {
    const list = (after: number) =>
      fileSystem.list(directory, after).catch(ignoring('ENOENT')).catch(inStep('scandir', directory));
    for await (const { entries } of allPages(list)) {
      const files: Path[] = [];
      for (const { name, type } of entries) {
        if (type === 'directory') yield join(directory, name);
        else files.push(join(directory, name));
      }
      do {
        if (pacer.isDue()) await pacer.rest();
        await allFinished(files.splice(0, UNLINKS_IN_FLIGHT).map(removeFile));
      } while (files.length > 0);
    }
  }

  async function* remove(directory: Path): AsyncGenerator<Path> {
    const removeEmpty = async () => orElse(fileSystem.rmdir(directory), ignoring('ENOENT'));
    try {
      // In this order, an empty directory goes even if it cannot be listed.
      if (await removeEmpty().then(() => true, ignoring('ENOTEMPTY'))) return;
      yield* empty(directory);
      await removeEmpty();
    } catch (error) {
      inStep('rmdir', directory)(error);
    }
  }

  try {
    await rmdir(fileSystem, bytes);
  } catch (error) {
    // ENOTDIR is `link/`, which Node leaves alone.
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return;
    if (!hasCode(error, 'ENOTEMPTY')) throw error;
    const { path: top } = await find(fileSystem, bytes, false);
    await visitTree(top, (directory) => (directory === top ? empty(top) : remove(directory)));
    await rmdir(fileSystem, bytes).catch(ignoring('ENOENT'));
  }
}

/** With two paths, an error for one can hide a symbolic link in the other, so after any error both are resolved in full. */
async function onTwoPaths(
  from: Bytes,
  to: Bytes,
  act: (from: Path, to: Path) => Awaitable<unknown>,
  walk: () => Promise<[Path, Path]>,
): Promise<void> {
  const [plainFrom, plainTo] = [plainPath(from), plainPath(to)];
  if (!plainFrom || !plainTo) {
    await act(...(await walk()));
    return;
  }
  try {
    await act(plainFrom, plainTo);
  } catch (error) {
    if (codeOf(error) === 'EIO') throw error;
    const [realFrom, realTo] = await walk();
    if (realFrom === plainFrom && realTo === plainTo) throw error;
    await act(realFrom, realTo);
  }
}

export function link(fileSystem: Tree, from: Bytes, to: Bytes): Promise<void> {
  const walk = async (): Promise<[Path, Path]> => [
    (await find(fileSystem, from, false)).path,
    await freePath(fileSystem, to, false),
  ];
  return onTwoPaths(from, to, (source, target) => fileSystem.link(source, target), walk);
}

export function rename(fileSystem: Tree, from: Bytes, to: Bytes): Promise<void> {
  const walk = async (): Promise<[Path, Path]> => {
    const source = await new PathWalk(fileSystem).toParent(from);
    const target = await new PathWalk(fileSystem).toParent(to);
    if (!endsInName(source) || !endsInName(target)) throw new FsError('EBUSY');
    const moved = await fileSystem.stat(pathOf(source));
    const paths: [Path, Path] = [pathOf(source), pathOf(target)];
    if ((source.endsInSlash || target.endsInSlash) && !isDirectory(moved)) throw new FsError('ENOTDIR');
    return paths;
  };
  return onTwoPaths(from, to, (source, target) => fileSystem.rename(source, target, true), walk);
}
