import type { NodeNumbering, NodeAddress, NodeId } from './rpc';

/** Which node each id stands for: by the configuration at first, and then by the rosters. */
export class AddressBook {
  /** Both 0 until there is a roster. */
  founded = 0;
  epoch = 0;
  private readonly nodes: Map<NodeId, NodeAddress>;

  constructor(nodes: readonly NodeAddress[]) {
    this.nodes = new Map(nodes.map((node) => [node.id, node]));
  }

  node(id: NodeId): NodeAddress | undefined {
    return this.nodes.get(id);
  }

  /** A node that has been removed stays in the book, since it may still have writes to flush. */
  update({ founded, epoch, nodes }: NodeNumbering): void {
    if (founded !== this.founded) this.nodes.clear();
    for (const node of nodes) this.nodes.set(node.id, node);
    this.founded = founded;
    this.epoch = epoch;
  }
}
