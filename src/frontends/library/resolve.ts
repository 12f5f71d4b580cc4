import { type Awaitable, orElse } from '../../base/awaitable';
import { type ErrorCode, FsError, hasCode, ignoring } from '../../base/errors';
import { type Attributes, isDirectory, typeOf } from '../../base/files/attributes';
import { asName, type Bytes, isPath, join, MAX_PATH_BYTES, parentOf, type Path, ROOT } from '../../base/path';
import type { FileSystem } from '../../federal/file-system';

/** As in Linux. */
const MAX_LINKS = 40;

/** As much of a `FileSystem` as the library and the commands use. */
export type Tree = Omit<FileSystem, 'lookup' | 'watch' | 'listen' | 'removeXattr'>;

/** A path that has been resolved up to its last part, which may or may not exist. */
export interface ResolvedParent {
  /** It exists, and no part of it is a link. */
  readonly directory: Path;
  /** A name, `.` or `..`; empty for the root. */
  readonly last: Bytes;
  readonly endsInSlash: boolean;
}

export interface ResolvedFile {
  readonly path: Path;
  readonly attributes: Attributes;
}

interface Destination {
  readonly path: Path;
  /** `undefined` if the last part is missing. */
  readonly attributes: Attributes | undefined;
}

export function endsInName({ last }: ResolvedParent): boolean {
  return last !== '' && last !== '.' && last !== '..';
}

/** @throws ENAMETOOLONG */
export function pathOf(resolved: ResolvedParent): Path {
  if (endsInName(resolved)) return join(resolved.directory, asName(resolved.last));
  return resolved.last === '..' ? parentOf(resolved.directory) : resolved.directory;
}

/** One resolution of one path, part by part, as path_resolution(7) describes it under a chroot. */
export class PathWalk {
  private linksFollowed = 0;

  constructor(private readonly fileSystem: Tree) {}

  async toParent(bytes: Bytes, start: Path = ROOT): Promise<ResolvedParent> {
    if (bytes === '') throw new FsError('ENOENT');
    if (bytes.length > MAX_PATH_BYTES) throw new FsError('ENAMETOOLONG');
    const parts = bytes.split('/').filter((part) => part !== '') as Bytes[];
    const last = parts.pop() ?? ('' as Bytes);
    let directory = bytes.startsWith('/') ? ROOT : start;
    for (const part of parts) {
      const { path, attributes } = await this.resolveLast({ directory, last: part, endsInSlash: true }, true, false);
      if (!attributes) throw new FsError('ENOENT');
      directory = path;
    }
    return { directory, last, endsInSlash: bytes.endsWith('/') };
  }

  async toEnd(bytes: Bytes, follow: boolean, isCreating = false): Promise<Destination> {
    return this.resolveLast(await this.toParent(bytes), follow, isCreating);
  }

  async toExisting(bytes: Bytes, follow: boolean): Promise<ResolvedFile> {
    const { path, attributes } = await this.toEnd(bytes, follow);
    if (!attributes) throw new FsError('ENOENT');
    return { path, attributes };
  }

  private async resolveLast(resolved: ResolvedParent, follow: boolean, isCreating: boolean): Promise<Destination> {
    const { directory, endsInSlash } = resolved;
    if (isCreating && endsInSlash && endsInName(resolved)) throw new FsError('EISDIR');
    const path = pathOf(resolved);
    const attributes = await orElse(this.fileSystem.stat(path), ignoring('ENOENT'));
    if (!attributes) return { path, attributes };
    if (typeOf(attributes.mode) === 'symlink' && (follow || endsInSlash)) {
      if (++this.linksFollowed > MAX_LINKS) throw new FsError('ELOOP');
      const link = await this.fileSystem.readlink(path).catch(ignoring('EINVAL', 'ENOENT'));
      // It has been replaced or removed since the `stat` above.
      if (link === undefined) return this.resolveLast(resolved, follow, isCreating);
      const target = await this.toParent(link, directory);
      return this.resolveLast({ ...target, endsInSlash: endsInSlash || target.endsInSlash }, true, isCreating);
    }
    if (endsInSlash && !isDirectory(attributes)) throw new FsError('ENOTDIR');
    return { path, attributes };
  }
}

/** What `bytes` means if no link is on the way, provided that it is nothing but names. */
export function plainPath(bytes: Bytes): Path | undefined {
  const absolute = bytes.startsWith('/') ? bytes : (`/${bytes}` as Bytes);
  return bytes.length <= MAX_PATH_BYTES && absolute !== ROOT && isPath(absolute) ? absolute : undefined;
}

/** Most paths hold no link, so `direct` is tried first. A link in its way gives ENOTDIR or ELOOP, and then `walked` is run. */
export async function directOrWalked<T>(
  bytes: Bytes,
  direct: (path: Path) => Awaitable<T>,
  walked: () => Promise<T>,
): Promise<T> {
  const path = plainPath(bytes);
  try {
    if (path) return await direct(path);
  } catch (error) {
    if (!hasCode(error, 'ENOTDIR', 'ELOOP')) throw error;
  }
  return walked();
}

/** Resolves a path and acts on its end, and starts over on `codes`, which say that a link has taken that name in between. */
export async function atEndOf<T>(
  resolve: () => Promise<Path>,
  act: (path: Path) => Promise<T>,
  ...codes: ErrorCode[]
): Promise<T> {
  for (let links = 1; ; links++) {
    const path = await resolve();
    try {
      return await act(path);
    } catch (error) {
      if (!hasCode(error, ...codes) || links === MAX_LINKS) throw error;
    }
  }
}

/** stat(2), or without `follow` lstat(2), and where that led. */
export function find(fileSystem: Tree, bytes: Bytes, follow: boolean): Promise<ResolvedFile> {
  const direct = async (path: Path) => {
    const attributes = await fileSystem.stat(path);
    if (follow && typeOf(attributes.mode) === 'symlink') throw new FsError('ELOOP');
    return { path, attributes };
  };
  return directOrWalked(bytes, direct, () => new PathWalk(fileSystem).toExisting(bytes, follow));
}

/**
 * Resolves links, `.` and `..` inside the federation; a relative path starts at its root. The last part need not exist.
 * A link there is followed with `follow`, or before a trailing slash.
 * @throws ENOENT, ENOTDIR, ELOOP, ENAMETOOLONG
 */
export async function resolvePath(fileSystem: Tree, bytes: Bytes, { follow }: { follow: boolean }): Promise<Path> {
  const found = await find(fileSystem, bytes, follow).catch(ignoring('ENOENT'));
  return (found ?? (await new PathWalk(fileSystem).toEnd(bytes, follow))).path;
}

/** For a path that may be gone with its directories: resolves as much of it as is there. It follows no link at the end. */
export async function resolveFormerPath(fileSystem: Tree, bytes: Bytes, follow = false): Promise<Path> {
  try {
    return await resolvePath(fileSystem, bytes, { follow });
  } catch (error) {
    const trimmed = bytes.replace(/\/+$/, '');
    const cut = trimmed.lastIndexOf('/') + 1;
    const name = trimmed.slice(cut) as Bytes;
    if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EIO') || ['', '.', '..'].includes(name)) throw error;
    return join(await resolveFormerPath(fileSystem, (trimmed.slice(0, cut) || ROOT) as Bytes, true), asName(name));
  }
}
