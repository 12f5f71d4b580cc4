// To the manager of a directory. It fails a request with ESTALE if it changed nothing and a retry, perhaps in a newer
// view, can succeed; with ESTALEPATH if no store has the directory; and with EINPROGRESS if a change was cut short.
import { ACCESS_MODES } from '../../../base/files/attributes';
import { bool, f64, i64, type Infer, list, name, oneOf, optional, path, struct, u32, u53 } from '../codec';
import { message } from '../message';
import { attributeChanges, attributes, binding, epoch, expected, fileType, directoryStat, newFile } from './fields';
import { nodeId, opened, operation, prefix, readToken } from './fields';

const about = { epoch, directory: path };
/** `by` is the incarnation of the process that asked. It has dropped what it cached of the name, so it gets no recall. */
const change = { ...about, by: f64, operation, expected };

const description = struct({
  attributes,
  /** The id of the manager's virtual directory, which ends when the directory or one above it is renamed. */
  attachment: u53,
  /** The home that gives the identity comes first. `hasMoreHomes`: only that one is listed, and the asker. */
  homes: list(nodeId),
  hasMoreHomes: bool,
  /** The answer is for the only node with ranges, which must add the times and link count of its own part. */
  lacksHolder: bool,
  /** The times of the holder's part that `attributes` takes in. Absent if the manager must see that part again. */
  holderTimes: optional(struct({ mtimeNs: i64, ctimeNs: i64 })),
  subdirectoriesElsewhere: u32,
  /**
   * Several nodes are changing the directory, so the present time stands in for its own. `timeNs` is that by the fastest of
   * its homes' clocks, and they will not have paused within `validMs`.
   */
  present: optional(struct({ timeNs: i64, validMs: f64 })),
});

export type DirectoryDescription = Infer<typeof description>;

/** The names that the caller may change in its own store: those with `prefix`, less those whose hashes are `foreign`. */
const range = struct({ prefix, foreign: list(u32) });
export type WireRange = Infer<typeof range>;

/** The latest time that the caller has given the directory. */
const shownNs = optional(i64);

/** How many names a directory has. Absent if that is not known, it is being changed, or two nodes have files of one name. */
const nameCount = optional(u32);

const listedNames = list(struct({ name, cookie: u53, binding }));

const moveKind = oneOf(['rename', 'rename-if-absent', 'link']);

