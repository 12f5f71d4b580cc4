import { SetupError } from '../../../base/errors';
import { hasCapability, limitOn, pinnedBytes } from '../../../base/host/privileges';
import { SLAB_BYTES } from '../../../base/files/slabs';

const MIN_REGISTERED_BYTES = 256 << 10;
const MAX_REGISTERED_BYTES = 16 << 20;

export const RAISE_THE_LIMIT =
  'raise it with "ulimit -l", LimitMEMLOCK in a systemd unit or memlock in /etc/security/limits.conf';

/**
 * How much to register with one device: half of what may still be locked, since queues count against the limit too.
 * A multiple of 256 KiB.
 * @throws SetupError if that is too little.
 */
export function registrableBytes(): number {
  const limitBytes = limitOn('locked memory');
  if (limitBytes === Infinity || hasCapability('ipcLock')) return MAX_REGISTERED_BYTES;
  const usedBytes = pinnedBytes();
  const bytes = Math.min((limitBytes - usedBytes) / 2, MAX_REGISTERED_BYTES);
  if (bytes >= MIN_REGISTERED_BYTES) return bytes - (bytes % MIN_REGISTERED_BYTES);
  const neededKiB = (usedBytes + 2 * MIN_REGISTERED_BYTES) / 1024;
  throw new SetupError(
    `RDMA needs ${neededKiB} KiB of locked memory and the limit is ${limitBytes / 1024} KiB; ${RAISE_THE_LIMIT}.`,
  );
}

/** How many slabs to register with one device: half of the limit beyond what its own memory and queues want. */
export function registrableSlabs(): number {
  if (hasCapability('ipcLock')) return Infinity;
  const spareBytes = limitOn('locked memory') - pinnedBytes() - MAX_REGISTERED_BYTES;
  return Math.max(0, Math.floor(spareBytes / 2 / SLAB_BYTES));
}
