// Between a file's home and the processes that have it open, for the sake of what a kernel does without asking.
import { RESERVATIONS } from '../../../base/files/attributes';
import { bool, oneOf, u53 } from '../codec';
import { message } from '../message';

export const toOpenFile = {
  /** Lasts until the handle is closed. */
  reserve: message.safe(411, { request: { handle: u53, use: oneOf(RESERVATIONS) } }),
  /** The kernel may have written through this passthrough handle. The reply follows the telling of the other mounts. */
  reportWrites: message.safe(412, { request: { handle: u53 } }),
};

export const toOpener = {
  /** Another process has changed the file. With `wantsAll`, the mount cannot see reads, and so must hear of all growth. */
  changed: message.safe(413, { request: { ino: u53, size: u53 }, reply: { wantsAll: bool } }),
  /** Another process has opened a file that this one is writing. */
  shared: message.safe(414, { request: { ino: u53 } }),
  /** The reply follows the closing of the handles that no program uses any more. */
  finishCloses: message.safe(415, { request: { ino: u53 } }),
};
