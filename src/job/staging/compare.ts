import { userXattrKeys } from '../copy/attributes';
import type { EndpointPath } from '../copy/endpoint';
import type { Metadata } from '../../base/files/attributes';
import { hasCode } from '../../base/errors';
import { NS_PER_SECOND } from '../../base/clock';

/** Whether `copy` has the type, mode, size and time that a finished copy of `source` would have. */
export function looksCopied(source: Metadata, copy: Metadata): boolean {
  // Disks keep times to the nanosecond, to the second or to a power of ten between.
  let grainNs = 1n;
  while (grainNs < NS_PER_SECOND && copy.mtimeNs % (grainNs * 10n) === 0n) grainNs *= 10n;
  const gapNs = source.mtimeNs - copy.mtimeNs;
  return copy.mode === source.mode && copy.size === source.size && -grainNs < gapNs && gapNs < grainNs;
}

/** A disk that keeps no extended attributes has all that it can have. */
export async function hasXattrsOf(source: EndpointPath, copy: EndpointPath): Promise<boolean> {
  const [wanted, present] = await Promise.all([userXattrKeys(source), userXattrKeys(copy)]);
  for (const key of wanted) {
    const value = await source.endpoint.names.getXattr(source.path, key);
    try {
      if (Buffer.compare(value, await copy.endpoint.names.getXattr(copy.path, key)) !== 0) return false;
    } catch (error) {
      return hasCode(error, 'ENOTSUP', 'EOPNOTSUPP');
    }
  }
  return wanted.length === present.length;
}
