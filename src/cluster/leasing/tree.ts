// The tree along which voters are counted and leases shared. A node's place is its rank, and each subtree is a range of
// ranks that begins with its root. So two numbers describe it, and its next node can stand in for a silent root.

/** The most neighbours that a node has in the tree, which makes it four deep for 1,000 nodes. */
const DEGREE = 7;

export interface Subtree {
  readonly first: number;
  readonly count: number;
}

/** @param isWhole It is the whole tree, so its root has no parent. */
export function subtreesOf({ first, count }: Subtree, isWhole: boolean): Subtree[] {
  const length = Math.min(count - 1, isWhole ? DEGREE : DEGREE - 1);
  const startOf = (index: number) => first + 1 + Math.floor((index * (count - 1)) / length);
  return Array.from({ length }, (_, index) => ({ first: startOf(index), count: startOf(index + 1) - startOf(index) }));
}

/** The root counts as its own parent. */
export function parentRankOf(rank: number, count: number): number {
  for (let tree: Subtree = { first: 0, count }; ;) {
    const branch = subtreesOf(tree, tree.first === 0).findLast(({ first }) => first <= rank);
    if (!branch || branch.first === rank) return tree.first;
    tree = branch;
  }
}
