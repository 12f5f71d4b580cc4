// To the primary of a file, about where its copies are.
import { ACCESS_MODES, RESERVATIONS } from '../../../base/files/attributes';
import { bool, i64, type Infer, list, oneOf, optional, path, struct, u16, u32, u53 } from '../codec';
import { message } from '../message';
import { epoch, fileLock, nodeId, opened, stripe } from './fields';

/** A node's file, with the change time that it had when it was compared in full. */
const provenFile = struct({ node: nodeId, provenCtimeNs: i64 });
export type ProvenFile = Infer<typeof provenFile>;

export const toHomeCopies = {
  /** Copies the file to `node`, makes that its primary, and removes the copy here unless it is still wanted. */
  migrate: message.safe(192, { request: { path, node: nodeId }, reply: { hasMoved: bool } }),
  /** From the manager, which holds the name: makes the secondary on `node` the primary. */
  handOver: message.once(193, { request: { epoch, path, ino: u53, node: nodeId } }),
  /** From the last primary. Without `drop`, puts the copy here on disk; with it, removes the caller's. */
  commitMigration: message.safe(194, { request: { ino: u53, drop: bool } }),
  /** To the last primary, which still has its copy because the move was cut short. */
  finishMigration: message.safe(200, { request: { ino: u53 } }),
  /** For a file or a directory. Returns when there are that many copies. */
  setCount: message.safe(195, { request: { path, count: u16 } }),
  /** From the manager: the files that `others` have under this path are proven equal, and become its copies. */
  unite: message.safe(196, {
    request: { epoch, path, provenCtimeNs: i64, others: list(provenFile) },
    /** Without `refused`, this file has changed since the proof, and nothing was done. */
    reply: { refused: optional(list(nodeId)) },
  }),
  /** Gives a file the copies that it should have before its first write, where opening it could not. */
  prepareToWrite: message.safe(210, { request: { path } }),
  /** To a node that is leaving. Returns when nothing is on it alone. */
  drain: message.safe(197, { request: { epoch } }),
  secondaries: message.safe(198, { request: { path }, reply: { nodes: list(nodeId) } }),
  /** To any node, from a process whose file's primary has gone or changed. */
  reopen: message.once(199, {
    request: {
      epoch,
      ino: u53,
      generation: u32,
      /** The handle that it had, and the file's term then, which counts its primaries. */
      handle: u53,
      term: u32,
      access: oneOf(ACCESS_MODES),
      near: nodeId,
      isMounted: bool,
      reservation: optional(oneOf(RESERVATIONS)),
      locks: list(fileLock),
      /** Where it holds writes back, or has the right to. */
      stripes: list(stripe),
    },
    /** `secondary`: it has a copy, so there is or will be a primary. */
    reply: { outcome: oneOf(['opened', 'secondary', 'unknown', 'refused']), opened: optional(opened) },
  }),
};
