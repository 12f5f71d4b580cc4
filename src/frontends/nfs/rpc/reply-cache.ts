import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable } from '../../../base/awaitable';
import { hash53 } from '../../../base/hash';
import type { Bytes } from '../../../base/path';
import { MOUNT_PROGRAM, type ProcedureSpec } from '../procedures/programs';
import { STATUS } from '../status';
import { type ClientConnection, MAX_UNANSWERED_CALLS, OutcomeLog } from './outcome-log';
import { ACCEPTED, type CallHeader, finishReply, PING, RESULTS_AT, type RpcReply, startAccepted } from './rpc';

const MAX_CACHE_BYTES = 16 << 20;
const BYTES_PER_ENTRY = 200;
/** Linux sends a call again after a minute, and then after two more. */
const KEEP_MS = 5 * 60_000;
/** Covers two handles with their names, and so all but the data of a WRITE and the target of a link. */
const COMPARED_BYTES = 700;
const STATUS_BYTES = 4;
/** Longer than a client waits between its attempts to connect. */
const RECONNECTING_MS = 5 * 60_000;
/** A client sends all its unanswered calls as soon as it has connected. */
const RESENDING_MS = 5000;
const FSINFO = 19;

/** Which calls of a connection may have been sent before. Nothing in a call says so. */
interface Resumption {
  /** How many more of its changes may be repeats of calls that first came on an earlier connection. */
  changesLeft: number;
  /** Until when its calls may be those that the server before this one carried out. Its reply cache went with it. */
  readonly resendingUntilMs: number;
}

/** A call that changes something. */
interface NonIdempotentCall {
  readonly sender: ClientConnection;
  readonly xid: number;
  readonly spec: ProcedureSpec;
  readonly key: string;
}

interface CachedReply extends Omit<NonIdempotentCall, 'key'> {
  /** As a string, which unlike a small buffer does not hold on to a shared slab. */
  readonly reply: string;
  readonly untilMs: number;
}

/** The duplicate request cache: a call that changes something and arrives twice runs once. */
export class ReplyCache {
  private readonly underWay = new Map<string, Promise<RpcReply>>();
  private readonly outcomes = new OutcomeLog();
  private readonly kept = new LRUCache<string, CachedReply>({
    maxSize: MAX_CACHE_BYTES,
    sizeCalculation: ({ reply }) => BYTES_PER_ENTRY + reply.length,
    dispose: ({ sender, xid, spec, reply }, key) => this.outcomes.add(sender, xid, key, outcomeOf(spec, reply)),
  });
  private readonly startedMs = performance.now();
  private readonly resumptions = new WeakMap<ClientConnection, Resumption>();

  /** Leaves out the port, since a client may send a call again on a new connection. */
  static keyOf(host: string, xid: number, procedure: number, uid: number, args: Buffer): string {
    const digest = hash53(args.toString('latin1', 0, COMPARED_BYTES));
    return [host, xid, procedure, uid, args.length, digest].join();
  }

  /** Call for each call. @returns whether the server before this one may have carried it out without answering. */
  noteCall(sender: ClientConnection, { program, procedure }: CallHeader): boolean {
    const nowMs = performance.now();
    let resumption = this.resumptions.get(sender);
    if (!resumption) {
      // A resumed connection begins with unanswered calls. A new mount repeats none, though it may reuse their ids.
      const isMounting = program === MOUNT_PROGRAM || procedure === PING || procedure === FSINFO;
      const resendingUntilMs = isMounting || nowMs > this.startedMs + RECONNECTING_MS ? 0 : nowMs + RESENDING_MS;
      resumption = { changesLeft: isMounting ? 0 : MAX_UNANSWERED_CALLS, resendingUntilMs };
      this.resumptions.set(sender, resumption);
    }
    return nowMs < resumption.resendingUntilMs;
  }

  /** @param run Never fails, and gives a reply in one piece. */
  answer({ sender, xid, spec, key }: NonIdempotentCall, run: () => Awaitable<RpcReply>): Awaitable<RpcReply> {
    const resumption = this.resumptions.get(sender);
    const mayBeResumed = resumption !== undefined && resumption.changesLeft-- > 0;

    const kept = this.kept.peek(key);
    if (kept && performance.now() < kept.untilMs) return [Buffer.from(kept.reply, 'latin1')];
    if (kept) this.kept.delete(key);
    const first = this.underWay.get(key);
    if (first) return first;
    const outcome = this.outcomes.find(sender, xid, key, mayBeResumed);
    if (outcome !== undefined) return shortReply(xid, spec, outcome);

    const running = run();
    if (running instanceof Promise) this.underWay.set(key, running);
    return andThen(running, (reply) => {
      this.underWay.delete(key);
      const untilMs = performance.now() + KEEP_MS;
      if (isFinal(reply)) this.kept.set(key, { sender, xid, spec, reply: reply[0].toString('latin1'), untilMs });
      return reply;
    });
  }
}

function isFinal([reply]: RpcReply): boolean {
  return reply.length > RESULTS_AT && reply.readUInt32BE(RESULTS_AT) !== STATUS.JUKEBOX;
}

function isSuccess(status: string): boolean {
  return status.startsWith('\0\0\0\0');
}

/** The part of a reply that RFC 1813 does not let a server leave out: the status, and a WRITE's count and verifier. */
function outcomeOf({ resultBytes }: ProcedureSpec, reply: string): string {
  const status = reply.slice(RESULTS_AT, RESULTS_AT + STATUS_BYTES);
  // Unlike a slice, this does not hold on to the whole reply.
  return resultBytes && isSuccess(status) ? [status, reply.slice(-resultBytes)].join('') : status;
}

/** RFC 1813 lets a reply leave out all attributes, and a new file's handle. The client then asks for them. */
function shortReply(xid: number, spec: ProcedureSpec, outcome: string): RpcReply {
  const output = startAccepted(xid, ACCEPTED.SUCCESS).fixed(outcome.slice(0, STATUS_BYTES) as Bytes);
  if (spec.creates && isSuccess(outcome)) output.boolean(false).boolean(false);
  for (const part of spec.failure ?? []) {
    output.boolean(false);
    if (part === 'change') output.boolean(false);
  }
  return finishReply(output.fixed(outcome.slice(STATUS_BYTES) as Bytes));
}
