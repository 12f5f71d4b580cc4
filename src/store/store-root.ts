import { accessSync, closeSync, constants, fstatSync, openSync, readFileSync } from 'node:fs';
import { codeOf, ConfigError, type ErrorCode, SetupError } from '../base/errors';
import { type MountEntry, mountTable } from '../base/host/mount-table';
import { bootId } from '../base/host/processes';
import { procPath } from './portable-system';

const PROBLEMS: Partial<Record<ErrorCode, string>> = {
  ENOENT: 'does not exist; create it or name another directory',
  ENOTDIR: 'is not a directory; name a directory instead',
  EACCES: 'cannot be read by this user; grant read and search permission on it, or name another directory',
};

const SHARED_TYPES =
  /^(nfs|lustre|gpfs|ceph|beegfs|cifs|smb3|panfs|wekafs|pvfs2|afs|gfs2|ocfs2|fuse\.(glusterfs|sshfs|ceph-fuse|mfs|daos|juicefs))4?$/;

/** The name of a file system that several hosts can mount, which is the same on each of them. */
export function sharedDiskId(mount: MountEntry | undefined): string | undefined {
  const [, family] = SHARED_TYPES.exec(mount?.type ?? '') ?? [];
  return mount && family && `${family} ${mount.source.replace(/\/+$/, '')}`;
}

/**
 * Opens a store's own directory.
 * @throws ConfigError if it cannot serve as a store; SetupError if this host cannot serve any.
 */
export function openStoreRoot(dir: string): { fd: number; diskId: string } {
  let fd: number;
  try {
    fd = openSync(`${dir}/.`, constants.O_RDONLY | constants.O_DIRECTORY);
  } catch (error) {
    const code = codeOf(error);
    const problem = PROBLEMS[code] ?? `cannot be opened (${code}); check its path and its disk`;
    throw new ConfigError(`The store ${dir} ${problem}.`);
  }
  return identifyRoot(fd);
}

/** @throws SetupError, having closed `fd`, if this host cannot serve a store. */
export function identifyRoot(fd: number): { fd: number; diskId: string } {
  try {
    accessSync(procPath(fd));
    const [, mountId] = /^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1')) ?? [];
    const mount = mountTable().find(({ id }) => id === mountId);
    return { fd, diskId: sharedDiskId(mount) ?? `${bootId()}:${fstatSync(fd).dev}` };
  } catch (error) {
    closeSync(fd);
    throw new SetupError(`A store needs /proc, which cannot be read here (${codeOf(error)}); mount it.`);
  }
}
