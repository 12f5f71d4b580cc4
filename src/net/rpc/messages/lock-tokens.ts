// About lock tokens, which let a process set and free a file's advisory locks by itself.
import { bool, type Infer, list, optional, struct, u53 } from '../codec';
import { message } from '../message';
import { openedAt } from './copy-locks';
import { fileLock } from './fields';

/** Locks that follow each other within this earn a token, and one that is not used for this long goes back. */
export const BURST_GAP_MS = 1000;

const lockToken = struct({
  id: u53,
  /** The holder's handles of the file. It covers locks through these alone. */
  handles: list(u53),
  /** Whether it covers the locks that need the file open for writing in the store. */
  isWritable: bool,
  /** No other process has the file open, so a handle that is used again has missed no news of that. */
  isAlone: bool,
});
export type LockToken = Infer<typeof lockToken>;

/** The file's version comes with a lock or a token, since a program may have written in the store under a lock before. */
export const lockReply = { version: optional(u53), token: optional(lockToken) };

/** To a home: frees a handle's locks, and closes it unless the reply brings a token. */
export const closeLocking = message.once(610, {
  request: { handle: u53, openedAt: optional(openedAt) },
  reply: lockReply,
});

const token = { ino: u53, tokenId: u53 };
/** No `locks` if the holder has not used the token. `unused` are the handles that it has kept only for the token. */
const holderState = { locks: optional(list(struct({ handle: u53, lock: fileLock }))), unused: list(u53) };

/** To the holder. */
export const recallLocks = message.once(611, { request: token, reply: holderState });

/** To the home. */
export const returnLocks = message.safe(612, { request: { ...token, ...holderState } });
