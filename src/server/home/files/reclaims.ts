import { orElse } from '../../../base/awaitable';
import { hasCode } from '../../../base/errors';
import type { Context } from '../../../cluster/context';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import type { PeerId } from '../../../net/rpc/rpc';
import type { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileLocks } from '../locks/file-locks';
import type { FileTokens } from './file-tokens';
import type { HomeHandles } from './handles';

type Request = RequestOf<typeof toHomeCopies.reopen>;

/** Gives processes back the open files, locks and write tokens that they had at a file's last primary. */
export function serveReclaims(
  { rpc, clock }: Context,
  { store, catalog, peers }: Pick<Replicas, 'store' | 'catalog' | 'peers'>,
  tokens: FileTokens,
  handles: HomeHandles,
  locks: FileLocks,
): void {
  rpc.handle(toHomeCopies.reopen, async (request, { from }): Promise<ReplyOf<typeof toHomeCopies.reopen>> => {
    await peers.enter(request.epoch);
    const copy = catalog.copies.get(request.ino);
    if (copy?.globalId.generation !== request.generation || copy.role === 'incoming') return { outcome: 'unknown' };
    // This node has restarted since, and so could not tell whether a write that is sent again has been made already.
    if (request.term <= copy.termAtStart) return { outcome: 'unknown' };
    if (!copy.isShown) return { outcome: 'secondary' };
    await peers.ensureLease(copy);
    const old = handles.find(request.handle, from);
    if (old) return { outcome: 'opened', opened: handles.describe(old) };
    // In the same term, it was this primary that gave the process up, and with it its locks and held-back writes.
    if (copy.term <= request.term || isTooLate(copy, request, from, clock.nowMs())) return { outcome: 'refused' };

    const file = await store.reopen(copy, request.access);
    await orElse(file.stat(), async (error: unknown) => {
      await file.close();
      throw error;
    });
    const use = { owner: from, near: request.near, mayPassThrough: false, path: copy.storedPath };
    const opened = handles.add(file, copy.ino, request.access, use);
    const handle = handles.get(opened.handle, from);
    try {
      await locks.reclaim(handle, from, request.locks, () => handles.checkOpen(handle));
    } catch (error) {
      if (!handle.isClosed) await handles.close(handle);
      if (hasCode(error, 'EAGAIN')) return { outcome: 'refused' };
      throw error;
    }
    handle.reservation = request.reservation;
    if (request.isMounted) handles.mounts.addLate(copy.ino, from);
    tokens.reclaimWrite(handle.state, from, request.stripes);
    return { outcome: 'opened', opened };
  });
}

/** Whether others may have used the file in a way that the reclaimed locks or write token should have prevented. */
function isTooLate(copy: Copy, { locks, stripes, term }: Request, peer: PeerId, nowMs: number): boolean {
  const { grace } = copy;
  if (locks.length > 0 && term < (grace?.locksFromTerm ?? copy.term - 1)) return true;
  if (!grace || (locks.length === 0 && stripes.length === 0)) return false;
  const untilMs = stripes.length > 0 ? grace.tokensUntilMs : grace.locksUntilMs;
  return nowMs >= untilMs && (grace.usedBy ?? peer) !== peer;
}
