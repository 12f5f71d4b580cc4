import { hasCode } from '../../../base/errors';
import type { Copy } from '../../replica/records';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import type { PeerId } from '../../../net/rpc/rpc';
import type { HomeParts } from '../parts';

type Request = RequestOf<typeof toHomeCopies.reopen>;
type Reply = ReplyOf<typeof toHomeCopies.reopen>;

/** Gives processes back the open files, locks and write tokens that they had at a file's last primary. */
export function serveReclaims(home: HomeParts): void {
  const { context, handles, replicas } = home;
  const { catalog, peers } = replicas;

  context.rpc.handle(toHomeCopies.reopen, async (request, { from }): Promise<Reply> => {
    await peers.enter(request.epoch);
    const copy = catalog.copies.get(request.ino);
    if (copy?.globalId.generation !== request.generation || copy.role === 'incoming') return { outcome: 'unknown' };
    // A write that is sent again could be made twice.
    if (request.term <= copy.termAtStart) return { outcome: 'unknown' };
    if (!copy.isShown) return { outcome: 'secondary' };
    await peers.ensureLease(copy);
    const old = handles.find(request.handle, from);
    if (old) return { outcome: 'opened', opened: handles.describe(old) };
    // This primary itself has given the process up, and with that its locks and what it held back.
    if (copy.term <= request.term || isTooLate(home, copy, request, from)) return { outcome: 'refused' };
    return reopen(home, copy, request, from);
  });
}

function isTooLate({ context }: HomeParts, copy: Copy, { locks, stripes, term }: Request, peer: PeerId): boolean {
  const { grace } = copy;
  if (locks.length > 0 && term < (grace?.locksFromTerm ?? copy.term - 1)) return true;
  if (!grace || (locks.length === 0 && stripes.length === 0)) return false;
  const untilMs = stripes.length > 0 ? grace.tokensUntilMs : grace.locksUntilMs;
  return context.clock.nowMs() >= untilMs && (grace.usedBy ?? peer) !== peer;
}

async function reopen(home: HomeParts, copy: Copy, request: Request, peer: PeerId): Promise<Reply> {
  const { store, handles, locks } = home;
  const file = await store.reopen(copy, request.access);
  await file.stat().catch(async (error: unknown) => {
    await file.close();
    throw error;
  });
  const opened = handles.add(file, copy.ino, request.access, { owner: peer, near: request.near, mayBeLent: false });
  const handle = handles.get(opened.handle, peer);
  try {
    await locks.reclaim(handle, peer, request.locks, () => handles.checkOpen(handle));
  } catch (error) {
    if (!handle.isClosed) await handles.close(handle);
    if (hasCode(error, 'EAGAIN')) return { outcome: 'refused' };
    throw error;
  }
  handle.reservation = request.reservation;
  if (request.isMounted) handles.mounts.addLate(copy.ino, peer);
  home.tokens.reclaimWrite(handle.state, peer, request.stripes);
  return { outcome: 'opened', opened };
}
