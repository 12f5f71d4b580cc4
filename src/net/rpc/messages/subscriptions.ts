// How a mount learns that a directory which its kernel holds has been renamed or removed, or that a file has
// another owner or new set-ID bits.
import { optional, path, u53 } from '../codec';
import { message } from '../message';

export const subscriptions = {
  /** To the directory's first home. It lasts until the subscriber has been told once. */
  subscribe: message.safe(470, { request: { ino: u53 } }),
  /** To a subscriber; without `to` for a removal. The reply follows the update of its kernel. */
  moved: message.safe(471, { request: { ino: u53, to: optional(path) } }),
  /** To a home, after a removal of `path` or a rename to it has released its locks. The reply follows the subscribers'. */
  awaitSubscribers: message.safe(472, { request: { path } }),
  /** To a home, after the change. The reply follows those of all but the caller that may hold the file. */
  announceRights: message.safe(474, { request: { ino: u53 } }),
  /** The reply follows the update of the kernel. */
  rightsChanged: message.safe(475, { request: { ino: u53 } }),
};
