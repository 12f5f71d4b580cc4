// A dead mount is one whose server has gone. It stays while its federation lasts, so that no program takes the directory
// beneath for the federation's tree.
import { once } from 'node:events';
import { statfs } from 'node:fs/promises';
import { connect, createServer, type Server } from 'node:net';
import { codeOf } from '../../base/errors';
import { type MountEntry, mountOn, mountTable } from '../../base/host/mount-table';
import { fuseAddon } from './addon';
import { StandbyHandover } from './standby';
import { MOUNT_TYPE, unmountAll } from './system-mount';

const servedAddress = (device: string) => `\0fedfs-served-${device}`;

/** Tells other processes that a mount has a server. Asking the mount itself would hang them if that server is frozen. */
export function announceServer(device: string): Server {
  const server = createServer((socket) => socket.destroy()).on('error', () => undefined);
  return server.listen({ path: servedAddress(device), exclusive: true }).unref();
}

async function hasServer({ device }: MountEntry): Promise<boolean> {
  const socket = connect(servedAddress(device));
  const error = await once(socket, 'connect').then(() => undefined, codeOf);
  socket.destroy();
  return error === undefined || error === 'EAGAIN';
}

/** @param mount The topmost on its path. */
export async function isDead(mount: MountEntry): Promise<boolean> {
  if (await hasServer(mount)) return false;
  // Unlike stat(2), this is never answered from the kernel's cache.
  const ask = () => statfs(mount.mountPoint).then(() => undefined, codeOf);
  const error = await ask();
  // ECONNABORTED says that the server died during that very request. The next shows whether the standby has started.
  return (error === 'ECONNABORTED' ? await ask() : error) === 'ENOTCONN';
}

/** Those of this host that the federation known as `source` has left. */
export async function deadMountsOf(source: string): Promise<MountEntry[]> {
  const own = mountTable().filter((mount) => mount.type === MOUNT_TYPE && mount.source === source);
  const topmost = own.filter((mount) => mountOn(mount.mountPoint)?.id === mount.id);
  const areDead = await Promise.all(topmost.map(isDead));
  return topmost.filter((_, index) => areDead[index]);
}

/** Unmounts it, and ends its standby. */
export async function clearDeadMount(mount: MountEntry): Promise<void> {
  const connection = await (await StandbyHandover.begin(mount.device))?.takeConnection();
  if (connection !== undefined) fuseAddon().close(connection);
  await unmountAll(mount);
}
