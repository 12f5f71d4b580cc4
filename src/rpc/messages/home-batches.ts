// About many files at once. A file that would fail, or hold up the others, is left for its own message.
import { list, name, optional, path, payload, struct, u32, u53, bool } from '../codec';
import { message } from '../message';
import { nodeId } from './fields';
import { cacheable } from './home-files';

/** The most files in one message. */
export const MAX_BATCH_FILES = 256;
/** A remote file up to this size comes with the reply to its opening. */
export const INLINE_BYTES = 128 << 10;

export const toHomeBatches = {
  /** With read tokens. */
  stat: message({
    id: 250,
    retry: 'safe',
    request: { paths: list(path) },
    reply: { files: list(optional(struct(cacheable))) },
  }),
  /** For handles that could only read. */
  close: message({ id: 251, retry: 'safe', request: { handles: list(u53) }, reply: {} }),
  /**
   * Opens immutable files, and gives no token. `data` has, one after another, all of each that `isSent`. The list ends
   * early once `data` has about `maxBytes`.
   */
  read: message({
    id: 252,
    retry: 'safe',
    request: { directory: path, names: list(name), maxBytes: u32, near: nodeId },
    reply: { files: list(optional(struct({ ...cacheable, isSent: bool }))), data: payload },
  }),
};
