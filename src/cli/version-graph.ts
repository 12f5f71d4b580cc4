import type { Version } from '../policies/history/reports';

/**
 * A drawing to put before each version, oldest first. A line runs down from a version to those made from it:
 *
 *     o
 *     +-o      made from the first
 *     o |      so is this
 *     o-'      made from both
 */
export function drawVersions(versions: readonly Pick<Version, 'version' | 'parents'>[]): string[] {
  const waiting = new Map<string, number>();
  for (const parent of versions.flatMap(({ parents }) => parents)) waiting.set(parent, (waiting.get(parent) ?? 0) + 1);
  /** In each column, the version whose line runs there. */
  const lanes: (string | undefined)[] = [];
  return versions.map(({ version, parents }) => {
    const above = [...lanes];
    const joined = parents.map((parent) => lanes.indexOf(parent)).filter((lane) => lane >= 0);
    for (const parent of parents) waiting.set(parent, (waiting.get(parent) ?? 0) - 1);
    const ending = joined.filter((lane) => waiting.get(lanes[lane] ?? '') === 0);
    const own = ending.length > 0 ? Math.min(...ending) : [...lanes, undefined].indexOf(undefined);
    for (const lane of ending) lanes[lane] = undefined;
    lanes[own] = waiting.has(version) ? version : undefined;

    const [left, right] = [Math.min(own, ...joined), Math.max(own, ...joined)];
    const cells = lanes.map((_, lane) => {
      const link = lane >= left && lane < right ? '-' : ' ';
      if (lane === own) return `o${link}`;
      if (joined.includes(lane)) return (ending.includes(lane) ? "'" : '+') + link;
      return (above[lane] === undefined ? link : '|') + link;
    });
    return cells.join('').trimEnd();
  });
}
