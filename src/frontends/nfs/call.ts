// What a procedure works with: its call, and the files that the call's handles name.
import { andThen, type Awaitable, orElse } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import type { Attributes, Identity } from '../../base/files/attributes';
import type { Expected } from '../../base/files/expected';
import type { Caller } from '../../base/files/permissions';
import type { Path } from '../../base/path';
import type { XdrReader, XdrWriter } from './rpc/xdr';

/** The file of a handle, at the path that it has now. */
export interface LocatedFile {
  readonly path: Path;
  /** With the identity that its handle has. */
  readonly attributes: Attributes;
  /** What the federation knows it by, if that is something else: another part of a directory, or an equal file. */
  readonly actual?: Identity | undefined;
}

/** The file under the identity of an older handle, since a client drops a handle whose file id changes. */
export function knownAs({ ino, generation }: Identity, { path, attributes }: LocatedFile): LocatedFile {
  const actual = { ino: attributes.ino, generation: attributes.generation };
  return { path, attributes: { ...attributes, ino, generation }, actual };
}

export function actualOf({ attributes, actual }: LocatedFile): Identity {
  return actual ?? { ino: attributes.ino, generation: attributes.generation };
}

/** `attributes`, which are newer than `file`'s, with the identity that its handle has. */
export function shownAs(file: LocatedFile, attributes: Attributes): Attributes {
  return file.actual ? knownAs(file.attributes, { path: file.path, attributes }).attributes : attributes;
}

export function expecting(...files: LocatedFile[]): Expected[] {
  return files.map((file) => ({ path: file.path, ...actualOf(file) }));
}

/** The dispatcher runs a call again after EIO, and the next run finds the new path. */
export function movedError(): FsError {
  return new FsError('EIO', 'a file moved while it was being used');
}

/** The memory that a call counts for, against the limits of its connection. */
export interface MemoryCharge {
  readonly requestBytes: number;
  /** Set it for a large reply before the first wait: the connection then decides whether to start another call. */
  replyBytes: number;
}

/** One call, through all the times that its procedure is run. */
export interface NfsCall {
  /** The file system id in the reply's attributes. It is equal on every node. */
  readonly fsid: number;
  readonly caller: Caller;
  readonly input: XdrReader;
  /** Begins with the status OK. If the procedure throws, all of it is replaced. */
  readonly output: XdrWriter;
  readonly charge: MemoryCharge;
  /** The files whose paths this run relies on. */
  readonly located: LocatedFile[];
  /** The server before this one may have carried it out, and died before it answered. */
  readonly mayBeResent: boolean;
  /** A run in this process has changed a name, or has failed in a way that leaves that open. */
  mayHaveActed: boolean;
  /** The file that an earlier run began to remove, move or link. */
  actedOn: Identity | undefined;
  /** Of the file that the call is about, for the reply to a failure. */
  subject: Attributes | undefined;
}

/** Reads all its arguments before it acts. If it throws EIO it is run again. */
export type Procedure = (call: NfsCall) => Awaitable<void>;

/**
 * Awaits a change of names, and notes for the call's later runs whether it may have been made.
 * @param file What it removes, moves or links.
 */
export function changing<Result>(call: NfsCall, change: Awaitable<Result>, file?: Identity): Awaitable<Result> {
  const made = andThen(change, (result) => {
    call.mayHaveActed = true;
    return result;
  });
  return orElse(made, (error) => {
    if (hasCode(error, 'EIO')) [call.mayHaveActed, call.actedOn] = [true, file];
    throw error;
  });
}

/** Whether EEXIST or ENOENT may be the result of an earlier run of the same call. */
export function mayHaveRunBefore({ mayBeResent, mayHaveActed }: NfsCall): boolean {
  return mayBeResent || mayHaveActed;
}
