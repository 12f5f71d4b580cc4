// To a home, about the names in its store. It fails a request from an older epoch with ESTALE.
import { ACCESS_MODES } from '../../../base/files/attributes';
import { blob, bool, f64, i64, list, name, oneOf, optional, path, struct, text, u32, u53 } from '../codec';
import { message } from '../message';
import { attributes, directoryStat, epoch, expected, fileType, identity, intent, newFile } from './fields';
import { nodeId, opened, operation, readToken } from './fields';

/** A name's type, or nothing for one that was removed. */
const names = { names: list(name), types: list(optional(fileType)), cursor: optional(u53) };

/** `isFromManager`: the reply describes the parent as the change left it, which a token's holder does not need. */
const change = { epoch, operation, isFromManager: bool, expected };
const parent = optional(directoryStat);
/** The file that goes was proven a copy. If `checkCopy` would now deny that, it gets a conflict name instead. */
const asCopy = { provenCtimeNs: optional(i64) };

/** What a `sample` digest reads. It covers a file up to this size whole. */
export const SAMPLED_BYTES = 64 << 10;

/** The highest `precedence`: the file has been open for writing since it alone had the name. It also wins a tie. */
export const WRITTEN_SINCE_UNIQUE = 4;

export const toHomeNames = {
  /** One home's answer in a dirmerge. */
  readDirectory: message.once(80, {
    /** `stamp` is from the last answer, or 0. Without `attachment` it is for the holder of the exclusive token, not for a manager. */
    request: { epoch, directory: path, stamp: u53, evenIfLarge: bool, wantsSummary: bool, attachment: optional(u53) },
    reply: {
      /** Absent if the store has no such directory. */
      local: optional(directoryStat),
      stamp: u53,
      content: oneOf(['unchanged', 'changes', 'all', 'large', 'unreadable']),
      ...names,
      /** What other programs may have made, replaced or removed since the last answer. Absent if that is not known. */
      touched: optional(list(name)),
      /** The summary that is exact about this directory's subdirectories, or 0. */
      summaryId: u53,
      /** For the root. Equal for two nodes only if they have one and the same directory. */
      storeId: optional(text),
      /** The home's clock, as it answers. */
      wallMs: f64,
    },
  }),
  /** Tells a home the identity of the whole directory that its `part` belongs to. */
  setIdentity: message.safe(104, { request: { part: identity, knownAs: attributes } }),
  readNextPage: message.once(81, { request: { cursor: u53 }, reply: names }),
  summary: message.safe(82, { reply: { id: u53, bits: blob } }),
  /** The type of one name, for a directory that cannot be listed or may be out of date. */
  probe: message.safe(83, { request: { epoch, path }, reply: { type: optional(fileType) } }),
  isEmpty: message.safe(84, { request: { epoch, path }, reply: { isEmpty: bool } }),
  /** Describes files that other nodes have under the same names, so that their manager can compare them. */
  examine: message.safe(85, {
    request: {
      directory: path,
      names: list(name),
      depth: oneOf(['attributes', 'sample', 'full']),
      isForChange: optional(bool),
    },
    /**
     * No digest for a file that cannot be read, that changes meanwhile, or that is open to be written on its own. Of equal
     * files, one with the highest `precedence` is read and written.
     */
    reply: { files: list(optional(struct({ attributes, precedence: u32, digest: optional(text) }))) },
  }),
  /** Whether a file that is proven equal to another is still as it was then, with one link, and open in no program. */
  checkCopy: message.safe(105, { request: { path, provenCtimeNs: i64 }, reply: { isPlainCopy: bool } }),
  /**
   * Makes the hidden file `path`, passes the request on to the rest of `homes`, and removes the file again. `sharer` is
   * the first that finds the file there already.
   */
  detectSharedStore: message.once(106, { request: { path, homes: list(nodeId) }, reply: { sharer: optional(nodeId) } }),
  create: message.once(86, {
    request: { ...change, path, file: newFile, open: optional(oneOf(ACCESS_MODES)), wantsToken: optional(bool) },
    reply: { attributes, opened: optional(opened), parent, hasToken: bool },
  }),
  makeStandIn: message.safe(87, { request: { epoch, path, like: attributes }, reply: { parent } }),
  /** `readToken`: the remover has given it up, so that it need not be recalled. */
  remove: message.once(88, {
    request: { ...change, path, isDirectory: bool, readToken: optional(readToken), ...asCopy },
    reply: { parent },
  }),
  rename: message.once(89, {
    request: { ...change, from: path, to: path, replace: bool, ...asCopy },
    reply: { isSameFile: bool, sourceParent: parent, parent },
  }),
  link: message.once(90, { request: { ...change, from: path, to: path }, reply: { attributes, parent } }),
  syncDirectory: message.safe(91, { request: { path } }),
  /** Finds a file by its identity. With `scan` it searches the store if it must. */
  locate: message.safe(92, {
    request: { ino: u53, generation: u32, lastPath: optional(path), scan: bool },
    /** `mayBeElsewhere`: the number may be that of a file which another node has taken over. */
    reply: { path: optional(path), mayBeElsewhere: bool },
  }),

  // For changes that a loss can cut short.

  holdIntent: message.safe(93, { request: { epoch, intent } }),
  dropIntent: message.safe(94, { request: { epoch, id: operation } }),
  /** The intents of renames that were cut short. The reply follows the node's recovery in this view. */
  listIntents: message.safe(95, { request: { epoch }, reply: { intents: list(intent) } }),
  /** Whether the source has the new name here. If not, it will not get it. */
  isRenamed: message.safe(96, { request: { epoch, intent }, reply: { isRenamed: bool } }),
  /** Does this node's part if `mustAct`, and holds `rest` in the intent's place. */
  finishIntent: message.safe(97, { request: { epoch, intent, mustAct: bool, rest: optional(intent) } }),
  /** Whether the operation has been carried out here. If not, it will not be. */
  outcome: message.safe(98, {
    request: { epoch, operation },
    reply: { done: optional(struct({ ino: u53, opened: optional(opened) })) },
  }),
};
