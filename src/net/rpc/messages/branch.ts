// Between the processes of a side without a majority. They carry no epoch, since such a side has no view of its own.
import { ACCESS_MODES } from '../../../base/files/attributes';
import { bool, bytes, f64, list, name, oneOf, optional, path, payload, struct, u32, u53 } from '../codec';
import { message } from '../message';
import { attributeChanges, attributes, expected, fileLock, fileType, newFile } from './fields';

const handle = u53;
const page = { entries: list(struct({ name, type: fileType, cookie: u53 })), isLast: bool };

/** To any node, about itself and the copies in its store, secondary or not. */
export const toCopyHolder = {
  standing: message({
    id: 330,
    retry: 'safe',
    background: true,
    reply: { isApart: bool, isAlone: bool, hasChanges: bool, isRoot: bool },
  }),
  stat: message({ id: 331, retry: 'safe', request: { path }, reply: { attributes: optional(attributes) } }),
  list: message({ id: 332, retry: 'safe', request: { path, after: u53 }, reply: page }),
  /** Fails with EIO unless the file still has that `version`. */
  read: message({
    id: 333,
    retry: 'safe',
    request: { path, version: u53, offset: u53, length: u32 },
    reply: { data: payload },
  }),
  readlink: message({ id: 334, retry: 'safe', request: { path }, reply: { target: bytes } }),
  isOpenToWrite: message({ id: 335, retry: 'safe', request: { ino: u53 }, reply: { isOpen: bool } }),
};

/** To the node that keeps a side's changes. ESTALE says that it did nothing, because it is no longer apart. */
export const toPartitionLeader = {
  stat: message({ id: 336, retry: 'safe', request: { path }, reply: { attributes } }),
  list: message({ id: 337, retry: 'safe', request: { path, after: u53 }, reply: page }),
  readlink: message({ id: 338, retry: 'safe', request: { path }, reply: { target: bytes } }),
  locate: message({ id: 339, retry: 'safe', request: { ino: u53 }, reply: { path: optional(path) } }),
  space: message({
    id: 340,
    retry: 'safe',
    reply: { bytesTotal: u53, bytesFree: u53, bytesAvailable: u53, filesTotal: u53, filesFree: u53 },
  }),
  make: message({ id: 341, retry: 'once', request: { path, file: newFile, expected }, reply: { attributes } }),
  rename: message({ id: 342, retry: 'once', request: { from: path, to: path, replace: bool, expected } }),
  remove: message({ id: 343, retry: 'once', request: { path, isDirectory: bool, expected } }),
  setAttributes: message({
    id: 344,
    retry: 'once',
    request: { path, changes: attributeChanges, expected },
    reply: { attributes },
  }),
  /** Puts every name on disk, and the contents of the open file. */
  sync: message({ id: 345, retry: 'safe', request: { handle: optional(handle) } }),

  open: message({
    id: 346,
    retry: 'once',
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
  read: message({ id: 347, retry: 'safe', request: { handle, offset: u53, length: u32 }, reply: { data: payload } }),
  /** Without `offset` it appends. */
  write: message({ id: 348, retry: 'once', request: { handle, offset: optional(u53), data: payload } }),
  fstat: message({ id: 349, retry: 'safe', request: { handle }, reply: { attributes } }),
  fsetAttributes: message({
    id: 350,
    retry: 'once',
    request: { handle, changes: attributeChanges },
    reply: { attributes },
  }),
  allocate: message({ id: 351, retry: 'once', request: { handle, offset: u53, length: u53, mode: u32 } }),
  lock: message({ id: 352, retry: 'once', request: { handle, lock: fileLock } }),
  /** With `wait`, gives a conflicting lock a moment to go. */
  testLock: message({
    id: 353,
    retry: 'safe',
    request: { handle, lock: fileLock, wait: bool },
    reply: { conflict: optional(fileLock) },
  }),
  close: message({ id: 354, retry: 'safe', request: { handle } }),

  /** Answers once the federation has been offered its changes, or at once while it is still apart. `isDone`: it has none left. */
  handOver: message({ id: 355, retry: 'safe', reply: { isApart: bool, isDone: bool } }),
  /** How many changed paths at or beneath `top` it has yet to hand over; absent if its journal cannot be read. */
  countChanges: message({
    id: 357,
    retry: 'safe',
    background: true,
    request: { top: path },
    reply: { count: optional(u53) },
  }),
  /** For a handle that the end of the partition closed: where its file went, and its number there if that may be new. */
  follow: message({ id: 356, retry: 'once', request: { handle }, reply: { path: optional(path), ino: optional(u53) } }),
};
