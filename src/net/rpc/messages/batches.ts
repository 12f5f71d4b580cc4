// About many files or directories at once. One that would fail, or hold up the others, is left for its own message.
import { MAX_BATCH } from '../../../base/batcher';
import { FsError } from '../../../base/errors';
import { bool, type Codec, list, mapped, name, optional, path, payload, struct, u32, u53 } from '../codec';
import { message } from '../message';
import { epoch, nodeId } from './fields';
import { cacheable } from './home-files';
import { toManager } from './manager';

/** A remote file up to this size comes with the reply to its opening. */
export const INLINE_BYTES = 128 << 10;

function batch<T>(item: Codec<T>): Codec<readonly T[]> {
  const checked = (items: readonly T[]) => {
    if (items.length > MAX_BATCH) throw new FsError('EINVAL', `a batch has at most ${MAX_BATCH} items`);
    return items;
  };
  return mapped(list(item), checked, checked);
}

export const toHomeBatches = {
  /** With read tokens. */
  stat: message.safe(250, { request: { paths: batch(path) }, reply: { files: batch(optional(struct(cacheable))) } }),
  /** For handles that could only read. */
  close: message.safe(251, { request: { handles: batch(u53) } }),
  /**
   * Opens immutable files, and gives no token. `data` has, one after another, all of each that `isSent`. The list ends
   * early once `data` has about `maxBytes`.
   */
  read: message.safe(252, {
    request: { directory: path, names: batch(name), maxBytes: u32, near: nodeId },
    reply: { files: batch(optional(struct({ ...cacheable, isSent: bool }))), data: payload },
  }),
  /** Whether each directory still has its fingerprint, and so need not be read. */
  recheck: message.safe(255, {
    request: { epoch, directories: batch(struct({ directory: path, fingerprint: u53 })) },
    reply: { areUnchanged: batch(bool) },
  }),
};

export const toManagerBatches = {
  acquire: message.once(256, {
    request: { epoch, requests: batch(toManager.acquire.request) },
    reply: { grants: batch(optional(toManager.acquire.reply)) },
  }),
  attach: message.safe(257, {
    request: { epoch, directory: path, subdirectories: batch(struct({ name, attachment: u53 })) },
    reply: { answers: batch(optional(toManager.attach.reply)) },
  }),
};
