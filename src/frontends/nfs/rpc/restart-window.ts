import type { Address } from '../../../base/host/address';
import { MOUNT_PROGRAM } from '../procedures/programs';
import { type CallHeader, PING } from './rpc';

/** Longer than a client waits between its attempts to connect. */
const RECONNECTING_MS = 5 * 60_000;
/** A client sends all its unanswered calls as soon as it has connected. */
const RESENDING_MS = 5000;
const FSINFO = 19;

/** Whether a connection that begins with this call is a new mount's. One that is resumed begins with unanswered calls. */
export function isMounting({ program, procedure }: CallHeader): boolean {
  return program === MOUNT_PROGRAM || procedure === PING || procedure === FSINFO;
}

/**
 * Picks out the calls that the server before this one may have carried out without answering. Nothing in a call says that
 * it has been sent before, and the reply cache went with that process.
 */
export class RestartWindow {
  private readonly startedMs = performance.now();
  /** By connection. */
  private readonly resendingUntilMs = new WeakMap<Address, number>();

  /** Call for each call. @param client One object for each connection. */
  mayBeRepeat(client: Address, header: CallHeader): boolean {
    const nowMs = performance.now();
    let untilMs = this.resendingUntilMs.get(client);
    if (untilMs === undefined) {
      untilMs = isMounting(header) || nowMs > this.startedMs + RECONNECTING_MS ? 0 : nowMs + RESENDING_MS;
      this.resendingUntilMs.set(client, untilMs);
    }
    return nowMs < untilMs;
  }
}
