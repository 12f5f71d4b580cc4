import { asNoAnswer, FsError } from '../../../base/errors';
import type { Context } from '../../../cluster/context';
import type { WireLock } from '../../../net/rpc/messages/fields';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import type { FileReader } from '../files/file-reader';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandle, HomeHandles } from '../files/handles';
import type { ShareReservations } from '../files/share-reservations';
import type { FileLocks } from './file-locks';

/** A waiter for a lock asks again this often, which shows each side that the other lives. */
const MAX_LOCK_WAIT_MS = 1000;

/** Serves advisory locks and share reservations. */
export function serveLocking(
  { rpc, config }: Context,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  locks: FileLocks,
  reservations: ShareReservations,
): void {
  /** Only the primary gives locks, and for a while after a failover only to those who had them. */
  const lockable = async (id: number, peer: PeerId) => {
    const { file, state } = handles.get(id, peer);
    if (file.copy) await tokens.awaitRightToLock(file.copy);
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

  rpc.handle(toHomeFiles.reserve, async ({ handle, use }, { from, progress }) => {
    await lockable(handle, from);
    await reservations.reserve(handles.get(handle, from), use, progress);
  });

  rpc.handle(toHomeFiles.lock, async ({ handle: id, lock, mayWait, openedAt }, { from, progress }) => {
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
    if (lock.type === 'none') return {};
    return { version: (await reader.describeOpen(handle.file, undefined).catch(asNoAnswer))?.attributes.version };
  });

  rpc.handle(toHomeFiles.testLock, async ({ handle: id, lock, wait, openedAt }, { from, progress }) => {
    await clearWay(handles.get(id, from), from, lock, !wait, progress);
    await lockable(id, from);
    const handle = handles.get(id, from);
    if (!wait) return { conflict: await handles.using(handle, () => locks.conflictWith(handle, from, lock, openedAt)) };
    await locks.awaitChance(handle, from, lock, Math.min(MAX_LOCK_WAIT_MS, config.failureTimeoutMs));
    return {};
  });
}
