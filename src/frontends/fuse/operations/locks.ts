import { randomUUID } from 'node:crypto';
import type { FileLock } from '../../../federal/file-system';
import type { FuseHandle, Inode } from '../cache/inode';
import type { KernelCache } from '../cache/kernel-cache';
import type { PageCache } from '../cache/page-cache';
import { type SharedMemoryGuard, STORE_EXCLUSION } from '../cache/shared-memory';
import { encodeLock, type ReplyBody } from '../replies';
import type { Arguments } from '../requests';
import type { HandleTable } from './handlers';

/** The owners that may hold locks on one file. */
interface Holders {
  /** By family and owner, each with the handle that it last locked through. */
  readonly owners: Map<string, { readonly lock: FileLock; readonly handle: FuseHandle }>;
  /** The kernel does not wait for a file's last close, so the next lock waits for it here. */
  releasing: Promise<unknown> | undefined;
}

const keyOf = (family: FileLock['family'], owner: string) => `${family} ${owner}`;

/** fcntl(2) and flock(2) locks. The federation keeps them; this frees them when the kernel would. */
export class Locks {
  /** The kernel's owners are unique only within one mount. */
  private readonly ownerPrefix = `${randomUUID()} `;
  private readonly holders = new WeakMap<Inode, Holders>();
  private readonly waits = new Map<number, AbortController>();

  constructor(
    private readonly handles: HandleTable<FuseHandle>,
    private readonly cache: KernelCache,
    private readonly pages: PageCache,
    private readonly sharedMemory: SharedMemoryGuard,
  ) {}

  async test({ handle: id, lock }: Arguments<'getlk'>): Promise<ReplyBody> {
    const handle = this.handles.get(id);
    const { inode, shared } = handle;
    await this.sharedMemory.noteTest(handle, lock);
    await this.guardDatabase(handle, lock);
    await this.holders.get(inode)?.releasing;
    const conflict = await shared.file
      .testLock({ ...lock, owner: this.ownerPrefix + lock.owner })
      .catch((error: unknown) => this.sharedMemory.explainRefusal(inode, error));
    // Another node's process id would name an unrelated process here.
    return encodeLock(conflict && !conflict.owner.startsWith(this.ownerPrefix) ? { ...conflict, pid: 0 } : conflict);
  }

  async set({ handle: id, lock: asked }: Arguments<'setlk'>, wait?: AbortSignal): Promise<undefined> {
    const handle = this.handles.get(id);
    const { inode, shared } = handle;
    const lock = { ...asked, owner: this.ownerPrefix + asked.owner };
    const holders = this.holders.get(inode) ?? { owners: new Map(), releasing: undefined };
    this.holders.set(inode, holders);
    await holders.releasing;
    const { sharedMemory } = this;
    await sharedMemory.noteLock(handle, lock);
    await this.guardDatabase(handle, asked);
    const excludesStore = lock.family === 'range' && sharedMemory.excludesStore(handle);
    await shared.file
      .lock({ excludesStore, ...lock }, wait)
      .catch((error: unknown) => sharedMemory.explainRefusal(inode, error));

    const key = keyOf(lock.family, asked.owner);
    if (lock.type === 'none') {
      if (lock.start === 0 && lock.end === Infinity) holders.owners.delete(key);
      return;
    }
    holders.owners.set(key, { lock, handle });
    // The last holder may have been a program in the store, whose writes recall no tokens.
    await this.cache.invalidateAttributes(inode);
    // A mapping never asks for attributes, and must show what the last holder wrote.
    if (inode.pages?.isEmpty === false) await this.pages.renew(inode, (await shared.file.stat()).attributes.version);
    else await inode.pages?.dropping;
  }

  /** Waits until the lock is granted, or request `unique` is interrupted. */
  async wait(request: Arguments<'setlkw'>, unique: number): Promise<undefined> {
    const controller = new AbortController();
    this.waits.set(unique, controller);
    try {
      await this.set(request, controller.signal);
    } finally {
      this.waits.delete(unique);
    }
  }

  /** Other requests end by themselves, and programs do not expect EINTR from them. */
  interrupt(unique: number): void {
    this.waits.get(unique)?.abort();
  }

  interruptAll(): void {
    for (const controller of this.waits.values()) controller.abort();
  }

  hasAny(inode: Inode): boolean {
    return this.holders.has(inode);
  }

  /** A process loses its byte ranges when it closes any descriptor of the file. */
  releaseOwner(handle: FuseHandle, owner: string): Promise<void> | undefined {
    const holders = this.holders.get(handle.inode);
    return holders && this.release(holders, keyOf('range', owner), handle);
  }

  /** flock(2) and open file description locks last until the last close. */
  releaseHandle(handle: FuseHandle): Promise<unknown> | undefined {
    const holders = this.holders.get(handle.inode);
    if (!holders) return undefined;
    const keys = [...holders.owners].filter(([, held]) => held.handle === handle).map(([key]) => key);
    const releases = keys.map(async (key) => this.release(holders, key, handle));
    const releasing = Promise.allSettled([holders.releasing, ...releases]).then(() => {
      if (holders.releasing === releasing) holders.releasing = undefined;
    });
    return (holders.releasing = releasing);
  }

  /**
   * SQLite's log may lie on another node than its database. A program in the database's store would then start a log of
   * its own, so it is kept out until this process closes the database.
   */
  private guardDatabase(memory: FuseHandle, lock: FileLock): Promise<void> | undefined {
    const database = this.sharedMemory.databaseFor(memory, lock);
    const held = database && this.holders.get(database)?.owners.get(keyOf('range', lock.owner));
    if (!held || (held.handle.backingId > 0 && memory.backingId > 0)) return undefined;
    return held.handle.shared.file
      .lock({ owner: held.lock.owner, ...STORE_EXCLUSION })
      .catch((error: unknown) => this.sharedMemory.explainRefusal(database, error));
  }

  private release({ owners }: Holders, key: string, { shared }: FuseHandle): Promise<void> | undefined {
    const held = owners.get(key);
    owners.delete(key);
    return held && shared.file.lock({ ...held.lock, type: 'none', start: 0, end: Infinity });
  }
}
