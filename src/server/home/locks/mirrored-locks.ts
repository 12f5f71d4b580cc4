import { orElse } from '../../../base/awaitable';
import { asNoAnswer, hasCode } from '../../../base/errors';
import type { AccessMode } from '../../../base/files/attributes';
import { type ByteLock, gapsBetween, type LockFamily } from '../../../base/files/held-locks';
import { KeyedMutex } from '../../../base/locks';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { isIntact } from '../../../cluster/epochs';
import type { RequestOf } from '../../../net/rpc/message';
import { toOtherCopy } from '../../../net/rpc/messages/copy-locks';
import type { PeerId } from '../../../net/rpc/rpc';
import type { StoreFile } from '../../../store/store';
import type { Replicas } from '../../replica/replicas';
import { lockAsAllowed } from './store-locks';

type Request = RequestOf<typeof toOtherCopy.setLocks>;

/** The locks on one copy. All lie on one description, since a second would make the copy look in use. */
interface Mirror {
  primary: PeerId;
  epoch: number;
  file: StoreFile;
  access: AccessMode;
  readonly locks: Record<LockFamily, readonly ByteLock[]>;
}

/** Holds the locks that other nodes have granted on this store's secondary and equal copies of their files. */
export class MirroredLocks {
  private readonly mirrors = new Map<number, Mirror>();
  private readonly turns = new KeyedMutex<number>();

  /** @param hasOwnLocks True on a former primary, until its holders have moved to the new one. */
  constructor(
    private readonly context: Pick<Context, 'membership' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk'>,
    private readonly hasOwnLocks: (ino: number) => boolean,
  ) {
    const { rpc, membership } = context;
    rpc.handle(toOtherCopy.setLocks, (request, { from }) =>
      this.turns.holding(request.ino, async () => ({ isRefused: await this.set(request, from) })),
    );
    rpc.handle(toOtherCopy.findLock, ({ ino, path, lock }) =>
      this.turns.holding(ino, async () => {
        const held = this.mirrors.get(ino)?.file;
        const file = held ?? (await this.open(ino, path, 'read'));
        try {
          const found = await file?.findLock(lock);
          return { conflict: found && { family: lock.family, owner: '', pid: 0, ...found } };
        } finally {
          if (!held) await file?.close();
        }
      }),
    );
    rpc.onPeerGone((peer) => void this.dropWhere(({ primary }) => primary === peer));
    membership.onView((view) => void this.dropWhere(({ primary, epoch }) => !isIntact(view, primary, epoch)));
  }

  /** Call before this node locks the file as its primary. */
  drop(ino: number): Promise<void> | undefined {
    const isMirrored = this.mirrors.has(ino) || this.turns.isHeld(ino);
    return isMirrored ? this.turns.holding(ino, () => this.release(ino)) : undefined;
  }

  close(): Promise<unknown> {
    return this.dropWhere(() => true);
  }

  private dropWhere(isVoid: (mirror: Mirror) => boolean): Promise<unknown> {
    return Promise.allSettled([...this.mirrors].flatMap(([ino, mirror]) => (isVoid(mirror) && this.drop(ino)) || []));
  }

  /** @returns whether another program's lock is in the way. */
  private async set({ epoch, ino, path, family, locks }: Request, primary: PeerId): Promise<boolean> {
    let mirror = this.mirrors.get(ino);
    // A former primary gives up only what is still its own.
    if (locks.length === 0 && mirror?.primary !== primary) return false;
    if (!mirror) {
      const file = await this.open(ino, path, 'read');
      if (!file) return false;
      this.mirrors.set(ino, (mirror = { primary, epoch, file, access: 'read', locks: { range: [], whole: [] } }));
    }
    Object.assign(mirror, { primary, epoch });
    const old = mirror.locks[family];
    mirror.locks[family] = locks;
    try {
      const needsWriting = family === 'range' && mirror.access === 'read' && locks.some(isExclusive);
      if (!needsWriting || !(await this.reopen(mirror, ino, path))) await change(mirror.file, family, old, locks);
      return false;
    } catch (error) {
      if (hasCode(error, 'EAGAIN')) return true;
      throw error;
    } finally {
      const isVoid = !isIntact(this.context.membership.view, primary, epoch);
      if (isVoid || mirror.locks.range.length + mirror.locks.whole.length === 0) await this.release(ino);
    }
  }

  /** Opening for writing is put off until a lock needs it, as on the primary. @returns false if it is not allowed. */
  private async reopen(mirror: Mirror, ino: number, path: Path | undefined): Promise<boolean> {
    const wider = await this.open(ino, path, 'read-write');
    if (!wider) return false;
    await mirror.file.close();
    Object.assign(mirror, { file: wider, access: 'read-write' });
    for (const family of ['whole', 'range'] as const) await change(wider, family, [], mirror.locks[family]);
    return true;
  }

  private async open(ino: number, path: Path | undefined, access: AccessMode): Promise<StoreFile | undefined> {
    const { store, catalog, disk } = this.replicas;
    const copy = catalog.copies.get(ino);
    if (copy ? copy.role !== 'secondary' || this.hasOwnLocks(ino) : !path || !(await store.lstat(path)))
      return undefined;
    const storedPath = copy ? copy.storedPath : path;
    return storedPath && orElse(disk.store.open(storedPath, access, true), asNoAnswer);
  }

  private async release(ino: number): Promise<void> {
    const file = this.mirrors.get(ino)?.file;
    this.mirrors.delete(ino);
    await file?.close();
  }
}

const isExclusive = ({ type }: ByteLock) => type === 'exclusive';
const keyOf = ({ type, start, end }: ByteLock) => `${type} ${start} ${end}`;

/** Takes `file` from the locks `old` to `locks`, of which a later one replaces an earlier on the same bytes. */
async function change(file: StoreFile, family: LockFamily, old: readonly ByteLock[], locks: readonly ByteLock[]) {
  const [oldKeys, keys] = [new Set(old.map(keyOf)), new Set(locks.map(keyOf))];
  const ended = old.filter((lock) => !keys.has(keyOf(lock)));
  for (const gap of ended.flatMap((lock) => gapsBetween(locks, lock))) await file.lock(family, gap);
  for (const lock of locks) {
    if (oldKeys.has(keyOf(lock)) && !ended.some(({ start, end }) => start < lock.end && lock.start < end)) continue;
    await file.lock(family, lock).catch((error: unknown) => {
      if (!hasCode(error, 'EBADF')) throw error;
      return lockAsAllowed(file, family, lock);
    });
  }
}
