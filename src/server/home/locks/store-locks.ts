import { asNoAnswer, FsError, hasCode } from '../../../base/errors';
import type { AccessMode } from '../../../base/files/attributes';
import { type ByteLock, gapsBetween, type LockFamily } from '../../../base/files/held-locks';
import type { LockableFile } from '../../../store/store';

export interface OpenedFile {
  readonly file: LockableFile;
  readonly access: AccessMode;
}

const EVERYTHING: ByteLock = { type: 'none', start: 0, end: Infinity };

/**
 * Holds the federation's locks on one file in the store, where other programs and federations meet them.
 *
 * All owners' locks of a family lie on one open file description. With one each, an owner that has the file open twice
 * would be in its own way. Make one call at a time.
 */
export class StoreLocks {
  private readonly descriptions = new Map<LockFamily, LockableFile>();

  get isEmpty(): boolean {
    return this.descriptions.size === 0;
  }

  /**
   * @param held The family's locks so far, none of which excludes `lock` unless `lock` replaces it.
   * @throws EAGAIN if another program has a lock in the way.
   */
  async take(opened: OpenedFile, family: LockFamily, lock: ByteLock, held: readonly ByteLock[]): Promise<void> {
    const description = this.descriptions.get(family) ?? (await this.open(opened, family));
    try {
      await description.lock(family, lock);
    } catch (error) {
      if (!hasCode(error, 'EBADF')) throw error;
      const wider = await this.widen(opened, family, held);
      await (wider ? wider.lock(family, lock) : lockAsAllowed(description, family, lock));
    }
  }

  /** Unlocks the bytes of `range` that none of `held`, the family's remaining locks, covers. */
  async release(family: LockFamily, range: ByteLock, held: readonly ByteLock[]): Promise<void> {
    const description = this.descriptions.get(family);
    if (!description) return;
    if (held.length > 0) {
      if (family === 'range') for (const gap of gapsBetween(held, range)) await description.lock(family, gap);
      return;
    }
    this.descriptions.delete(family);
    await unlockAndClose(description, family);
  }

  /** Another program's byte-range lock that excludes `lock`. */
  findLock({ file }: OpenedFile, lock: ByteLock): Promise<ByteLock | undefined> {
    return (this.descriptions.get('range') ?? file).findLock(lock);
  }

  /** Opening for writing is put off until a lock needs it: it wakes file watchers, and makes overlayfs copy the file. */
  private async open({ file, access }: OpenedFile, family: LockFamily): Promise<LockableFile> {
    // On NFS the two families exclude each other, unless they are on one description.
    const [sibling] = this.descriptions.values();
    // Exclusive locks cannot move to another description later, when a reader wants a shared one.
    const reopened = !sibling && access === 'write' ? await file.reopenToWrite().catch(asNoAnswer) : undefined;
    const description = reopened ?? (await (sibling ?? file).duplicate());
    this.descriptions.set(family, description);
    return description;
  }

  /** Moves the family's shared locks to a description that allows both types, if the file can be opened that way. */
  private async widen({ file, access }: OpenedFile, family: LockFamily, held: readonly ByteLock[]) {
    const wider = await (access === 'read-write' ? file.duplicate() : file.reopenToWrite()).catch(asNoAnswer);
    if (!wider) return undefined;
    try {
      for (const lock of held) await wider.lock(family, lock);
    } catch (error) {
      await unlockAndClose(wider, family);
      asNoAnswer(error);
      return undefined;
    }
    const narrower = this.descriptions.get(family);
    this.descriptions.set(family, wider);
    if (narrower) await unlockAndClose(narrower, family);
    return wider;
  }
}

/** For a file that this node may only read, or only write: takes the one type of lock that its access allows. */
export async function lockAsAllowed(description: LockableFile, family: LockFamily, lock: ByteLock): Promise<void> {
  if (lock.type === 'exclusive' && (await description.findLock(lock))) throw new FsError('EAGAIN');
  await description.lock(family, { ...lock, type: lock.type === 'shared' ? 'exclusive' : 'shared' });
}

/** Closing alone would not do, since a handle or the kernel's passthrough may keep the description open. */
function unlockAndClose(description: LockableFile, family: LockFamily): Promise<void> {
  return description.lock(family, EVERYTHING).finally(() => description.close());
}
