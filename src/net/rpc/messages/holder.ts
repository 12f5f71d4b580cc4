// To a process that may hold tokens, or have files open.
import { bool, f64, i64, list, name, oneOf, optional, path, u53 } from '../codec';
import { message } from '../message';
import { binding, epoch, nodeId, prefix } from './fields';

/** The most read tokens that one message recalls or gives back. */
export const MAX_TOKENS_AT_ONCE = 4096;

export const toHolder = {
  /**
   * Takes back the directory's exact times and these names, or without `names` all that is cached. An empty list takes
   * back all its attributes. Without `keepsToken` the token and its ranges end too.
   */
  recallDirectory: message.safe(64, {
    request: { directory: path, tokenId: u53, names: optional(list(name)), keepsToken: bool },
    /** Without `isHeld`, the holder has dropped the token. `shownNs`: the latest time it has given the directory. */
    reply: { isHeld: bool, shownNs: optional(i64) },
  }),
  /** Takes one name, and all beneath it, out of the holder's ranges. The reply waits for the holder's changes to it. */
  recallName: message.safe(68, { request: { directory: path, name } }),
  /** Ends these ranges, or else all. With `onlyIfIdle`, a holder that has not paused keeps them, and gives `busyMs`. */
  recallRanges: message.safe(550, {
    request: { directory: path, prefixes: optional(list(prefix)), onlyIfIdle: bool },
    reply: { busyMs: f64 },
  }),
  /** Takes back read tokens. The reply follows the holder's taking a handle for each that it has open without one. */
  recallReads: message.safe(570, { request: { inos: list(u53), isForChange: bool } }),
  /** Takes back the read and write tokens. The reply follows the holder's flush. */
  recallFile: message.safe(65, { request: { ino: u53 } }),
  /** The file has another primary. The reply follows the holder's opening it there. */
  followFile: message.safe(69, { request: { ino: u53, node: nodeId } }),
  /** From the primary of an open file that has got another copy. */
  noteCopies: message.safe(70, { request: { ino: u53, secondaries: list(nodeId) } }),
  /** To the file's own manager, which answers from its directory table, or asks the parent's manager and remembers. */
  lookup: message.safe(66, {
    request: { epoch, path },
    reply: { binding: optional(binding), source: oneOf(['table', 'manager', 'parent', 'dirmerge']) },
  }),
};

/** From a file's home, for the sake of what a kernel does without asking. */
export const toOpener = {
  /** Another process has changed the file. With `wantsAll`, the mount cannot see reads, and so must hear of all growth. */
  changed: message.safe(413, { request: { ino: u53, size: u53 }, reply: { wantsAll: bool } }),
  /** Another process has opened a file that this one is writing. */
  shared: message.safe(414, { request: { ino: u53 } }),
  /** The reply follows the closing of the handles that no program uses any more. */
  finishCloses: message.safe(415, { request: { ino: u53 } }),
};

/** From a holder that is stopping and has dropped its tokens, so that nobody waits out its leases. */
export const farewell = message.background(67, {});
