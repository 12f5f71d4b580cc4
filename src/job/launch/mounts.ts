import { messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import { mountTable } from '../../base/host/mount-table';

/** Most federations have none left at their end, and need not load the code for them. */
function hasMounts(source: string): boolean {
  return mountTable().some((mount) => mount.source === source);
}

export async function hasDeadMounts(source: string): Promise<boolean> {
  return (
    hasMounts(source) && (await (await import('../../frontends/fuse/dead-mounts.js')).deadMountsOf(source)).length > 0
  );
}

/** Unmounts the dead mounts that a federation has on this host. @returns their paths. */
export async function clearMountsOf(source: string, log: Log): Promise<string[]> {
  if (!hasMounts(source)) return [];
  const { clearDeadMount, deadMountsOf } = await import('../../frontends/fuse/dead-mounts.js');
  const dead = await deadMountsOf(source);
  for (const mount of dead) {
    await clearDeadMount(mount).catch((error: unknown) =>
      log('error', `Cannot clear the dead mount ${mount.mountPoint} (${messageOf(error)}); unmount it yourself.`),
    );
  }
  return dead.map(({ mountPoint }) => mountPoint);
}
