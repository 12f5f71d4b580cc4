// To a home, about one file.
import { ACCESS_MODES, RESERVATIONS, SYNC_MODES, XATTR_MODES } from '../../../base/files/attributes';
import { blob, bool, bytes, f64, list, oneOf, optional, path, payload, struct, u32, u53 } from '../codec';
import { message, type ReplyOf } from '../message';
import { openedAt } from './copy-locks';
import {
  attributeChanges,
  attributes,
  expected,
  fileLock,
  identity,
  nodeId,
  opened,
  operation,
  stripe,
} from './fields';
import { lockReply } from './lock-tokens';

const handle = u53;
export const NO_TOKEN = 0;
/** A read token comes with the attributes. Its id is above the home's earlier ones. Under it, the `secondaries` serve reads too. */
const token = { tokenId: u53, secondaries: optional(list(nodeId)) };
/** No stripes, no token. */
const writeToken = { stripes: list(stripe) };
/** Changes of rights and times that were held back with the writes. */
const heldChanges = optional(attributeChanges);
export const cacheable = { attributes, ...token };
/** The node whose copies the caller reads without the network. Data that this node has is left out of a reply. */
const near = nodeId;
/** The caller has a mount, which must hear of changes for as long as the file is open. */
const isMounted = bool;
const caller = struct({ uid: u32, gid: u32, groups: list(u32) });
const namedFile = struct({ path, ino: u53 });

