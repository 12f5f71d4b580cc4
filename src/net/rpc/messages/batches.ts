// About many files or directories at once. One that would fail, or hold up the others, is left for its own message.
import { MAX_BATCH } from '../../../base/batcher';
import { FsError } from '../../../base/errors';
import {
  bool,
  bytes,
  type Codec,
  type Infer,
  list,
  mapped,
  name,
  oneOf,
  optional,
  path,
  payload,
  struct,
  u32,
  u53,
} from '../codec';
import { failure } from '../frames';
import { message } from '../message';
import { epoch, nodeId } from './fields';
import { cacheable } from './home-files';
import { toManager } from './manager';

/** A remote file up to this size comes with the reply to its opening. */
export const INLINE_BYTES = 128 << 10;

/** A page of a listing has about as many. */
export const MAX_NUMBERED_NAMES = 4096;

function batch<T>(item: Codec<T>, most = MAX_BATCH): Codec<readonly T[]> {
  const checked = (items: readonly T[]) => {
    if (items.length > most) throw new FsError('EINVAL', `a batch has at most ${most} items`);
    return items;
  };
  return mapped(list(item), checked, checked);
}

/** `contents`: the home has opened it for the caller, and has `sent` it if it is small and `near` has no copy. */
const fetchedFile = struct({ ...cacheable, target: optional(bytes), contents: optional(oneOf(['readable', 'sent'])) });
export type FetchedFile = Infer<typeof fetchedFile>;

export const toHomeBatches = {
  /**
   * Attributes with read tokens, links' targets and small files' contents, which lie one after another in `data`. Beyond
   * the first file's they have at most `aheadBytes`, and `fullAt` is the index of the first that found no room.
   */
  fetch: message.safe(590, {
    request: { files: batch(struct({ path, wantsContents: bool, isAhead: bool })), aheadBytes: u32, near: nodeId },
    reply: { files: batch(optional(fetchedFile)), fullAt: optional(u32), data: payload },
  }),
  /** Of files that are no directories. It gives no token. */
  inodeNumbers: message.safe(591, {
    request: { directory: path, names: batch(name, MAX_NUMBERED_NAMES) },
    reply: { inos: batch(optional(u53), MAX_NUMBERED_NAMES) },
  }),
  /** Each handle is closed, even one whose closing fails. */
  close: message.safe(251, { request: { handles: batch(u53) }, reply: { failures: batch(optional(failure)) } }),
};

export const toManagerBatches = {
  attach: message.safe(257, {
    request: { epoch, directory: path, subdirectories: batch(struct({ name, attachment: u53 })) },
    reply: { answers: batch(optional(toManager.attach.reply)) },
  }),
};
