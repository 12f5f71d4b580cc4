// Between the nodes that hold copies of one file. `epoch` is the view in which the sender drew up its list of holders:
// a request is refused with ESTALE if either side has missed a view since.
import { blob, bool, bytes, f64, i64, type Infer, list, name, oneOf, optional, path, payload, struct } from '../codec';
import { u16, u32, u53 } from '../codec';
import { message, type RequestOf } from '../message';
import { attributeChanges, attributes, epoch, intent, newFile, nodeId, operation } from './fields';

const ino = u53;

const holder = struct({
  node: nodeId,
  /** Tells its copy from any other file of its store; 0 until the node has reported it. */
  inodeHash: u53,
  /** `made` by FedFS, `found` there, `placed` by `migrate` or `replicate`, or `left` by a move, and so to go. */
  origin: oneOf(['made', 'found', 'placed', 'left']),
  /** The epoch in which it was last taken back with the copy that it had. Hints from before then are out of date. */
  readmitted: optional(epoch),
});
export type CopyHolder = Infer<typeof holder>;

/** Whether the copy is a file that FedFS did not make. */
export function isUsersFile(holder: Pick<CopyHolder, 'origin'> | undefined): boolean {
  return holder?.origin === 'found' || holder?.origin === 'left';
}

/** Who holds a file. It goes with every change, so the holders agree on it. */
const group = struct({
  ino,
  /** Counts the file's changes. */
  sequence: u53,
  /** Counts its primaries. */
  term: u32,
  /** The count that `replicate` set, or 0. */
  wanted: u16,
  /** The primary first. */
  holders: list(holder),
});
export type ReplicaGroup = Infer<typeof group>;

/** The identity that all copies of a file show, in place of that of their own inodes. */
const globalId = struct({ ino, generation: u32, birthtimeNs: i64 });
export type GlobalId = Infer<typeof globalId>;

const xattrs = list(struct({ key: bytes, value: blob }));
export type Xattrs = Infer<typeof xattrs>;

/** Without a value it removes the key. */
const xattrChange = struct({ key: bytes, value: optional(blob) });
export type XattrChange = Infer<typeof xattrChange>;

/** What tells one state of a file's contents from another. */
const contents = struct({ size: u53, mtimeNs: i64 });
export type ContentsStamp = Infer<typeof contents>;

/** A name that a node had when it was lost, and what has become of that file since. */
const hint = struct({
  store: u53,
  /** The store whose node went on without it. */
  by: u53,
  globalId,
  isDirectory: bool,
  path,
  inodeHash: u53,
  readmitted: optional(epoch),
  /** The copy must match one of these to be removed or taken back. The latest is first. */
  lastSeen: list(contents),
  /** A copy that matches has all that the file had at the loss. */
  mayBeTakenBack: bool,
  lostForMs: f64,
  /** For a file that was the user's own: its count of changes at the loss. Only a later change lets it be removed. */
  usersSequence: optional(u53),
  /** `by` started without that store, and so went on with a new identity from this count of changes. */
  forkSequence: optional(u53),
  /**
   * Nothing may be removed: another program has touched the survivor's copy, or the lost node's is the user's and is
   * still current.
   */
  isVoid: optional(bool),
  /** The copy is still current, and its node is a holder again. */
  kept: optional(struct({ group, ctimeNs: i64 })),
  /** The survivor has restarted too, and counts the node among these holders, who have yet to choose a primary. */
  invitation: optional(group),
  /** The directory is still there, and now has these. */
  rights: optional(struct({ mode: u32, uid: u32, gid: u32 })),
});
export type WireRejoinHint = Infer<typeof hint>;

/** Of a dismissed copy. `keep` leaves it as an ordinary file, and `set-aside` does so under a conflict name. */
const fate = oneOf(['remove', 'keep', 'set-aside']);
export type CopyFate = Infer<typeof fate>;

const about = { epoch, group };

/** Renames, links (no `from`) or removes, in one step. Each holder does the part that is about its own copies. */
const nameChange = {
  operation,
  /** With `isFound` the primary has had the name all along, so its directory does not change. */
  moved: optional(struct({ group, from: optional(path), to: path, isFound: bool })),
  removed: optional(struct({ group, path, isOpen: bool })),
};

/** A change to a file, and the attributes that it left. */
const fileChange = {
  group,
  operation,
  offset: optional(u53),
  pieces: optional(list(struct({ offset: u53, length: u32 }))),
  data: payload,
  allocation: optional(struct({ offset: u53, length: u53, mode: u32 })),
  xattr: optional(xattrChange),
  attributes: optional(attributes),
};