export const toHomeFiles = {
  stat: message.safe(112, {
    request: { path, wantsToken: bool },
    reply: { attributes: optional(attributes), ...token },
  }),
  /** Refuses with EISDIR or ENOTDIR unless `isDirectory`, where it is given, is right. */
  setAttributes: message.once(113, {
    request: { operation, path, changes: attributeChanges, isDirectory: optional(bool), expected },
    reply: { attributes },
  }),
  /** Fails as opening the file for writing would. */
  checkWritable: message.safe(132, { request: { path } }),
  readlink: message.safe(114, { request: { path }, reply: { target: bytes } }),
  getXattr: message.safe(115, { request: { path, key: bytes }, reply: { value: blob } }),
  listXattrs: message.safe(116, { request: { path }, reply: { keys: list(bytes) } }),
  /** Without a value it removes the key. */
  setXattr: message.once(117, {
    request: { operation, path, key: bytes, value: optional(blob), mode: oneOf(XATTR_MODES) },
  }),

  /** `data` is all of a file that has at most `inlineBytes`. Whatever comes of it, the handles in `closes` are closed. */
  open: message.once(118, {
    request: {
      path,
      access: oneOf(ACCESS_MODES),
      inlineBytes: u32,
      /** If all of the file comes with a token, the caller needs no handle. */
      mayOmitHandle: bool,
      near,
      isToBeEmptied: bool,
      isMounted,
      /** For writing, where other nodes have the path too: whether the file is opened by that name or by a conflict's. */
      collision: optional(oneOf(['name', 'alias'])),
      closes: list(handle),
    },
    reply: { opened: optional(opened), isEmptied: bool, ...cacheable, data: payload },
  }),
  /** Opens, for reading, a file that the caller has open under a read token. It recalls nothing, so a recall may wait for it. */
  openByIdentity: message.once(571, {
    request: {
      ino: u53,
      generation: u32,
      lastPath: path,
      rights: struct({ uid: u32, gid: u32, mode: u32 }),
      near,
      isMounted,
    },
    reply: { opened: optional(opened) },
  }),
  /** Of read tokens that the caller has evicted. One that has been given again since stays. */
  giveBack: message.safe(572, { request: { tokens: list(struct({ ino: u53, tokenId: u53 })) } }),
  /** Opens a removed file again, through a handle. No `file` if it still has a name. */
  openNameless: message.once(473, {
    request: { handle, access: oneOf(ACCESS_MODES) },
    reply: { file: optional(struct({ opened, attributes })) },
  }),
  /** Opens, reads and closes. No `whole` unless it is a regular file of at most `maxBytes`. */
  readSmall: message.safe(131, {
    request: { path, maxBytes: u32, wantsToken: bool, near },
    reply: { whole: optional(struct({ ...cacheable, data: payload })) },
  }),
  /** Makes the caller the owner of a handle that a manager has opened for it. */
  claim: message.safe(119, { request: { handle, near, isMounted } }),
  /** Only within the home's own process. Others close their handles in batches. */
  close: message.safe(120, { request: { handle } }),
  read: message.safe(121, {
    request: { handle, offset: u53, length: u32, wantsToken: bool },
    reply: { attributes: optional(attributes), ...token, data: payload },
  }),
  /** Without `offset` it appends. The reply may bring a write token, and then lists all of its stripes. */
  write: message.once(122, {
    request: {
      handle,
      operation,
      offset: optional(u53),
      wantedStripe: optional(stripe),
      changes: heldChanges,
      data: payload,
    },
    reply: writeToken,
  }),
  /** Asks for a write token ahead of the first write. There is one only for a file that has copies, and is as it was made. */
  beginWriting: message.safe(680, { request: { handle }, reply: writeToken }),
  /** `write`, `sync` and `fstat` in one. It brings no token, which the file's next user would only have to recall. */
  writeThrough: message.once(630, {
    request: { handle, operation, offset: u53, sync: oneOf(SYNC_MODES), data: payload },
    reply: { attributes },
  }),
  /** Opens, reads and closes. No `attributes` unless `path` leads to `file`, and `caller` may read that. */
  readAt: message.safe(670, {
    request: { path, file: identity, caller, near, offset: u53, length: u32 },
    reply: { attributes: optional(attributes), data: payload },
  }),
  /** Opens, writes through and closes. Nothing is `written` unless `path` leads to `file`, and `caller` may write that. */
  writeAt: message.once(631, {
    request: { path, file: identity, caller, near, operation, offset: u53, sync: oneOf(SYNC_MODES), data: payload },
    reply: { written: optional(struct({ attributes, homeIncarnation: f64 })) },
  }),
  /** Several writes that were held back under the stripe `within`. Their bytes lie one after the other in `data`. */
  writePieces: message.once(222, {
    request: {
      handle,
      operation,
      pieces: list(struct({ offset: u53, length: u32 })),
      within: stripe,
      wantedStripe: optional(stripe),
      changes: heldChanges,
      data: payload,
    },
    reply: writeToken,
  }),
  /** Writes the bytes of `data` that `mask` selects. */
  writeMasked: message.once(410, { request: { handle, operation, offset: u53, mask: blob, data: payload } }),
  fstat: message.safe(123, { request: { handle }, reply: cacheable }),
  fsetAttributes: message.once(124, {
    request: { handle, operation, changes: attributeChanges },
    reply: { attributes },
  }),
  sync: message.safe(125, { request: { handle, dataOnly: bool } }),
  allocate: message.once(126, { request: { handle, operation, offset: u53, length: u53, mode: u32 } }),
  seek: message.safe(127, {
    request: { handle, offset: u53, target: oneOf(['data', 'hole']) },
    reply: { offset: u53 },
  }),
  /** Copies some of `length` bytes to the same offset in another file of this home; none only at the source's end. */
  copyRange: message.once(300, {
    request: { handle, source: handle, operation, offset: u53, length: u53 },
    reply: { count: u53 },
  }),
  /** Whether two files of this home have the same bytes. It gives ESTALE if a path names another file by now. */
  compare: message.safe(301, { request: { one: namedFile, other: namedFile }, reply: { areEqual: bool } }),
  /** Gives the store's descriptor for FUSE passthrough. Only within the home's own process. */
  passThrough: message.safe(128, { request: { handle }, reply: { fd: optional(u32) } }),
  /** The kernel may have written through this passthrough handle. The reply follows the telling of the other mounts. */
  reportWrites: message.safe(412, { request: { handle } }),

  /** Lasts until the handle is closed. */
  reserve: message.safe(411, { request: { handle, use: oneOf(RESERVATIONS) } }),
  lock: message.once(129, {
    request: { handle, lock: fileLock, mayWait: bool, openedAt: optional(openedAt) },
    reply: lockReply,
  }),
  /** With `wait`, gives a conflicting lock a moment to go. It takes no lock, so a caller may walk away. */
  testLock: message.safe(130, {
    request: { handle, lock: fileLock, wait: bool, openedAt: optional(openedAt) },
    reply: { conflict: optional(fileLock) },
  }),
};

export type WriteToken = ReplyOf<typeof toHomeFiles.write>;
