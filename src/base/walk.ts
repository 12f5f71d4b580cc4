// Traversals that the stores, the federation's tree and the history folder share. They do no I/O of their own.

type Children<Node> = Iterable<Node> | AsyncIterable<Node>;
type ChildrenOf<Node> = (node: Node) => Children<Node> | Promise<Children<Node>>;

/**
 * `top` and all beneath it, depth first. Children are taken one at a time, each when all beneath the last has been
 * walked, so a generator need hold only a page of them, and its code after the last `yield` runs after the whole subtree.
 *
 * @param order With `top-down`, a node is yielded before its children are asked for; with `bottom-up`, after them.
 */
export async function* walkTree<Node>(
  top: Node,
  childrenOf: ChildrenOf<Node>,
  order: 'top-down' | 'bottom-up' = 'top-down',
): AsyncGenerator<Node, undefined> {
  // Nested generators would pass each node through all of its ancestors.
  const ancestors: { readonly node: Node; readonly children: Iterator<Node> | AsyncIterator<Node> }[] = [];
  try {
    let next: IteratorResult<Node> = { value: top };
    for (;;) {
      if (!next.done) {
        if (order === 'top-down') yield next.value;
        ancestors.push({ node: next.value, children: iteratorOf(await childrenOf(next.value)) });
      } else {
        const finished = ancestors.pop();
        if (finished && order === 'bottom-up') yield finished.node;
      }
      const parent = ancestors.at(-1);
      if (!parent) return;
      next = await parent.children.next();
    }
  } finally {
    for (const { children } of ancestors.reverse()) await children.return?.();
  }
}

function iteratorOf<Node>(children: Children<Node>): Iterator<Node> | AsyncIterator<Node> {
  return Symbol.asyncIterator in children ? children[Symbol.asyncIterator]() : children[Symbol.iterator]();
}

/** `walkTree`, for a `visit` that does the work on each node itself, and returns the children to go on with. */
export async function visitTree<Node>(top: Node, visit: ChildrenOf<Node>): Promise<void> {
  const nodes = walkTree(top, visit);
  while (!(await nodes.next()).done);
}

interface CookiePage {
  readonly entries: readonly { readonly cookie: number }[];
  readonly isLast: boolean;
}

/** The pages of one directory's listing. @param list Gives the page after a cookie, or `undefined` to end the listing. */
export async function* allPages<Page extends CookiePage>(
  list: (after: number) => Promise<Page | undefined>,
): AsyncGenerator<Page, undefined> {
  let page = await list(0);
  for (let after = 0; page; page = page.isLast ? undefined : await list(after)) {
    after = page.entries.at(-1)?.cookie ?? after;
    yield page;
  }
}
