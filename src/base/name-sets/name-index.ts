import { cookieOf } from '../files/cookie';
import type { Name } from '../path';

const COOKIE_RANGE = 2 ** 53;
const FAN_OUT = 16;
const MAX_LEAF_NAMES = 1024;

export interface NameWithCookie {
  readonly name: Name;
  readonly cookie: number;
}

export function byCookie(a: NameWithCookie, b: NameWithCookie): number {
  return a.cookie - b.cookie || (a.name < b.name ? -1 : 1);
}

type Branch<Value> = Map<Name, Value> | Branch<Value>[];

/** A map of names that pages in cookie order. It is a trie on the cookie, so no step sorts or moves many names. */
export class NameIndex<Value> {
  private root: Branch<Value> = new Map();
  private count = 0;

  get size(): number {
    return this.count;
  }

  get(name: Name): Value | undefined {
    return this.leafOf(name).get(name);
  }

  /** `undefined` removes the name. */
  set(name: Name, value: Value | undefined): void {
    const leaf = this.leafOf(name);
    const before = leaf.size;
    if (value === undefined) leaf.delete(name);
    else leaf.set(name, value);
    this.count += leaf.size - before;
    if (leaf.size > MAX_LEAF_NAMES) this.root = split(this.root, cookieOf(name), COOKIE_RANGE);
  }

  /** Batches of at most about a thousand names, in no order. */
  *batches(branch = this.root): Generator<ReadonlyMap<Name, Value>> {
    if (branch instanceof Map) yield branch;
    else for (const child of branch) yield* this.batches(child);
  }

  /** At least `count` names whose cookie is above `after`, unless they are the last. Equal cookies stay together. */
  page(after: number, count: number): { names: NameWithCookie[]; isLast: boolean } {
    const names: NameWithCookie[] = [];
    const collect = (branch: Branch<Value>, start: number, range: number): boolean => {
      if (start + range <= after) return true;
      if (names.length >= count) return false;
      if (!(branch instanceof Map)) {
        return branch.every((child, index) => collect(child, start + (index * range) / FAN_OUT, range / FAN_OUT));
      }
      const placed = Array.from(branch.keys(), (name) => ({ name, cookie: cookieOf(name) }));
      names.push(...placed.filter(({ cookie }) => cookie > after).sort(byCookie));
      return true;
    };
    return { names, isLast: collect(this.root, 0, COOKIE_RANGE) };
  }

  private leafOf(name: Name): Map<Name, Value> {
    let branch = this.root;
    if (branch instanceof Map) return branch;
    const cookie = cookieOf(name);
    for (let range = COOKIE_RANGE; !(branch instanceof Map); range /= FAN_OUT) {
      branch = branch[childIndex(cookie, range)] as Branch<Value>;
    }
    return branch;
  }
}

function childIndex(cookie: number, range: number): number {
  return Math.floor(cookie / (range / FAN_OUT)) % FAN_OUT;
}

/** Splits the leaf under `branch` that holds `cookie`. */
function split<Value>(branch: Branch<Value>, cookie: number, range: number): Branch<Value> {
  if (branch instanceof Map) {
    const children = Array.from({ length: FAN_OUT }, () => new Map<Name, Value>());
    for (const [name, value] of branch) children[childIndex(cookieOf(name), range)]?.set(name, value);
    return children;
  }
  const index = childIndex(cookie, range);
  branch[index] = split(branch[index] as Branch<Value>, cookie, range / FAN_OUT);
  return branch;
}