export const toSecondary = {
  /** Without `path` the copy is incoming, and has no name until `complete`. Refused if any of `names` is taken. */
  make: message.safe(160, {
    request: { ...about, operation, globalId, path: optional(path), names: optional(list(path)), file: newFile },
    reply: { inodeHash: u53, hasRoom: bool },
  }),
  changeNames: message.safe(161, { request: { epoch, ...nameChange } }),
  /** Repeats a change. Without attributes it only marks the copy dirty, and says who the holders are. */
  update: message.safe(162, { request: { epoch, ...fileChange } }),
  /** The changes are over, and all holders have them. */
  markClean: message.background(163, {
    request: { epoch, files: list(struct({ group, mtimeNs: i64, ctimeNs: i64 })) },
  }),
  sync: message.safe(164, { request: { epoch, ino, dataOnly: bool } }),
  /** Data for an incoming copy. */
  fill: message.safe(165, { request: { epoch, ino, offset: u53, data: payload } }),
  /** Gives an incoming copy its attributes and names, which makes it a secondary. */
  complete: message.safe(166, { request: { ...about, attributes, xattrs, paths: list(path), hints: list(hint) } }),
  /** Makes a file of the store that is proven equal a secondary copy. It must have just the primary's names. */
  adoptFile: message.safe(167, {
    request: { ...about, globalId, path, otherPaths: list(path), provenCtimeNs: i64, attributes },
    reply: { inodeHash: u53 },
  }),
  /** The callee is no longer a holder. With `ifIncoming`, only a copy that is still being filled is affected. */
  dismiss: message.safe(168, { request: { epoch, ino, fate, ifIncoming: bool } }),
  /** Makes the copy the primary. */
  takeOver: message.safe(169, { request: { ...about, hasLocks: bool } }),
  /** The reply shows that the node has recovered in the caller's view. */
  probe: message.background(170, { request: { epoch }, reply: { hasRoom: bool } }),
  /** From a reader that holds the primary's read token, whose attributes it quotes. */
  read: message.safe(171, {
    request: { ino, size: u53, mtimeNs: i64, offset: u53, length: u32 },
    reply: { data: payload },
  }),
  /** How much of the file it has served since it was last asked. */
  served: message.safe(172, { request: { ino }, reply: { bytes: u53 } }),

  /** Makes a mirror. With `file` the directory is being created. With `like` it exists, and its parent's times stay. */
  makeFolder: message.safe(173, {
    request: {
      epoch,
      operation,
      path,
      globalId,
      file: optional(newFile),
      like: optional(attributes),
      xattrs,
      hints: list(hint),
    },
  }),
  changeFolder: message.safe(174, {
    request: { epoch, path, changes: optional(attributeChanges), xattr: optional(xattrChange) },
  }),
  /** With `keep` it becomes the node's own. */
  removeFolder: message.safe(175, { request: { epoch, operation, path, keep: bool } }),
  syncFolder: message.safe(176, { request: { epoch, path } }),
  /** Holds the intent, to be finished if the caller is lost. */
  intend: message.safe(177, { request: { epoch, intent } }),
  /** Drops the intent, and if it is a directory's and `isDone`, first carries it out. */
  conclude: message.safe(178, { request: { epoch, id: operation, isDone: bool } }),
};

export type SecondaryRequest<Name extends keyof typeof toSecondary> = RequestOf<(typeof toSecondary)[Name]>;

export const toPrimary = {
  /** The caller no longer has these copies. */
  missing: message.safe(179, { request: { epoch, inos: list(ino) } }),
};

/** To a directory's manager: the nodes that have each of these names. */
export const homesOf = message.safe(191, {
  request: { epoch, directory: path, names: list(name) },
  reply: { homes: list(list(nodeId)) },
});

/** Between nodes that are recovering in a new view. */
export const toSurvivor = {
  /** From another holder of files that need a primary. */
  compareGroups: message.safe(180, {
    request: { epoch, files: list(struct({ ino, sequence: u53 })) },
    /** `primaries` are those of which the callee is the primary already. */
    reply: { groups: list(optional(group)), primaries: list(ino) },
  }),
  /** From a node that has come back: a page of the rejoin hints for its store. */
  hints: message.safe(181, {
    request: { epoch, after: u32 },
    reply: {
      hints: list(hint),
      /** Directory renames that were under way. */
      moves: list(struct({ from: path, to: path })),
      /** Inode numbers from the caller's disk that files here still show. */
      borrowed: list(ino),
      /** The blocks of serial numbers that have been issued under the caller's id. */
      usedBlocks: list(u32),
      /** A federation has gone on without the caller's store. */
      wasOut: bool,
      next: optional(u32),
    },
  }),
  /** Which of these files have had one more change than at the caller. */
  ahead: message.safe(185, {
    request: { epoch, files: list(struct({ ino, sequence: u53 })) },
    reply: { inos: list(ino) },
  }),
  /** The change after `sequence`, as the lost primary sent it. */
  lastChange: message.safe(186, {
    request: { epoch, ino, sequence: u53 },
    reply: { names: optional(struct(nameChange)), file: optional(struct(fileChange)) },
  }),
  /** From a node that has read its journal: what the callee is to it, for each of these directories. */
  folders: message.safe(190, {
    request: { epoch, paths: list(path) },
    reply: { roles: list(struct({ isMirror: bool, isPrimary: bool })) },
  }),
  /** The caller has caught up, so its hints can be dropped. */
  rejoined: message.safe(182, { request: { epoch } }),
};
