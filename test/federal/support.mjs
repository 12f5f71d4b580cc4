/** How much each of a process's counters, and each of the whole federation's, grows during `work`. */
export async function countersDuring(service, work) {
  const before = await service.stats();
  await work();
  const after = await service.stats();
  const flat = ({ lookups, ...counters }) => ({ ...counters, ...lookups });
  const growth = (old, now) =>
    Object.fromEntries(Object.entries(flat(now)).map(([key, value]) => [key, value - flat(old)[key]]));
  const nodes = Object.fromEntries(
    Object.keys(after.nodes).map((name) => [name, growth(before.nodes[name], after.nodes[name])]),
  );
  const total = {};
  for (const node of Object.values(nodes)) for (const key in node) total[key] = (total[key] ?? 0) + node[key];
  return { ...nodes, total };
}

export function numbered(count, nameOf) {
  return Array.from({ length: count }, (_, index) => nameOf(index));
}

/** A literal tree of empty files. */
export function emptyFiles(count, pathOf) {
  return Object.fromEntries(numbered(count, (index) => [pathOf(index), '']));
}

export async function sortedNames(fs, path) {
  return (await fs.readdir(path)).sort();
}

/** The same order every time. */
export function shuffled(items) {
  const keyOf = (index) => Math.imul(index + 1, 0x9e3779b1) >>> 0;
  return [...items.keys()].sort((a, b) => keyOf(a) - keyOf(b)).map((index) => items[index]);
}
