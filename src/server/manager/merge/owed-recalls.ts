import type { Name } from '../../../base/path';

/** If more names than this have changed, tokens are recalled whole. */
const MAX_NAMES = 256;

/** What the holders of a directory's tokens may have cached wrongly, though the federation has not changed it. */
export class OwedRecalls {
  /** Absent if nothing is owed. Every recall takes the directory's attributes too, so the set may be empty. */
  private owed: Set<Name> | 'all' | undefined;

  get isEmpty(): boolean {
    return this.owed === undefined;
  }

  addAttributes(): void {
    this.owed ??= new Set();
  }

  addName(name: Name): void {
    this.owed ??= new Set();
    if (this.owed !== 'all' && this.owed.add(name).size > MAX_NAMES) this.addAll();
  }

  addAll(): void {
    this.owed = 'all';
  }

  take(): Name[] | 'all' | undefined {
    const { owed } = this;
    this.owed = undefined;
    return owed instanceof Set ? [...owed] : owed;
  }
}
