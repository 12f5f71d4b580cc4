import { cookieOf } from '../files/cookie';
import type { Name } from '../path';
import type { Shrinkable } from '../shrinking';
import { NameMap } from './name-map';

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

type Branch<Value> = Leaf<Value> | Branch<Value>[];

/** A plain map while it is in use, since that is faster than a packed one. */
class Leaf<Value> implements Shrinkable {
  private held: Map<Name, Value> | NameMap<Value> | undefined;

  get names(): Map<Name, Value> {
    const { held } = this;
    if (held instanceof Map) return held;
    return (this.held = new Map(held && Array.from(held.keys(), (name) => [name, held.get(name) as Value])));
  }

  shrink(): void {
    const { held } = this;
    if (!(held instanceof Map)) return;
    const packed = new NameMap<Value>();
    for (const [name, value] of held) packed.set(name, value);
    packed.shrink();
    this.held = packed;
  }
}

/** A map of names that pages in cookie order. It is a trie on the cookie, so no step sorts or moves many names. */
export class NameIndex<Value> {
  private root: Branch<Value> = new Leaf();
  private count = 0;

  get size(): number {
    return this.count;
  }

  get(name: Name): Value | undefined {
    return this.leafOf(name).names.get(name);
  }

  /** `undefined` removes the name. */
  set(name: Name, value: Value | undefined): void {
    const leaf = this.leafOf(name).names;
    const before = leaf.size;
    if (value === undefined) leaf.delete(name);
    else leaf.set(name, value);
    this.count += leaf.size - before;
    if (leaf.size > MAX_LEAF_NAMES) this.root = split(this.root, cookieOf(name), COOKIE_RANGE);
  }

  /** Batches of at most about a thousand names, in no order. */
  *batches(): Generator<ReadonlyMap<Name, Value>> {
    for (const leaf of leavesOf(this.root)) yield leaf.names;
  }

  /** The batch that has the name, or would have it. */
  batchOf(name: Name): ReadonlyMap<Name, Value> {
    return this.leafOf(name).names;
  }

  shrinkables(): Iterable<Shrinkable> {
    return leavesOf(this.root);
  }

  /** At least `count` names whose cookie is above `after`, unless they are the last. Equal cookies stay together. */
  page(after: number, count: number): { names: NameWithCookie[]; isLast: boolean } {
    const names: NameWithCookie[] = [];
    const collect = (branch: Branch<Value>, start: number, range: number): boolean => {
      if (start + range <= after) return true;
      if (names.length >= count) return false;
      if (!(branch instanceof Leaf)) {
        return branch.every((child, index) => collect(child, start + (index * range) / FAN_OUT, range / FAN_OUT));
      }
      const placed = Array.from(branch.names.keys(), (name) => ({ name, cookie: cookieOf(name) }));
      names.push(...placed.filter(({ cookie }) => cookie > after).sort(byCookie));
      return true;
    };
    return { names, isLast: collect(this.root, 0, COOKIE_RANGE) };
  }

  private leafOf(name: Name): Leaf<Value> {
    let branch = this.root;
    if (branch instanceof Leaf) return branch;
    const cookie = cookieOf(name);
    for (let range = COOKIE_RANGE; !(branch instanceof Leaf); range /= FAN_OUT) {
      branch = branch[childIndex(cookie, range)] as Branch<Value>;
    }
    return branch;
  }
}

function* leavesOf<Value>(branch: Branch<Value>): Generator<Leaf<Value>> {
  if (branch instanceof Leaf) yield branch;
  else for (const child of branch) yield* leavesOf(child);
}

function childIndex(cookie: number, range: number): number {
  return Math.floor(cookie / (range / FAN_OUT)) % FAN_OUT;
}

/** Splits the leaf under `branch` that holds `cookie`. */
function split<Value>(branch: Branch<Value>, cookie: number, range: number): Branch<Value> {
  if (branch instanceof Leaf) {
    const children = Array.from({ length: FAN_OUT }, () => new Leaf<Value>());
    for (const [name, value] of branch.names) children[childIndex(cookieOf(name), range)]?.names.set(name, value);
    return children;
  }
  const index = childIndex(cookie, range);
  branch[index] = split(branch[index] as Branch<Value>, cookie, range / FAN_OUT);
  return branch;
}
