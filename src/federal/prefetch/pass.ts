import type { Name } from '../../base/path';
import type { NodeId } from '../../net/rpc/rpc';
import type { Listing } from './listings';

/** After the use of so many `files`, each pays for `gain` more to be fetched ahead. No more than `most` are saved up. */
export interface Step {
  readonly files: number;
  readonly gain: number;
  readonly most: number;
}

/** The most names that one miss goes through in search of its home's files. */
const MAX_SEARCHED_NAMES = 8192;

/** A program's use of the attributes, or of the contents, of one directory's files, and how far they have been fetched. */
export class Pass {
  /** How many more files the uses so far have paid for. */
  allowance = 0;
  /** The names that have been used since the last step. One that keeps changing is missed often, and counts once. */
  private used: Set<Name> | undefined;
  /** By home, the index of the next name to consider; `Infinity` at the end. */
  private cursors: Map<NodeId, number> | undefined;

  /** It has fetched ahead, and has come to the end of the directory for each home. */
  get isFinished(): boolean {
    return this.cursors !== undefined && [...this.cursors.values()].every((cursor) => cursor === Infinity);
  }

  noteUse(name: Name, step: Step): void {
    const { size } = (this.used ??= new Set()).add(name);
    if (size < step.files) return;
    this.allowance = Math.max(this.allowance, Math.min(step.most, this.allowance + size * step.gain));
    this.used = undefined;
    // What was fetched once may have been evicted or recalled since.
    for (const [home, cursor] of this.cursors ?? []) if (cursor === Infinity) this.cursors?.delete(home);
  }

  /** The next `count` names, at most, that `take` picks as files of `home`. */
  next({ names, index, isInOrder }: Listing, home: NodeId, count: number, take: (name: Name) => boolean): Name[] {
    const cursors = (this.cursors ??= new Map<NodeId, number>());
    const taken: Name[] = [];
    let cursor = isInOrder ? index + 1 : (cursors.get(home) ?? 0);
    for (const end = Math.min(names.length, cursor + MAX_SEARCHED_NAMES); cursor < end && taken.length < count;) {
      const name = names[cursor++] as Name;
      if (take(name)) taken.push(name);
    }
    cursors.set(home, cursor < names.length ? cursor : Infinity);
    return taken;
  }

  /** For the last names that `next` gave, which found no room. */
  putBack({ names }: Listing, home: NodeId, left: readonly Name[]): void {
    if (left[0] === undefined) return;
    this.allowance += left.length;
    this.cursors?.set(home, Math.max(0, names.lastIndexOf(left[0], this.cursors.get(home))));
  }
}
