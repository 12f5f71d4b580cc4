import { type EndpointPath, using } from '../copy/endpoint';
import { type ErrorCode, ignoring } from '../../base/errors';
import { tagInPart, tagOf } from '../../base/files/part-name';
import { join, type Name } from '../../base/path';
import { msOf } from '../../base/clock';

const ABANDONED_MS = 24 * 3600 * 1000;
/** What a file system without locks answers, and a store without the addon. */
export const NO_LOCKS: readonly ErrorCode[] = ['ENOTSUP', 'ENOSYS', 'ENOLCK'];

/**
 * Removes from `directory` the parts that killed copies have left. Other jobs may be copying into it right now, so a
 * locked part stays. Since not every shared file system shows locks across hosts, any other goes only if it belongs to a
 * name that is about to be copied anyway, or has not changed for a day.
 * @param coming Those names. They are read only if there are parts.
 * @returns whether the directory was empty.
 */
export async function removeStaleParts(
  { endpoint, path }: EndpointPath,
  coming: AsyncIterable<readonly { name: Name }[]> | readonly { name: Name }[][],
): Promise<boolean> {
  let isEmpty = true;
  const parts: { name: Name; tag: string }[] = [];
  for await (const page of endpoint.list(path)) {
    for (const { name, type } of page) {
      isEmpty = false;
      const tag = tagInPart(name);
      if (tag !== undefined && type !== 'directory') parts.push({ name, tag });
    }
  }
  if (parts.length === 0) return isEmpty;
  const othersTags = new Set(parts.map(({ tag }) => tag));
  for await (const page of coming) for (const { name } of page) othersTags.delete(tagOf(name));

  for (const { name, tag } of parts) {
    const part = join(path, name);
    const remove = async () => {
      const isOld = Date.now() - msOf((await endpoint.stat(part)).ctimeNs) >= ABANDONED_MS;
      if (!isOld && othersTags.has(tag)) return;
      const isLocked = await using(endpoint.open(part), (file) => file.isLocked()).catch(
        ignoring('EACCES', 'ELOOP', 'ENXIO', ...NO_LOCKS),
      );
      if (!(isLocked ?? !isOld)) await endpoint.names.unlink(part);
    };
    await remove().catch(ignoring('ENOENT', 'EPERM', 'EACCES'));
  }
  return false;
}
