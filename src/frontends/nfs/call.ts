import { hasCode } from '../../base/errors';
import type { Attributes, Identity } from '../../base/files/attributes';
import type { Caller } from '../../base/files/permissions';
import type { LocatedFile } from './located-file';
import type { XdrReader, XdrWriter } from './rpc/xdr';

/** The memory that a call counts for, against the limits of its connection. */
export interface MemoryCharge {
  readonly requestBytes: number;
  /** Set it for a large reply before the first `await`: the connection then decides whether to start another call. */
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
export type Procedure = (call: NfsCall) => Promise<void> | void;

/**
 * Awaits a change of names, and notes for the call's later runs whether it may have been made.
 * @param file What it removes, moves or links.
 */
export async function changing<Result>(call: NfsCall, change: Promise<Result>, file?: Identity): Promise<Result> {
  try {
    const result = await change;
    call.mayHaveActed = true;
    return result;
  } catch (error) {
    if (hasCode(error, 'EIO')) [call.mayHaveActed, call.actedOn] = [true, file];
    throw error;
  }
}

/** Whether EEXIST or ENOENT may be the result of an earlier run of the same call. */
export function mayHaveRunBefore({ mayBeResent, mayHaveActed }: NfsCall): boolean {
  return mayBeResent || mayHaveActed;
}
