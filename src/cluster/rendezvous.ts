import assert from 'node:assert';
import { hash32 } from '../base/hash';
import type { NodeAddress, NodeId } from '../net/rpc/rpc';

/** Spreads a number over 32 bits, at a fraction of the cost of hashing a string for each node. */
function scatter(seed: number): number {
  let bits = Math.imul(seed ^ (seed >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return bits ^ (bits >>> 16);
}

/**
 * Consistent hashing by highest random weight: a key belongs to the node that scores highest for it. Unlike a ring of
 * virtual points it gives all nodes the same share, and a new view has no table to build.
 */
export class Rendezvous {
  /** Two for each node, since among thousands of names two may agree in one. */
  private seeds: Int32Array | undefined;

  constructor(private readonly nodes: readonly Pick<NodeAddress, 'id' | 'name'>[]) {}

  ownerOf(key: string): NodeId {
    const seeds = (this.seeds ??= new Int32Array(this.nodes.flatMap(({ name }) => [hash32(name), hash32(name, 1)])));
    const position = hash32(key) | 0;
    let [best, bestScore] = [0, -Infinity];
    for (let index = 0; index < seeds.length; index += 2) {
      const score = scatter((position + (seeds[index] ?? 0)) ^ (seeds[index + 1] ?? 0));
      if (score <= bestScore) continue;
      bestScore = score;
      best = index / 2;
    }
    const owner = this.nodes[best];
    assert(owner, 'a view has a node that is up');
    return owner.id;
  }
}