export const toManager = {
  /** Asks for a directory token, or for a better one than `heldTokenId`. `toChange`: the caller wants to change names. */
  acquire: message.once(32, {
    /** `isAhead`: no call needs it yet, so it is refused if it would wait, or take anything from another process. */
    request: { ...about, incarnation: f64, toChange: bool, heldTokenId: u53, isAhead: optional(bool), shownNs },
    reply: {
      /** 0 for no token. Equal to `heldTokenId` if all that was cached under that token still holds. */
      tokenId: u53,
      range: optional(range),
      /** Absent while others change the directory. With it and no range, the caller may cache any name. */
      description: optional(description),
      nameCount,
      /** With a shared token: all the names of a small directory. */
      listing: optional(listedNames),
      merged: bool,
    },
  }),
  describe: message.safe(33, {
    /** `ownPart`: the attributes of the caller's own part, if it has ranges. `isChanging`: it has not paused. */
    request: { ...about, ownPart: optional(attributes), isChanging: bool, shownNs },
    reply: { description, isCacheable: bool },
  }),
  /** All the homes of the directory. */
  homes: message.safe(551, { request: about, reply: { homes: list(nodeId) } }),
  lookup: message.safe(34, {
    /**
     * `doubted`: a home did not have what an earlier answer said, so the manager must ask the homes again. With `change`
     * the caller would like a range that covers the name, since a change of it is `likely` or `certain`. With
     * `wantsMore` it is going through its own files, and gets a range for each of `moreNames` too.
     */
    request: {
      ...about,
      name,
      doubted: bool,
      change: optional(oneOf(['likely', 'certain'])),
      wantsMore: optional(bool),
    },
    reply: {
      binding: optional(binding),
      range: optional(range),
      moreNames: optional(list(name)),
      merged: bool,
      nameCount,
    },
  }),
  list: message.safe(35, {
    request: { ...about, after: u53, verify: bool },
    /** Not `isCacheable` while nodes hold ranges, or in an immutable tree while some files are still being compared. */
    reply: { entries: listedNames, isLast: bool, isCacheable: optional(bool) },
  }),
  /** For an immutable tree: the nodes whose files of this name equal, byte for byte, the one that keeps it. */
  proveCopies: message.safe(254, { request: { ...about, name }, reply: { homes: list(nodeId) } }),
  create: message.once(36, {
    request: { ...change, name, file: newFile, home: nodeId, open: optional(oneOf(ACCESS_MODES)) },
    reply: { attributes, opened: optional(opened) },
  }),
  remove: message.once(37, { request: { ...change, name, isDirectory: bool, readToken: optional(readToken) } }),
  /** Renames or links; to the manager of the source's directory. */
  renameOrLink: message.once(38, {
    request: { ...change, name, to: path, kind: moveKind },
    reply: { attributes: optional(attributes) },
  }),
  /**
   * Renames the files that lose a name to their conflict names, and with `unite` makes the equal ones one replicated
   * file. With `onlyUnite`, which is for work that no user has asked for, it renames nothing.
   */
  resolveConflicts: message.safe(39, { request: { ...about, name, unite: bool, onlyUnite: optional(bool) } }),
  setAttributes: message.once(40, { request: { ...change, changes: attributeChanges }, reply: { attributes } }),

  /** After a change was cut short: whether any node has carried it out. If none has, none will. */
  outcome: message.safe(47, {
    request: { ...about, name, operation },
    reply: { isDone: bool, handle: optional(struct({ home: nodeId, opened })) },
  }),
  /** The lost nodes whose names in the directory are all listed, and do not include `name`. */
  lostNodesLacking: message.safe(48, { request: { ...about, name: optional(name) }, reply: { nodes: list(nodeId) } }),
  /** From a file's primary: makes `node`, which has a copy, its home. */
  handOver: message.once(49, { request: { ...about, name, ino: u53, node: nodeId } }),
  /** Has the directory made on `home`, as a stand-in. */
  addHome: message.safe(50, { request: { ...about, home: nodeId } }),

  // From other managers.

  /** From the manager of a subdirectory, which from now on is told before that name changes, and of new homes. */
  attach: message.safe(41, {
    request: { ...about, name, attachment: u53 },
    reply: { candidates: list(nodeId) },
  }),
  detach: message.safe(42, { request: { ...about, name, attachment: u53 } }),
  /** From the parent's manager: finish what is under way, recall every token at and beneath it, and forget it. */
  retire: message.safe(43, { request: about }),
  /** Makes a subdirectory on one more node: for its manager, or without `attachment` if only lost nodes have it. */
  addSubdirectoryHome: message.safe(44, {
    request: { ...about, name, attachment: optional(u53), home: nodeId, like: attributes },
  }),
  /** The second half of `renameOrLink`, whose manager holds the source name. It says `busy` rather than wait. */
  takeTarget: message.once(45, {
    request: { ...change, name, from: path, type: fileType, homes: list(nodeId), kind: moveKind, isPrepared: bool },
    reply: {
      outcome: oneOf(['done', 'same-file', 'busy']),
      /** The source's directory on each of `homes`, after a rename. */
      sourceParents: list(optional(directoryStat)),
      /** The other homes of what a rename has replaced. */
      otherHomes: optional(list(nodeId)),
      attributes: optional(attributes),
    },
  }),
  /** Does what `takeTarget` could not wait for, while the caller holds no lock. */
  prepareTarget: message.safe(46, { request: { ...about, name, homes: list(nodeId) } }),
};
