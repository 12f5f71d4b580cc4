import type { Name } from '../../../base/path';
import type { CachedName, Inode } from './inode';

/** All of them may have to be invalidated at once, which takes a few milliseconds. */
export const MAX_MISSES = 4096;

/** The names whose absence the kernel may have cached. */
export class MissTable {
  private readonly byDirectory = new Map<Inode, Map<Name, CachedName>>();
  /** Oldest first, which is nearly the order in which they expire. */
  private readonly all = new Set<CachedName>();

  /** @returns false if there is no room. */
  add(parent: Inode, name: Name, untilMs: number, nowMs: number): boolean {
    for (const old of this.all) {
      if (old.untilMs > nowMs) break;
      this.take(old.parent, old.name);
    }
    if (this.all.size >= MAX_MISSES) return false;
    const miss = { parent, name, untilMs: Math.max(untilMs, this.take(parent, name)?.untilMs ?? 0) };
    this.all.add(miss);
    this.byDirectory.set(parent, (this.byDirectory.get(parent) ?? new Map<Name, CachedName>()).set(name, miss));
    return true;
  }

  take(parent: Inode, name: Name): CachedName | undefined {
    const misses = this.byDirectory.get(parent);
    const miss = misses?.get(name);
    if (!misses || !miss) return undefined;
    this.all.delete(miss);
    misses.delete(name);
    if (misses.size === 0) this.byDirectory.delete(parent);
    return miss;
  }

  namesIn(directory: Inode): Name[] {
    return [...(this.byDirectory.get(directory)?.keys() ?? [])];
  }
}
