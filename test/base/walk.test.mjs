import assert from 'node:assert/strict';
import { allPages, visitTree, walkTree } from '#dist/base/walk.js';

const TREE = { a: ['b', 'e'], b: ['c', 'd'] };
const childrenOf = (node) => TREE[node] ?? [];

async function all(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

describe('a walk of a tree', () => {
  it('gives each node before or after those beneath it', async () => {
    assert.equal((await all(walkTree('a', childrenOf))).join(''), 'abcde');
    assert.equal((await all(walkTree('a', childrenOf, 'bottom-up'))).join(''), 'cdbea');
  });

  it('resumes a generator of children only after the subtree of the last', async () => {
    let trace = '';
    await visitTree('a', function* (node) {
      trace += `(${node}`;
      yield* childrenOf(node);
      trace += ')';
    });
    assert.equal(trace, '(a(b(c)(d))(e))');
  });

  it('closes what it has begun, the deepest first, when it is left early', async () => {
    const closed = [];
    function* closing(node) {
      try {
        yield* childrenOf(node);
      } finally {
        closed.push(node);
      }
    }
    for await (const node of walkTree('a', closing)) if (node === 'c') break;
    assert.deepEqual(closed, ['b', 'a']);
  });

  it('asks for each page after the last cookie, also past an empty page', async () => {
    const pages = [[{ cookie: 5 }, { cookie: 9 }], [], [{ cookie: 12 }]];
    const asked = [];
    await all(allPages(async (after) => ({ entries: pages[asked.push(after) - 1], isLast: asked.length === 3 })));
    assert.deepEqual(asked, [0, 9, 9]);
  });
});
