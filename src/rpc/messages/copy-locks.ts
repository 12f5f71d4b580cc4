// From a file's primary to the other nodes that have the file, about the locks of other programs and federations.
import { type Infer, list, optional, path, struct, u53 } from '../codec';
import { message } from '../message';
import { epoch, fileLock, nodeId } from './fields';

/** The nodes that had an equal file of that path when it was opened. */
export const equalFiles = struct({ path, homes: list(nodeId) });
export type EqualFiles = Infer<typeof equalFiles>;

const reply = { conflict: optional(fileLock) };

export const findLock = {
  onSecondary: message({ id: 303, retry: 'safe', request: { epoch, ino: u53, lock: fileLock }, reply }),
  onEqualFile: message({ id: 304, retry: 'safe', request: { path, lock: fileLock }, reply }),
};
