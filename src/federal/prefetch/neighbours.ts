import { cookieOf } from '../../base/files/cookie';
import type { Name } from '../../base/path';
import type { NodeId } from '../../net/rpc/rpc';

/** What is wanted of a file. Its contents bring its attributes with them. */
export type FilePart = 'attributes' | 'contents';

/**
 * A program that has used a twentieth of a directory's files may well use all, whereas one that reads a sample or one
 * rank's share seldom gets that far. Each such step allows eight times as many files to be fetched ahead.
 */
const STEP = { share: 1 / 20, leastFiles: 4, gain: 8 };
/** Straight after a listing, two `stat`s are a sign that all will follow. */
const STEP_AFTER_LISTING = { files: 2, gain: 128 };
/** A use counts as the next in order if it passes over no more names than this, which may be local files. */
const MAX_STRIDE = 16;
const STRIDES_IN_ORDER = 3;
/** The most names that one miss goes through in search of its home's files. */
const MAX_SEARCHED_NAMES = 8192;

/** How far one part of a directory's files has been fetched ahead. */
class Pass {
  /** How many more files the uses so far have paid for. */
  allowance = 0;
  /** The names that have been used since the last step. */
  readonly used = new Set<Name>();
  /** By home, the index of the next name to consider. */
  readonly cursors = new Map<NodeId, number>();
}

/** The names of one directory, and what a program's use of them says about the rest. */
export class Neighbours {
  /** The cookie of the last name, if the names are those of the program's own listing, in its order. */
  lastCookie: number | undefined;
  /** Which listing of this process showed all of the directory in one page, if any did. */
  listedWholeAt = -Infinity;
  private readonly passes = { attributes: new Pass(), contents: new Pass() };
  private index = -1;
  private stridesInOrder = 0;

  constructor(readonly names: Name[] = []) {}

  /** Whether the program is going through its listing. */
  get isInOrder(): boolean {
    return this.stridesInOrder >= STRIDES_IN_ORDER;
  }

  /** Takes in a page of a listing, which may overlap the last. */
  extend(entries: readonly { readonly name: Name; readonly cookie: number }[]): void {
    const after = this.lastCookie ?? 0;
    for (const { name, cookie } of entries) if (cookie > after) this.names.push(name);
    this.lastCookie = Math.max(after, entries.at(-1)?.cookie ?? 0);
  }

  /** Call first for each file that was missed, or that is used for the first time since it was fetched ahead. */
  moveTo(name: Name): void {
    if (this.lastCookie === undefined) return;
    const index = this.indexOf(name);
    const stride = index - this.index;
    if (stride !== 0) this.stridesInOrder = stride > 0 && stride <= MAX_STRIDE ? this.stridesInOrder + 1 : 0;
    this.index = index;
  }

  noteUse(name: Name, part: FilePart, isJustListed: boolean): void {
    const pass = this.passes[part];
    const { length } = this.names;
    const isEager = part === 'attributes' && (isJustListed || this.isInOrder);
    const least = Math.max(2, Math.min(STEP.leastFiles, length / 2), length * STEP.share);
    if (pass.used.add(name).size < (this.isInOrder ? 1 : isEager ? STEP_AFTER_LISTING.files : least)) return;
    const gain = isEager ? STEP_AFTER_LISTING.gain : STEP.gain;
    pass.allowance = Math.min(length, pass.allowance + pass.used.size * gain);
    pass.used.clear();
    // What was fetched once may have been evicted or recalled since.
    for (const [home, cursor] of pass.cursors) if (cursor >= length) pass.cursors.delete(home);
  }

  /** Spends up to `count` of the allowance. @returns how much there was to spend. */
  spend(part: FilePart, count: number): number {
    const pass = this.passes[part];
    const spent = Math.min(count, pass.allowance);
    pass.allowance -= spent;
    return spent;
  }

  allowanceOf(part: FilePart): number {
    return this.passes[part].allowance;
  }

  /** The next `count` names, at most, that `isLacking` picks as files of `home`. */
  next(part: FilePart, home: NodeId, count: number, isLacking: (name: Name) => boolean): Name[] {
    const { cursors } = this.passes[part];
    const chosen: Name[] = [];
    let cursor = this.isInOrder ? this.index + 1 : (cursors.get(home) ?? 0);
    for (const end = Math.min(this.names.length, cursor + MAX_SEARCHED_NAMES); cursor < end && chosen.length < count;) {
      const name = this.names[cursor++] as Name;
      if (isLacking(name)) chosen.push(name);
    }
    cursors.set(home, cursor);
    return chosen;
  }

  /** For the last `count` that `next` gave, from `first` on, which found no room. */
  putBack(part: FilePart, home: NodeId, first: Name, count: number): void {
    const pass = this.passes[part];
    pass.allowance += count;
    pass.cursors.set(home, Math.max(0, this.names.lastIndexOf(first, pass.cursors.get(home))));
  }

  private indexOf(name: Name): number {
    const cookie = cookieOf(name);
    let [low, high] = [0, this.names.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (cookieOf(this.names[middle] as Name) >= cookie) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
