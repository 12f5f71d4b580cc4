import { orElse } from '../../../base/awaitable';
import { asNoAnswer, FsError } from '../../../base/errors';
import type { Context } from '../../../cluster/context';
import type { Message } from '../../../net/rpc/message';
import type { OpenedAt } from '../../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { closeLocking } from '../../../net/rpc/messages/lock-tokens';
import type { Handler, IncomingCall, PeerId } from '../../../net/rpc/rpc';
import type { FileReader } from '../files/file-reader';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandle, HomeHandles } from '../files/handles';
import type { ShareReservations } from '../files/share-reservations';
import type { ReplicaPeers } from '../../replica/peers';
import type { FileLocks } from './file-locks';
import type { LockTokens } from './lock-tokens';

/** A waiter for a lock asks again this often, which shows each side that the other lives. */
const MAX_LOCK_WAIT_MS = 1000;

/** Serves advisory locks and share reservations. */
export function serveLocking(
  { rpc, config }: Context,
  peers: Pick<ReplicaPeers, 'awaitRightToLock'>,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  locks: FileLocks,
  lockTokens: LockTokens,
  reservations: ShareReservations,
): void {
  /** Only the primary gives locks, and for a while after a failover only to those who had them. */
  const lockable = async (id: number, peer: PeerId) => {
    const { file, state } = handles.get(id, peer);
    if (file.copy) await peers.awaitRightToLock(file.copy);
    return state.ino;
  };

  /** @param isFinal The caller will not wait, so a lock in the way must really be held. */
  const clearWay = async (
    { state: { ino } }: HomeHandle,
    peer: PeerId,
    lock: WireLock,
    isFinal: boolean,
    progress: () => void,
  ) => {
    if (lock.family === 'range') await reservations.awaitMemoryUsers(ino, peer, progress);
    reservations.checkMayLock(ino, peer, lock);
    if (isFinal) await reservations.awaitUnlocks(ino, () => locks.holderAgainst(ino, peer, lock));
  };

  const versionOf = async ({ file }: HomeHandle) =>
    (await orElse(reader.describeOpen(file, undefined), asNoAnswer))?.attributes.version;

  /** For a caller that has just freed a lock. */
  const offerToken = async (handle: HomeHandle, peer: PeerId, openedAt: OpenedAt | undefined) => {
    if (reservations.isMemoryOfOtherThan(handle.state.ino, peer)) return {};
    const token = await lockTokens.grant(handle, peer, openedAt);
    return { token, version: token && (await versionOf(handle)) };
  };

  /** Serves a message once no other process has the file's locks in its hands. */
  const serve = <Request extends { handle: number }, Reply>(
    message: Message<Request, Reply>,
    work: (request: Request, call: IncomingCall) => Promise<Awaited<ReturnType<Handler<Request, Reply>>>>,
  ) =>
    rpc.handle(message, (request, call) => {
      const { ino } = handles.get(request.handle, call.from).state;
      return lockTokens.without(ino, call.progress, () => work(request, call));
    });

  serve(toHomeFiles.reserve, async ({ handle, use }, { from, progress }) => {
    await lockable(handle, from);
    await reservations.reserve(handles.get(handle, from), use, progress);
  });

  serve(toHomeFiles.lock, async ({ handle: id, lock, mayWait, openedAt }, { from, progress }) => {
    if (lock.type !== 'none') await clearWay(handles.get(id, from), from, lock, !mayWait, progress);
    const ino = await lockable(id, from);
    const handle = handles.get(id, from);
    const checkAllowed = () => {
      reservations.checkMayLock(ino, from, lock);
      const { copy } = handles.checkOpen(handle).file;
      if (copy && copy.role !== 'primary') throw new FsError('ESTALE', 'the file has another primary');
    };
    await locks.set(handle, from, lock, checkAllowed, openedAt);
    tokens.noteUser(ino, from);
    lockTokens.noteLock(ino, from, lock);
    return lock.type === 'none' ? offerToken(handle, from, openedAt) : { version: await versionOf(handle) };
  });

  serve(closeLocking, async ({ handle: id, openedAt }, { from }) => {
    const handle = handles.get(id, from);
    await locks.releaseHandle(handle);
    for (const family of ['range', 'whole'] as const)
      lockTokens.noteLock(handle.state.ino, from, { family, type: 'none' });
    const reply = await offerToken(handle, from, openedAt);
    if (!reply.token && !handle.isClosed) await handles.close(handle);
    return reply;
  });

  serve(toHomeFiles.testLock, async ({ handle: id, lock, wait, openedAt }, { from, progress }) => {
    await clearWay(handles.get(id, from), from, lock, !wait, progress);
    await lockable(id, from);
    const handle = handles.get(id, from);
    if (!wait) return { conflict: await handles.using(handle, () => locks.conflictWith(handle, from, lock, openedAt)) };
    await locks.awaitChance(handle, from, lock, Math.min(MAX_LOCK_WAIT_MS, config.failureTimeoutMs));
    return {};
  });
}
