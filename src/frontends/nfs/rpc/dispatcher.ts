// This folder is ONC RPC over TCP (RFC 5531): it cuts a connection's bytes into records, decodes each call's header, and
// answers a call that arrives twice from the reply cache. This file takes one call from its record to its reply.
import { andThen, type Awaitable, orElse } from '../../../base/awaitable';
import { hasCode, messageOf } from '../../../base/errors';
import type { Address } from '../../../base/host/address';
import { mayHaveRunBefore, type MemoryCharge, type NfsCall } from '../call';
import type { ExportPolicy } from '../export-policy';
import type { OutageRetrier } from '../outage-retrier';
import { MOUNT_PROGRAM, type ProcedureSpec, type Programs, VERSION } from '../procedures/programs';
import type { RenameGuard } from '../rename-guard';
import { asMountStatus, STATUS, statusOf } from '../status';
import { writeOptionalAttributes, writeWccData } from '../types';
import type { Warn } from '../warnings';
import { ReplyCache } from './reply-cache';
import {
  ACCEPTED,
  type CallHeader,
  denyCredentials,
  denyVersion,
  finishReply,
  PING,
  readCallHeader,
  RESULTS_AT,
  RPC_VERSION,
  type RpcReply,
  startAccepted,
} from './rpc';
import { XdrError, XdrReader } from './xdr';

/** Turns the record of a call into the record of its reply. */
export class NfsDispatcher {
  private readonly replies = new ReplyCache();

  constructor(
    private readonly programs: Programs,
    private readonly policy: ExportPolicy,
    private readonly guard: RenameGuard,
    private readonly retrier: OutageRetrier,
    private readonly fsid: number,
    private readonly warn: Warn,
  ) {}

  /** The promise never fails. @throws XdrError if the record is not a call, and so cannot be answered. */
  answer(record: Buffer, client: Address, charge: MemoryCharge): Awaitable<RpcReply> {
    const input = new XdrReader(record);
    const header = readCallHeader(input);
    const { xid, credentials, procedure } = header;
    if (header.rpcVersion !== RPC_VERSION) return denyVersion(xid);
    if (credentials === 'bad') return denyCredentials(xid, 'BADCRED');

    const program = this.programs[header.program];
    const spec = program?.[procedure];
    if (!program) return finishReply(startAccepted(xid, ACCEPTED.PROG_UNAVAIL));
    if (header.version !== VERSION) {
      return finishReply(startAccepted(xid, ACCEPTED.PROG_MISMATCH).u32(VERSION).u32(VERSION));
    }
    if (!spec) return finishReply(startAccepted(xid, ACCEPTED.PROC_UNAVAIL));
    // mount(8) pings from an ordinary port first.
    if (procedure !== PING && !this.policy.admitsPort(client)) return denyCredentials(xid, 'TOOWEAK');

    const caller = this.policy.callerOf(credentials);
    const call = {
      fsid: this.fsid,
      caller,
      input,
      output: startAccepted(xid, ACCEPTED.SUCCESS),
      charge,
      located: [],
      mayBeResent: this.replies.noteCall(client, header),
      mayHaveActed: false,
      actedOn: undefined,
      subject: undefined,
    };
    if (!spec.once) return this.run(header, spec, call);
    const key = ReplyCache.keyOf(client.host, xid, procedure, caller.uid, record.subarray(input.offset));
    return this.replies.answer({ sender: client, xid, spec, key }, () => this.run(header, spec, call));
  }

  private run(header: CallHeader, spec: ProcedureSpec, call: NfsCall): Awaitable<RpcReply> {
    const { input, output, charge } = call;
    const argumentsAt = input.offset;
    if (spec.failure) output.u32(STATUS.OK);
    const [bodyAt, startMs] = [output.length, performance.now()];
    const runOnce = () => {
      input.offset = argumentsAt;
      output.truncate(bodyAt);
      return andThen(this.guard.run(spec.run, call), () => finishReply(output));
    };
    return orElse(runOnce(), (firstError) =>
      this.retrier
        .retry(firstError, charge.requestBytes + charge.replyBytes, runOnce, startMs)
        .catch((error: unknown) => {
          if (error instanceof XdrError) return finishReply(startAccepted(header.xid, ACCEPTED.GARBAGE_ARGS));
          this.writeFailure(header, spec, call, error);
          return finishReply(output);
        }),
    );
  }

  private writeFailure({ program, procedure }: CallHeader, spec: ProcedureSpec, call: NfsCall, error: unknown): void {
    const mayBeOwnWork = spec.once && mayHaveRunBefore(call) && hasCode(error, 'EEXIST', 'ENOENT');
    if (mayBeOwnWork) {
      this.warn('NFS gave an I/O error for a change of a name, which a node may have made just before it died.');
    }
    const status = mayBeOwnWork ? 'IO' : statusOf(error);
    if (status === 'SERVERFAULT') this.warn(`NFS procedure ${procedure} failed: ${messageOf(error)}`);
    call.output.truncate(RESULTS_AT).u32(STATUS[program === MOUNT_PROGRAM ? asMountStatus(status) : status]);
    for (const part of spec.failure ?? []) {
      if (part === 'attributes') writeOptionalAttributes(call, call.subject);
      else writeWccData(call, undefined);
    }
  }
}
