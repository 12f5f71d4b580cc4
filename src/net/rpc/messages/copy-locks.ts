// From a file's primary to the other nodes that have the file, so that its locks hold against programs in their stores too.
import { bool, type Infer, list, optional, path, struct, u53 } from '../codec';
import { message } from '../message';
import { epoch, fileLock, lockFamily, nodeId } from './fields';

/** Where a file was opened. `homes` is set if several nodes had that path then, and lists those whose files were equal. */
export const openedAt = struct({ path, homes: optional(list(nodeId)) });
export type OpenedAt = Infer<typeof openedAt>;

/** A secondary knows the file by `ino`. An equal file is found by `path`. */
const file = { ino: u53, path: optional(path) };

export const toOtherCopy = {
  /** `locks` are all those of the family, and take the place of the last that were sent. */
  setLocks: message.safe(303, {
    request: { epoch, ...file, family: lockFamily, locks: list(fileLock) },
    reply: { isRefused: bool },
  }),
  findLock: message.safe(304, { request: { ...file, lock: fileLock }, reply: { conflict: optional(fileLock) } }),
};
