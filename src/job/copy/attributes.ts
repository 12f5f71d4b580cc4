import { currentCaller } from '../../frontends/library/caller';
import { PERMISSION_MASK, SET_GID, SET_UID, typeOf } from '../../base/files/attributes';
import type { AttributeChanges, Metadata } from '../../base/files/attributes';
import { hasCode, ignoring, asNoAnswer } from '../../base/errors';
import type { Bytes } from '../../base/path';
import { hasOwnersRights, mayUseGroup, ACCESS_ACL } from '../../base/files/permissions';
import type { EndpointPath } from './endpoint';

export const CALLER = currentCaller();
/** Of a copy, until it gets its source's. */
export const OWNER = { uid: CALLER.uid, gid: CALLER.gid };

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

/** Why a copy lacks extended attributes: they cannot be listed, its disk keeps none, or they are not `user.` ones. */
export type XattrLoss = 'unlisted' | 'unsupported' | 'not-user';

/** A new file gets its label from the policy of its own disk. */
const SECURITY_LABEL = 'security.selinux';

const isUsersKey = (key: Bytes) => key.startsWith('user.');

function listXattrs({ endpoint, path }: EndpointPath): Promise<Bytes[] | undefined> {
  return endpoint.names.listXattrs(path, 'all').catch(ignoring('ENOTSUP', 'EOPNOTSUPP'));
}

export async function userXattrKeys(place: EndpointPath): Promise<Bytes[]> {
  return (await listXattrs(place))?.filter(isUsersKey) ?? [];
}

/** The metadata that a copy of `source` is to have. */
export async function metadataForCopy(source: EndpointPath, metadata: Metadata): Promise<Metadata> {
  return withoutAcl(source, metadata, await listXattrs(source));
}

/** @returns what was left out, and the metadata that the copy is to have. */
export async function carryOverXattrs(from: EndpointPath, to: EndpointPath, metadata: Metadata) {
  const keys = await listXattrs(from);
  return { xattrLoss: await copyUserXattrs(from, to, keys), metadata: await withoutAcl(from, metadata, keys) };
}

async function copyUserXattrs(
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

// The ACL attribute's layout and tags, from linux/posix_acl_xattr.h and linux/posix_acl.h.
const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const TAG = { user: 0x02, owningGroup: 0x04, group: 0x08 };

const GROUP_AND_OTHERS = 0o077;

/**
 * A copy gets no ACL, so its mode alone has to keep out all whom its source kept out. If the ACL cannot be read, the
 * copy is its owner's alone.
 */
async function withoutAcl(source: EndpointPath, metadata: Metadata, keys: Bytes[] | undefined): Promise<Metadata> {
  if (!keys?.includes(ACCESS_ACL)) return metadata;
  const acl = await source.endpoint.names.getXattr(source.path, ACCESS_ACL).catch(asNoAnswer);
  const allowed = acl ? allowedBits(Buffer.from(acl), metadata.mode) : 0;
  return { ...metadata, mode: metadata.mode & (~GROUP_AND_OTHERS | allowed) };
}

/** The group bits of `mode` are the ACL's mask. A user whom it names may be in the owning group, or among the others. */
function allowedBits(acl: Buffer, mode: number): number {
  if (acl.length % ENTRY_BYTES !== HEADER_BYTES || acl.readUInt32LE() !== VERSION) return 0;
  const mask = (mode >> 3) & 0o7;
  let [group, others] = [0o7, 0o7];
  for (let at = HEADER_BYTES; at < acl.length; at += ENTRY_BYTES) {
    const [tag, rights] = [acl.readUInt16LE(at), acl.readUInt16LE(at + 2) & mask];
    if (tag === TAG.user || tag === TAG.owningGroup) group &= rights;
    if (tag === TAG.user || tag === TAG.group) others &= rights;
  }
  return (group << 3) | others;
}
