import assert from 'node:assert/strict';
import { loadHashes } from '#dist/base/hash.js';
import { numberNodes } from '#dist/cluster/roster.js';
import { Rendezvous } from '#dist/cluster/rendezvous.js';

const PATHS = Array.from({ length: 20_000 }, (_, index) => `/run/rank-${index}`);
const nodesOf = (count) => Array.from({ length: count }, (_, index) => ({ id: index + 1, name: `n${index + 1}` }));

function owners(nodes) {
  const managers = new Rendezvous(nodes);
  return PATHS.map((path) => managers.ownerOf(path));
}

describe('the choice of managers', () => {
  before(loadHashes);

  it('gives each node about its share', () => {
    const shares = new Array(16).fill(0);
    for (const id of owners(nodesOf(16))) shares[id - 1] += 16 / PATHS.length;
    assert(
      shares.every((share) => share > 0.9 && share < 1.1),
      shares.join(),
    );
  });

  it("moves only a lost node's paths, and spreads them over the others", () => {
    const nodes = nodesOf(8);
    const [before, after] = [owners(nodes), owners(nodes.slice(0, 7))];
    assert(before.every((id, index) => (id === 8) === (after[index] !== id)));
    assert.equal(new Set(after.filter((_, index) => before[index] === 8)).size, 7);
    assert.deepEqual(owners(nodes.toReversed()), before);
  });

  it('holds the most nodes that a federation may have', () => {
    const ids = new Set(owners(nodesOf(4095)));
    assert(ids.size > 4000 && Math.min(...ids) >= 1 && Math.max(...ids) <= 4095);
  });

  it('numbers nodes by name, whatever their order in the configuration', () => {
    const numbered = numberNodes(['n2', 'n10', 'a', 'B'].map((name) => ({ name })));
    assert.deepEqual(
      numbered.map(({ id, name }) => `${id}:${name}`),
      ['1:B', '2:a', '3:n10', '4:n2'],
    );
  });
});
