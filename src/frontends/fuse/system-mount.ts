// Mounting and unmounting: by system call as root, and through fusermount3 as an ordinary user.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { codeOf } from '../../base/errors';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { type MountEntry, mountOn } from '../../base/host/mount-table';
import { fuseAddon } from './addon';

const DEVICE = '/dev/fuse';
const SUBTYPE = 'fedfs';
export const MOUNT_TYPE = `fuse.${SUBTYPE}`;
const SYSTEM_PATH = '/usr/sbin:/usr/bin:/sbin:/bin';

export const isRoot = () => process.geteuid?.() === 0;

/** Errors here say the cause and the remedy, as the middle of a sentence. */
async function fusermount(args: string[], socket?: number): Promise<void> {
  const env = { PATH: `${process.env.PATH ?? ''}:${SYSTEM_PATH}`, _FUSE_COMMFD: '3' };
  const child = spawn('fusermount3', args, { cwd: '/', env, stdio: ['ignore', 'ignore', 'pipe', socket ?? 'ignore'] });
  let complaint = '';
  child.stderr?.on('data', (text: Buffer) => (complaint += text.toString()));
  const [status] = (await once(child, 'close').catch((error: unknown) => {
    throw codeOf(error) === 'ENOENT' ? new Error('fusermount3 is missing, so install the package fuse3') : error;
  })) as [number | null];
  if (status !== 0) throw new Error(complaint.trim().replaceAll('\n', ', ') || 'fusermount3 failed');
}

function openDevice(): number {
  try {
    return openSync(DEVICE, 'r+');
  } catch (error) {
    const code = codeOf(error);
    let cause = `${DEVICE} does not open (${code})`;
    if (code === 'ENOENT' || code === 'ENODEV' || code === 'ENXIO') {
      cause = `this machine has no ${DEVICE}, so run "modprobe fuse" or start the container with "--device ${DEVICE}"`;
    } else if (code === 'EACCES' || code === 'EPERM') {
      cause = `this user may not open ${DEVICE}, so run as root or have root run "chmod 666 ${DEVICE}"`;
    }
    throw new Error(cause, { cause: error });
  }
}

function mountAsRoot(path: string, source: string): number {
  const fd = openDevice();
  const owner = `user_id=0,group_id=${process.getegid?.() ?? 0}`;
  try {
    const options = `fd=${fd},rootmode=40000,${owner},default_permissions,allow_other,max_read=${MAX_IO_BYTES}`;
    fuseAddon().mount(source, path, MOUNT_TYPE, options);
    return fuseAddon().cloneDevice(fd);
  } catch (error) {
    if (codeOf(error) !== 'EPERM' && codeOf(error) !== 'EACCES') throw error;
    throw new Error('this process may not mount, so give its container CAP_SYS_ADMIN', { cause: error });
  } finally {
    closeSync(fd);
  }
}

/** @returns the connection to the kernel, for the addon to close. */
export async function mountFuse(path: string, source: string): Promise<number> {
  if (isRoot()) return mountAsRoot(path, source);
  closeSync(openDevice());
  const [ours, theirs] = fuseAddon().socketPair();
  try {
    const options = `fsname=${source},subtype=${SUBTYPE},default_permissions,max_read=${MAX_IO_BYTES}`;
    await fusermount(['-o', options, '--', path], theirs);
    return fuseAddon().receiveDescriptor(ours);
  } finally {
    fuseAddon().close(ours);
    fuseAddon().close(theirs);
  }
}

/** Succeeds on a busy mount. */
export async function unmountFuse(path: string): Promise<void> {
  if (isRoot()) fuseAddon().unmount(path);
  else await fusermount(['-u', '-z', '--', path]);
}

/** Unmounts `top`, and those of its source that it covers, which are dead. Succeeds if another process comes first. */
export async function unmountAll(top: MountEntry): Promise<void> {
  const { mountPoint, source, type } = top;
  for (let next = mountOn(mountPoint); next?.source === source && next.type === type; next = mountOn(mountPoint)) {
    const { id } = next;
    await unmountFuse(mountPoint).catch((error: unknown) => {
      if (mountOn(mountPoint)?.id === id) throw error;
    });
  }
}
