import { isWithin, parentOf, type Path, ROOT } from '../path';

/**
 * - `sole`: the directory may have names that no other node has.
 * - `clean`: every name in it has a copy elsewhere.
 * - `unexplored`: nothing is known of it, nor of what lies beneath it and has no mark of its own.
 */
export const DIRECTORY_MARKS = ['sole', 'clean', 'unexplored'] as const;
export type DirectoryMark = (typeof DIRECTORY_MARKS)[number];

/** Where one node may hold the only copy of a name. Others keep this for the day that it is lost. */
export class DirectoryMarks {
  readonly marks = new Map<Path, DirectoryMark>();
  /** Each set of other nodes with which it shares copies. */
  partners: readonly (readonly number[])[] = [];
  /** The view in which it last spoke. */
  epoch = 0;

  apply(entries: Iterable<{ readonly path: Path; readonly mark?: DirectoryMark | undefined }>): void {
    for (const { path, mark } of entries) {
      if (mark) this.marks.set(path, mark);
      else this.marks.delete(path);
    }
  }

  mayHoldIn(directory: Path): boolean {
    for (let at = directory; ; at = parentOf(at)) {
      const mark = this.marks.get(at);
      if (mark) return mark === 'unexplored' || (mark === 'sole' && at === directory);
      if (at === ROOT) return true;
    }
  }

  isUnexplored(directory: Path): boolean {
    for (let at = directory; ; at = parentOf(at)) {
      const mark = this.marks.get(at);
      if (mark !== undefined || at === ROOT) return mark === 'unexplored';
    }
  }

  /**
   * A tree that only one node knows needs no marks, since its top is a sole name in a marked directory.
   * @returns the top of such a tree that `directory` would lie in.
   */
  unmarkedTopOf(directory: Path): Path | undefined {
    for (let at = directory; at !== ROOT && !this.marks.has(at); at = parentOf(at))
      if (this.marks.get(parentOf(at)) === 'sole') return at;
    return undefined;
  }

  mayHoldBeneath(directory: Path): boolean {
    if (this.mayHoldIn(directory)) return true;
    for (const [path, mark] of this.marks) if (mark !== 'clean' && isWithin(path, directory)) return true;
    return false;
  }
}
