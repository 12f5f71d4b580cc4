// A removal token lets one node remove the files of a directory straight at their homes.
import { list, name, optional, path, struct, u53 } from '../codec';
import { message } from '../message';
import { directoryStat, epoch, identity, nodeId } from './fields';

/** The most files that are removed under one token, so that their names fit a message. */
export const MAX_REMOVALS = 4096;

export const removalTokens = {
  /** To the manager. The caller chooses `tokenId`. The reply has the directory's identity, unless it is a refusal. */
  acquire: message.once(598, {
    request: { epoch, directory: path, tokenId: u53 },
    reply: { identity: optional(identity) },
  }),
  /** The reply follows the removals under way. It has no `homes` if the holder cannot say what the stores have now. */
  recall: message.once(599, {
    request: { tokenId: u53 },
    reply: { homes: optional(list(struct({ home: nodeId, removed: list(name), parent: optional(directoryStat) }))) },
  }),
};
