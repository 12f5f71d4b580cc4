import type { Address } from '../../../base/host/address';
import { hasCode, messageOf } from '../../../base/errors';
import type { NfsCall, MemoryCharge, Export } from '../call';
import { runMindingMoves } from '../rename-guard';
import { MOUNT_PROGRAM, PROGRAMS, type ProcedureSpec, VERSION } from '../procedures/programs';
import { isMounting, RestartWindow } from './restart-window';
import { ReplyCache } from './reply-cache';
import {
  ACCEPTED,
  type CallHeader,
  denyCredentials,
  denyVersion,
  finishReply,
  readCallHeader,
  type RpcReply,
  RESULTS_AT,
  RPC_VERSION,
  startAccepted,
} from './rpc';
import { asMountStatus, STATUS, statusOf } from '../status';
import { writeWccData, writeOptionalAttributes } from '../types';
import { XdrError, XdrReader } from './xdr';

const PING = 0;

/** Turns the record of a call into the record of its reply. */
export class NfsDispatcher {
  private readonly replies = new ReplyCache();
  private readonly repeats = new RestartWindow();

  constructor(private readonly server: Export) {}

  /** The promise never fails. @throws XdrError if the record is not a call, and so cannot be answered. */
  answer(record: Buffer, client: Address, charge: MemoryCharge): RpcReply | Promise<RpcReply> {
    const { server } = this;
    const input = new XdrReader(record);
    const header = readCallHeader(input);
    const { xid, credentials, procedure } = header;
    if (header.rpcVersion !== RPC_VERSION) return denyVersion(xid);
    if (credentials === 'bad') return denyCredentials(xid, 'BADCRED');

    const program = PROGRAMS[header.program];
    const row = program?.[procedure];
    if (!program) return finishReply(startAccepted(xid, ACCEPTED.PROG_UNAVAIL));
    if (header.version !== VERSION) {
      return finishReply(startAccepted(xid, ACCEPTED.PROG_MISMATCH).u32(VERSION).u32(VERSION));
    }
    if (!row) return finishReply(startAccepted(xid, ACCEPTED.PROC_UNAVAIL));
    // mount(8) pings from an ordinary port first.
    if (procedure !== PING && !server.gate.admitsPort(client)) return denyCredentials(xid, 'TOOWEAK');

    const caller = server.gate.callerOf(credentials);
    const output = startAccepted(xid, ACCEPTED.SUCCESS);
    const call = {
      server,
      caller,
      input,
      output,
      charge,
      located: [],
      mayBeResent: this.repeats.mayBeRepeat(client, header),
      mayHaveActed: false,
      actedOn: undefined,
      subject: undefined,
    };
    this.replies.noteCall(client, isMounting(header));
    if (!row.once) return this.run(header, row, call);
    const key = ReplyCache.keyOf(client.host, xid, procedure, caller.uid, record.subarray(input.offset));
    return this.replies.answer({ sender: client, xid, row, key }, () => this.run(header, row, call));
  }

  private async run(header: CallHeader, row: ProcedureSpec, call: NfsCall): Promise<RpcReply> {
    const { input, output, charge } = call;
    const argumentsAt = input.offset;
    if (row.failure) output.u32(STATUS.OK);
    const [bodyAt, startMs] = [output.length, performance.now()];
    try {
      await runMindingMoves(row.run, call);
    } catch (firstError) {
      try {
        const again = async () => {
          input.offset = argumentsAt;
          output.truncate(bodyAt);
          await runMindingMoves(row.run, call);
        };
        await this.server.patience.retry(firstError, charge.requestBytes + charge.replyBytes, again, startMs);
      } catch (error) {
        if (error instanceof XdrError) return finishReply(startAccepted(header.xid, ACCEPTED.GARBAGE_ARGS));
        this.writeFailure(header, row, call, error);
      }
    }
    return finishReply(output);
  }

  private writeFailure({ program, procedure }: CallHeader, row: ProcedureSpec, call: NfsCall, error: unknown): void {
    const mayBeOwnWork = row.once && (call.mayBeResent || call.mayHaveActed) && hasCode(error, 'EEXIST', 'ENOENT');
    if (mayBeOwnWork) {
      this.server.gate.warn(
        'NFS gave an I/O error for a change of a name, which a node may have made just before it died.',
      );
    }
    const status = mayBeOwnWork ? 'IO' : statusOf(error);
    if (status === 'SERVERFAULT') this.server.gate.warn(`NFS procedure ${procedure} failed: ${messageOf(error)}`);
    call.output.truncate(RESULTS_AT).u32(STATUS[program === MOUNT_PROGRAM ? asMountStatus(status) : status]);
    for (const part of row.failure ?? []) {
      if (part === 'attributes') writeOptionalAttributes(call, call.subject);
      else writeWccData(call, undefined);
    }
  }
}
