// From a file's primary to the other nodes that have the file, about the locks of other programs and federations.
import { type Infer, list, optional, path, struct, u53 } from '../codec';
import { message } from '../message';
import { epoch, fileLock, nodeId } from './fields';

/** Where a file was opened. `homes` is set if several nodes had that path then, and lists those whose files were equal. */
export const openedAt = struct({ path, homes: optional(list(nodeId)) });
export type OpenedAt = Infer<typeof openedAt>;

const reply = { conflict: optional(fileLock) };

export const findLock = {
  onSecondary: message({ id: 303, retry: 'safe', request: { epoch, ino: u53, lock: fileLock }, reply }),
  atPath: message({ id: 304, retry: 'safe', request: { path, lock: fileLock }, reply }),
};
