// Between the processes of a side without a majority. They carry no epoch, since such a side has no view of its own.
import { ACCESS_MODES } from '../../../base/files/attributes';
import { bool, bytes, f64, list, name, oneOf, optional, path, payload, struct, u32, u53 } from '../codec';
import { message } from '../message';
import { attributeChanges, attributes, expected, fileLock, fileType, newFile } from './fields';

const handle = u53;
const page = { entries: list(struct({ name, type: fileType, cookie: u53 })), isLast: bool };

/** To any node, about itself and the copies in its store, secondary or not. */
export const toCopyHolder = {
  standing: message.background(330, { reply: { isApart: bool, isAlone: bool, hasChanges: bool, isRoot: bool } }),
  stat: message.safe(331, { request: { path }, reply: { attributes: optional(attributes) } }),
  list: message.safe(332, { request: { path, after: u53 }, reply: page }),
  /** Fails with EIO unless the file still has that `version`. */
  read: message.safe(333, { request: { path, version: u53, offset: u53, length: u32 }, reply: { data: payload } }),
  readlink: message.safe(334, { request: { path }, reply: { target: bytes } }),
  isOpenToWrite: message.safe(335, { request: { ino: u53 }, reply: { isOpen: bool } }),
};

/** To the node that keeps a side's changes. ESTALE says that it did nothing, because it is no longer apart. */
export const toPartitionLeader = {
  stat: message.safe(336, { request: { path }, reply: { attributes } }),
  list: message.safe(337, { request: { path, after: u53 }, reply: page }),
  readlink: message.safe(338, { request: { path }, reply: { target: bytes } }),
  locate: message.safe(339, { request: { ino: u53 }, reply: { path: optional(path) } }),
  space: message.safe(340, {
    reply: { bytesTotal: u53, bytesFree: u53, bytesAvailable: u53, filesTotal: u53, filesFree: u53 },
  }),
  make: message.once(341, { request: { path, file: newFile, expected }, reply: { attributes } }),
  rename: message.once(342, { request: { from: path, to: path, replace: bool, expected } }),
  remove: message.once(343, { request: { path, isDirectory: bool, expected } }),
  setAttributes: message.once(344, { request: { path, changes: attributeChanges, expected }, reply: { attributes } }),
  /** Puts every name on disk, and the contents of the open file. */
  sync: message.safe(345, { request: { handle: optional(handle) } }),

  open: message.once(346, {
    request: {
      path,
      access: oneOf(ACCESS_MODES),
      create: optional(newFile),
      exclusive: bool,
      truncate: bool,
      expected,
    },
    reply: { handle, attributes, created: bool, incarnation: f64 },
  }),
  read: message.safe(347, { request: { handle, offset: u53, length: u32 }, reply: { data: payload } }),
  /** Without `offset` it appends. */
  write: message.once(348, { request: { handle, offset: optional(u53), data: payload } }),
  fstat: message.safe(349, { request: { handle }, reply: { attributes } }),
  fsetAttributes: message.once(350, { request: { handle, changes: attributeChanges }, reply: { attributes } }),
  allocate: message.once(351, { request: { handle, offset: u53, length: u53, mode: u32 } }),
  lock: message.once(352, { request: { handle, lock: fileLock } }),
  /** With `wait`, gives a conflicting lock a moment to go. */
  testLock: message.safe(353, {
    request: { handle, lock: fileLock, wait: bool },
    reply: { conflict: optional(fileLock) },
  }),
  close: message.safe(354, { request: { handle } }),

  /** Answers once the federation has been offered its changes, or at once while it is still apart. `isDone`: it has none left. */
  handOver: message.safe(355, { reply: { isApart: bool, isDone: bool } }),
  /** How many changed paths at or beneath `top` it has yet to hand over; absent if its journal cannot be read. */
  countChanges: message.background(357, { request: { top: path }, reply: { count: optional(u53) } }),
  /** For a handle that the end of the partition closed: where its file went, and its number there if that may be new. */
  follow: message.once(356, { request: { handle }, reply: { path: optional(path), ino: optional(u53) } }),
};
