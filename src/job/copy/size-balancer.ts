/** What a file costs its home apart from its bytes, so that small files are spread evenly too. */
const FILE_WEIGHT_BYTES = 64 << 10;

/** Spreads files over nodes: each goes to the node that has been given the fewest bytes so far. */
export class SizeBalancer {
  private readonly assignedBytes: Map<string, number>;

  constructor(private readonly nodes: readonly string[]) {
    this.assignedBytes = new Map(nodes.map((node) => [node, 0]));
  }

  /** @param preferred The choice is limited to these, if any of them is among the nodes. */
  assign(sizeBytes: number, preferred: readonly string[] = []): string {
    const loadOf = (node: string) => this.assignedBytes.get(node) ?? 0;
    const known = preferred.filter((node) => this.assignedBytes.has(node));
    const node = (known.length > 0 ? known : this.nodes).reduce((a, b) => (loadOf(b) < loadOf(a) ? b : a));
    this.assignedBytes.set(node, loadOf(node) + sizeBytes + FILE_WEIGHT_BYTES);
    return node;
  }
}
