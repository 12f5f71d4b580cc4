import { currentCaller } from '../../frontends/library/caller';
import { PERMISSION_MASK, SET_GID, SET_UID, typeOf } from '../../base/files/attributes';
import type { AttributeChanges, Metadata } from '../../base/files/attributes';
import { hasCode, ignoring } from '../../base/errors';
import type { Bytes } from '../../base/path';
import { hasOwnersRights, mayUseGroup } from '../../base/files/permissions';
import type { EndpointPath } from './endpoint';

export const CALLER = currentCaller();

/** Gives a copy the owner of its source where that is allowed, and its mode and times. */
export async function preserveMetadata(
  source: Metadata,
  change: (changes: AttributeChanges) => Promise<unknown>,
): Promise<void> {
  const { uid, gid, atimeNs, mtimeNs } = source;
  const changeTo = (owner: Pick<AttributeChanges, 'uid' | 'gid'>) => {
    // A copy must not run as someone whom its source did not run as.
    const lostBits = (owner.uid === undefined ? SET_UID : 0) | (owner.gid === undefined ? SET_GID : 0);
    const mode = typeOf(source.mode) === 'symlink' ? undefined : source.mode & PERMISSION_MASK & ~lostBits;
    return change({ ...owner, mode, atimeNs, mtimeNs });
  };
  const mayGiveGroup = mayUseGroup(CALLER, gid);
  const owners = [
    ...(hasOwnersRights(source, CALLER) ? [{ uid, gid }, { uid }] : []),
    ...(mayGiveGroup ? [{ gid }] : []),
  ].filter((owner) => mayGiveGroup || !('gid' in owner));
  for (const owner of owners) {
    try {
      await changeTo(owner);
      return;
    } catch (error) {
      if (!hasCode(error, 'EPERM', 'EINVAL')) throw error;
    }
  }
  await changeTo({});
}

/**
 * Why a copy lacks extended attributes: they cannot be listed, the target's disk keeps none, or they are not `user.`
 * ones.
 */
export type XattrLoss = 'unlisted' | 'unsupported' | 'not-user';

/** A new file gets its label from the policy of its own disk. */
const SECURITY_LABEL = 'security.selinux';

const isUsersKey = (key: Bytes) => key.startsWith('user.');

export function listXattrs({ endpoint, path }: EndpointPath): Promise<Bytes[] | undefined> {
  return endpoint.names.listXattrs(path, 'all').catch(ignoring('ENOTSUP', 'EOPNOTSUPP'));
}

export async function userXattrKeys(place: EndpointPath): Promise<Bytes[]> {
  return (await listXattrs(place))?.filter(isUsersKey) ?? [];
}

/** @param keys As `listXattrs` gives them for `from`. */
export async function copyUserXattrs(
  from: EndpointPath,
  to: EndpointPath,
  keys: Bytes[] | undefined,
): Promise<XattrLoss | undefined> {
  if (!keys) return 'unlisted';
  for (const key of keys.filter(isUsersKey)) {
    const value = await from.endpoint.names.getXattr(from.path, key);
    try {
      await to.endpoint.names.setXattr(to.path, key, value, 'any');
    } catch (error) {
      if (hasCode(error, 'ENOTSUP', 'EOPNOTSUPP')) return 'unsupported';
      throw error;
    }
  }
  return keys.some((key) => !isUsersKey(key) && key !== SECURITY_LABEL) ? 'not-user' : undefined;
}

/** @param path The first file with that loss, as the user knows it. */
export function describeLoss(loss: XattrLoss, path: string): string {
  switch (loss) {
    case 'unlisted':
      return `The extended attributes and ACLs of ${path} cannot be listed, so any that it and other files have are left out; see "fedfs doctor".`;
    case 'unsupported':
      return `The target's disk keeps no extended attributes, so those of ${path} and any others are left out.`;
    case 'not-user':
      return `ACLs and extended attributes outside "user." are left out, of ${path} and any others; a copy has fewer permissions where its ACL kept someone out.`;
  }
}
