import { asNoAnswer, hasCode } from '../../../base/errors';
import { allFinished } from '../../../base/tasks';
import { msOf } from '../../../base/clock';
import type { Context } from '../../../cluster/context';
import { findLock, type OpenedAt } from '../../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import type { LockableFile } from '../../../store/store';
import type { Replicas } from '../../replica/replicas';
import type { HomeHandle } from '../files/handles';
import type { StoreInodes } from '../inodes';
import type { FileLocks } from './file-locks';

/**
 * For how many `revalidate` periods a new file may have an unseen namesake: one in which the other federation can miss
 * it, one in which this one can miss the other's, and one to spare.
 */
const UNSEEN_REVALIDATES = 3;

/**
 * Looks for locks on a file's other copies, since another federation may have chosen one of those as its primary. Each
 * federation locks its own copy first and looks afterwards, so of two that lock at once, at least one sees the other.
 */
export class CopyLocks {
  constructor(
    private readonly context: Pick<Context, 'config' | 'membership' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'peers'>,
    private readonly inodes: StoreInodes,
    locks: FileLocks,
  ) {
    const { store } = replicas;

    context.rpc.handle(findLock.onSecondary, async ({ ino, lock }) => {
      const copy = replicas.catalog.copies.get(ino);
      if (copy?.role !== 'secondary') return {};
      const look = () => replicas.disk.withOpenFile(copy, false, (file) => conflictOn(file, lock));
      return { conflict: await locks.ifUnlocked(ino, look)?.catch(asNoAnswer) };
    });

    context.rpc.handle(findLock.atPath, async ({ path, lock }) => {
      const file = await store.open(path, 'read');
      return { conflict: await conflictOn(file, lock).finally(() => file.close()) };
    });
  }

  /** A lock on another copy that excludes `lock`. */
  async find(handle: HomeHandle, openedAt: OpenedAt | undefined, lock: WireLock): Promise<WireLock | undefined> {
    if (lock.type === 'none') return undefined;
    const { rpc, membership } = this.context;
    const { peers } = this.replicas;
    const mayBeAnywhere = openedAt !== undefined && (await this.mayHaveNamesakes(handle, openedAt));
    const { up } = membership.view;
    const { copy } = handle.file;
    const secondaries = copy?.secondaries ?? [];
    const others = (mayBeAnywhere ? up : (openedAt?.homes ?? [])).filter(
      (node) => node !== rpc.self && !secondaries.includes(node) && up.includes(node),
    );
    const replies = await allFinished([
      ...(copy
        ? secondaries.map((node) => peers.deliverFor(copy, node, findLock.onSecondary, { ino: copy.ino, lock }))
        : []),
      ...(openedAt
        ? others.map((node) => rpc.call(node, findLock.atPath, { path: openedAt.path, lock }).catch(asNoAnswer))
        : []),
    ]);
    return replies.find((reply) => reply?.conflict)?.conflict;
  }

  /**
   * Whether another federation may lock a different file by this name. Each makes a lock file in a store of its own
   * choice if it has not seen the other's yet.
   */
  private async mayHaveNamesakes({ state, openedAtWallMs }: HomeHandle, { path, homes }: OpenedAt): Promise<boolean> {
    const { context, inodes } = this;
    const { store } = this.replicas;
    if (!(await store.hasOtherNode())) return false;
    const stat = await store.lstat(path).catch(asNoAnswer);
    if (!stat || inodes.inoOf(stat) !== state.ino) return false;
    const ageMs = openedAtWallMs - msOf(stat.birthtimeNs || stat.ctimeNs);
    return homes !== undefined || ageMs < UNSEEN_REVALIDATES * context.config.revalidateMs;
  }
}

/** The kernel tells of a flock(2) lock only by refusing another. Closing `file` ends the one that this may take. */
async function conflictOn(file: LockableFile, lock: WireLock): Promise<WireLock | undefined> {
  const stranger = { family: lock.family, owner: '', pid: 0 };
  if (lock.family === 'whole') {
    try {
      await file.lock('whole', lock);
      return undefined;
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) return { ...lock, ...stranger };
      // NFS wants write access for an exclusive one, but also makes it a byte-range lock.
      if (!hasCode(error, 'EBADF')) throw error;
    }
  }
  const found = await file.findLock(lock);
  return found && { ...stranger, ...found };
}
