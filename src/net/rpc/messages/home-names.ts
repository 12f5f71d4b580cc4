// To a home, about the names in its store. It fails a request from an older epoch with ESTALE.
import { ACCESS_MODES } from '../../../base/files/attributes';
import { blob, bool, f64, i64, list, name, oneOf, optional, path, struct, text, u32, u53 } from '../codec';
import { message } from '../message';
import {
  attributes,
  epoch,
  expected,
  fileType,
  identity,
  intent,
  directoryStat,
  newFile,
  nodeId,
  opened,
  operation,
} from './fields';

/** A name's type, or nothing for one that was removed. */
const names = { names: list(name), types: list(optional(fileType)), cursor: optional(u53) };

/**
 * `isFromManager`: the reply describes the parent as the change left it. The holder of an exclusive token needs no such
 * reply.
 */
const change = { epoch, operation, isFromManager: bool, expected };
const parent = optional(directoryStat);
/**
 * The file that goes was proven a copy of another. If `checkCopy` would now deny that, it gets a conflict name instead.
 */
const asCopy = { provenCtimeNs: optional(i64) };

/** What a `sample` digest reads. It covers a file up to this size whole. */
export const SAMPLED_BYTES = 64 << 10;

export const toHomeNames = {
  /** One home's answer in a dirmerge. */
  readDirectory: message({
    id: 80,
    retry: 'once',
    /** `stamp` is from the last answer, or 0. `isForHolder`: for the holder of the exclusive token, not for a manager. */
    request: { epoch, directory: path, stamp: u53, evenIfLarge: bool, wantsSummary: bool, isForHolder: bool },
    reply: {
      /** Absent if the store has no such directory. */
      local: optional(directoryStat),
      stamp: u53,
      content: oneOf(['unchanged', 'changes', 'all', 'large', 'unreadable'] as const),
      ...names,
      /** The summary that is exact about this directory's subdirectories, or 0. */
      summaryId: u53,
      /** For the root. Equal for two nodes only if they have one and the same directory. */
      storeId: optional(text),
      /** The home's clock, as it answers. */
      wallMs: f64,
    },
  }),
  /** Tells a home the identity of the whole directory that its `part` belongs to. */
  setIdentity: message({ id: 104, retry: 'safe', request: { part: identity, knownAs: attributes } }),
  readNextPage: message({ id: 81, retry: 'once', request: { cursor: u53 }, reply: names }),
  summary: message({ id: 82, retry: 'safe', reply: { id: u53, bits: blob } }),
  /** The type of one name, for a directory that cannot be listed or may be out of date. */
  probe: message({ id: 83, retry: 'safe', request: { epoch, path }, reply: { type: optional(fileType) } }),
  isEmpty: message({ id: 84, retry: 'safe', request: { epoch, path }, reply: { isEmpty: bool } }),
  /** Describes files that other nodes have under the same names, so that their manager can compare them. */
  examine: message({
    id: 85,
    retry: 'safe',
    request: {
      directory: path,
      names: list(name),
      depth: oneOf(['attributes', 'sample', 'full'] as const),
      isForChange: optional(bool),
    },
    /**
     * No digest for a file that cannot be read, that changes meanwhile, or that is open to be written on its own. Of equal
     * files, one with the highest `precedence` is read and written.
     */
    reply: { files: list(optional(struct({ attributes, precedence: u32, digest: optional(text) }))) },
  }),
  /** Whether a file that is proven equal to another is still as it was then, with one link, and open in no program. */
  checkCopy: message({ id: 105, retry: 'safe', request: { path, provenCtimeNs: i64 }, reply: { isPlainCopy: bool } }),
  /**
   * Makes the hidden file `path`, passes the request on to the rest of `homes`, and removes the file again. `sharer` is
   * the first that finds the file there already.
   */
  detectSharedStore: message({
    id: 106,
    retry: 'once',
    request: { path, homes: list(nodeId) },
    reply: { sharer: optional(nodeId) },
  }),
  create: message({
    id: 86,
    retry: 'once',
    request: { ...change, path, file: newFile, open: optional(oneOf(ACCESS_MODES)), wantsToken: optional(bool) },
    reply: { attributes, opened: optional(opened), parent, validMs: f64 },
  }),
  makeStandIn: message({ id: 87, retry: 'safe', request: { epoch, path, like: attributes }, reply: { parent } }),
  remove: message({
    id: 88,
    retry: 'once',
    request: { ...change, path, isDirectory: bool, ...asCopy },
    reply: { parent },
  }),
  rename: message({
    id: 89,
    retry: 'once',
    request: { ...change, from: path, to: path, replace: bool, ...asCopy },
    reply: { isSameFile: bool, sourceParent: parent, parent },
  }),
  link: message({ id: 90, retry: 'once', request: { ...change, from: path, to: path }, reply: { attributes, parent } }),
  syncDirectory: message({ id: 91, retry: 'safe', request: { path } }),
  /** Finds a file by its identity. With `scan` it searches the store if it must. */
  locate: message({
    id: 92,
    retry: 'safe',
    request: { ino: u53, generation: u32, lastPath: optional(path), scan: bool },
    /** `mayBeElsewhere`: the number may be that of a file which another node has taken over. */
    reply: { path: optional(path), mayBeElsewhere: bool },
  }),

  // For changes that a loss can cut short.

  holdIntent: message({ id: 93, retry: 'safe', request: { epoch, intent } }),
  dropIntent: message({ id: 94, retry: 'safe', request: { epoch, id: operation } }),
  /** The intents of renames that were cut short. The reply follows the node's recovery in this view. */
  listIntents: message({ id: 95, retry: 'safe', request: { epoch }, reply: { intents: list(intent) } }),
  /** Whether the source has the new name here. If not, it will not get it. */
  isRenamed: message({ id: 96, retry: 'safe', request: { epoch, intent }, reply: { isRenamed: bool } }),
  /** Does this node's part if `mustAct`, and holds `rest` in the intent's place. */
  finishIntent: message({ id: 97, retry: 'safe', request: { epoch, intent, mustAct: bool, rest: optional(intent) } }),
  /** Whether the operation has been carried out here. If not, it will not be. */
  outcome: message({
    id: 98,
    retry: 'safe',
    request: { epoch, operation },
    reply: { done: optional(struct({ ino: u53, opened: optional(opened) })) },
  }),
};
