import { FsError } from '../../base/errors';
import type { PeerId } from './rpc';

/** Why two processes that did meet cannot work together. */
export type Mismatch = 'version' | 'tls' | 'secret' | 'federation' | 'nodes' | 'settings' | 'identity' | 'duplicate';

/**
 * - `refused`: nothing listens there, or what does turned this process away.
 * - `stopped`: nothing listens there, and the last process that did said goodbye.
 * - `unconnectable`: the network or the transport gave another reason.
 * - `interrupted`: the session ended on the peer's side, so a new call may well succeed.
 */
export type UnreachableReason = 'refused' | 'stopped' | 'unconnectable' | 'silent' | 'stalled' | 'interrupted';

/** A call that this process gave up on. It never crosses the wire: a caller further back sees a plain EIO. */
export class Unreachable extends FsError {
  /**
   * @param mismatch Set if the handshake failed; `detail` then gives the cause and the remedy.
   * @param isUnsent The request never left this process, so its handler will not run.
   */
  constructor(
    readonly peer: PeerId,
    detail: string,
    readonly reason: UnreachableReason = 'refused',
    readonly mismatch?: Mismatch,
    readonly isUnsent = false,
  ) {
    super('EIO', detail);
  }

  asUnsent(): Unreachable {
    return new Unreachable(this.peer, this.detail, this.reason, this.mismatch, true);
  }
}
