import type { Caller } from '../../../base/files/permissions';
import { LAST_FRAGMENT, MARK_BYTES } from './records';
import { padded, XdrError, type XdrReader, XdrWriter } from './xdr';

// The messages of ONC RPC, RFC 5531.

export const RPC_VERSION = 2;
/** Procedure 0 of every program does nothing. */
export const PING = 0;
export const AUTH_SYS = 1;
const AUTH_NONE = 0;
const CALL = 0;
const REPLY = 1;
const MSG_ACCEPTED = 0;
const MSG_DENIED = 1;
const RPC_MISMATCH = 0;
const AUTH_ERROR = 1;
const MAX_AUTH_BYTES = 400;
const MAX_MACHINE_NAME_BYTES = 255;
const MAX_GROUPS = 16;
/** Where the results start in an accepted reply, its mark included. */
export const RESULTS_AT = 28;

export const ACCEPTED = { SUCCESS: 0, PROG_UNAVAIL: 1, PROG_MISMATCH: 2, PROC_UNAVAIL: 3, GARBAGE_ARGS: 4 } as const;
const AUTH_FAILURES = { BADCRED: 1, TOOWEAK: 5 } as const;

export interface CallHeader {
  readonly xid: number;
  readonly rpcVersion: number;
  readonly program: number;
  readonly version: number;
  readonly procedure: number;
  readonly credentials: Caller | 'none' | 'bad';
}

/** A record with its mark, in pieces. */
export type RpcReply = readonly [Buffer, ...Uint8Array[]];

/** Leaves `input` at the arguments, unless the credentials are bad. @throws XdrError if this is no call. */
export function readCallHeader(input: XdrReader): CallHeader {
  const xid = input.u32();
  if (input.u32() !== CALL) throw new XdrError('a record is not a call');
  return {
    xid,
    rpcVersion: input.u32(),
    program: input.u32(),
    version: input.u32(),
    procedure: input.u32(),
    credentials: readCredentials(input),
  };
}

function readCredentials(input: XdrReader): CallHeader['credentials'] {
  try {
    const flavor = input.u32();
    const end = padded(input.upTo(MAX_AUTH_BYTES)) + input.offset;
    const credentials = flavor === AUTH_SYS ? readAuthSys(input) : flavor === AUTH_NONE ? 'none' : 'bad';
    if (input.offset > end) return 'bad';
    input.skip(end - input.offset);
    // Neither flavor puts anything in the verifier.
    input.u32();
    input.skip(padded(input.upTo(MAX_AUTH_BYTES)));
    return credentials;
  } catch {
    return 'bad';
  }
}

function readAuthSys(input: XdrReader): Caller {
  // The stamp and the machine's name prove nothing.
  input.u32();
  input.skip(padded(input.upTo(MAX_MACHINE_NAME_BYTES)));
  const uid = input.u32();
  const gid = input.u32();
  const groups = [];
  for (let count = input.upTo(MAX_GROUPS); count > 0; count--) groups.push(input.u32());
  return { uid, gid, groups };
}

function startReply(xid: number): XdrWriter {
  const markToCome = 0;
  return new XdrWriter().u32(markToCome).u32(xid).u32(REPLY);
}

export function startAccepted(xid: number, status: (typeof ACCEPTED)[keyof typeof ACCEPTED]): XdrWriter {
  return startReply(xid).u32(MSG_ACCEPTED).u32(AUTH_NONE).u32(0).u32(status);
}

export function finishReply(output: XdrWriter): RpcReply {
  const reply = output.finish();
  reply[0].writeUInt32BE(LAST_FRAGMENT + output.length - MARK_BYTES);
  return reply;
}

export function denyVersion(xid: number): RpcReply {
  return finishReply(startReply(xid).u32(MSG_DENIED).u32(RPC_MISMATCH).u32(RPC_VERSION).u32(RPC_VERSION));
}

export function denyCredentials(xid: number, why: keyof typeof AUTH_FAILURES): RpcReply {
  return finishReply(startReply(xid).u32(MSG_DENIED).u32(AUTH_ERROR).u32(AUTH_FAILURES[why]));
}
