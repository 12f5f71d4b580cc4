// A copy gets no ACL, so its mode alone has to keep out all whom its source kept out.
import type { Metadata } from '../../base/files/attributes';
import { asNoAnswer } from '../../base/errors';
import { ACCESS_ACL } from '../../base/files/permissions';
import type { Bytes } from '../../base/path';
import type { EndpointPath } from './endpoint';

// The attribute's layout and tags, from linux/posix_acl_xattr.h and linux/posix_acl.h.
const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
const TAG = { user: 0x02, owningGroup: 0x04, group: 0x08 };

const GROUP_AND_OTHERS = 0o077;

/**
 * The metadata for a copy of `source`. If that has an ACL which cannot be read, the copy is its owner's alone.
 * @param keys Of the source's extended attributes.
 */
export async function withoutAcl(
  source: EndpointPath,
  metadata: Metadata,
  keys: Bytes[] | undefined,
): Promise<Metadata> {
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
