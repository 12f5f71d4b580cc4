const MAX_RUN = 512;

/** A set of names in byte order, for finding those with a prefix. It keeps short runs, so no step moves many names. */
export class SortedNames<Key extends string = string> {
  private readonly runs: Key[][] = [];

  add(name: Key): void {
    const [index, at] = this.placeOf(name);
    const run = (this.runs[index] ??= []);
    if (run[at] === name) return;
    run.splice(at, 0, name);
    if (run.length > MAX_RUN) this.runs.splice(index + 1, 0, run.splice(MAX_RUN / 2));
  }

  delete(name: Key): void {
    const [index, at] = this.placeOf(name);
    const run = this.runs[index];
    if (run?.[at] !== name) return;
    run.splice(at, 1);
    if (run.length === 0) this.runs.splice(index, 1);
  }

  /** The set must not change meanwhile. */
  *withPrefix(prefix: string): Generator<Key> {
    for (let [index, at] = this.placeOf(prefix); index < this.runs.length; index++, at = 0) {
      for (const run = this.runs[index] as Key[]; at < run.length; at++) {
        const name = run[at] as Key;
        if (!name.startsWith(prefix)) return;
        yield name;
      }
    }
  }

  /** The run in which `name` belongs, and its place there. */
  private placeOf(name: string): [number, number] {
    const { runs } = this;
    const index = countWhile(runs.length - 1, (each) => (runs[each]?.at(-1) as Key) < name);
    const run = runs[index] ?? [];
    return [index, countWhile(run.length, (each) => (run[each] as Key) < name)];
  }
}

/** A binary search for the first index below `length` that fails `isBefore`. */
function countWhile(length: number, isBefore: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isBefore(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}
