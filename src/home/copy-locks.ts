import { asNoAnswer, hasCode } from '../core/errors';
import { allFinished } from '../core/locks';
import type { Copy } from '../replica/records';
import { type EqualFiles, findLock } from '../rpc/messages/copy-locks';
import type { WireLock } from '../rpc/messages/fields';
import type { LockableFile } from '../store/store';
import type { HomeParts } from './parts';

/**
 * Looks for locks on a file's other copies, since another federation may have chosen one of those as its primary. Each
 * federation locks its own copy first and looks afterwards, so of two that lock at once, at least one sees the other.
 */
export class CopyLocks {
  constructor(private readonly home: Pick<HomeParts, 'context' | 'store' | 'replicas' | 'locks'>) {
    const { context, store, replicas, locks } = home;

    context.rpc.handle(findLock.onSecondary, async ({ ino, lock }) => {
      const copy = replicas.catalog.copies.get(ino);
      if (copy?.role !== 'secondary') return {};
      const look = () => replicas.disk.reading(copy, false, (file) => conflictOn(file, lock));
      return { conflict: await locks.ifUnlocked(ino, look)?.catch(asNoAnswer) };
    });

    context.rpc.handle(findLock.onEqualFile, async ({ path, lock }) => {
      const file = await store.open(path, 'read');
      return { conflict: await conflictOn(file, lock).finally(() => file.close()) };
    });
  }

  /** A lock on another copy that excludes `lock`. A file that has no other copy costs no promise. */
  find(
    copy: Copy | undefined,
    equals: EqualFiles | undefined,
    lock: WireLock,
  ): Promise<WireLock | undefined> | undefined {
    if (lock.type === 'none' || (!copy?.secondaries.length && !equals)) return undefined;
    const { rpc, membership } = this.home.context;
    const { partners } = this.home.replicas;
    const secondaries = copy?.secondaries ?? [];
    const isAsked = (node: number) =>
      node !== rpc.self && !secondaries.includes(node) && membership.view.up.includes(node);
    const replies = allFinished([
      ...(copy
        ? secondaries.map((node) => partners.deliverFor(copy, node, findLock.onSecondary, { ino: copy.ino, lock }))
        : []),
      ...(equals
        ? equals.homes
            .filter(isAsked)
            .map((node) => rpc.call(node, findLock.onEqualFile, { path: equals.path, lock }).catch(asNoAnswer))
        : []),
    ]);
    return replies.then((all) => all.find((reply) => reply?.conflict)?.conflict);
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
