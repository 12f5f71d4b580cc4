import { createHash } from 'node:crypto';
import { type Attributes, type FileType, typeOf } from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { SAMPLED_BYTES, toHomeNames, WRITTEN_SINCE_UNIQUE } from '../../../net/rpc/messages/home-names';
import type { NodeId } from '../../../net/rpc/rpc';
import { isSameTime } from '../../replica/records';
import type { EpochScope } from '../epoch-scope';

/** Samples serve a lookup, and a listing needs every byte (`full`). A `proof` is `full`, made anew for a change. */
const DEPTHS = ['sample', 'full', 'proof'] as const;
export type ComparisonDepth = (typeof DEPTHS)[number];

/** Homes whose files of one name are equal, or all the homes that have a directory of it. */
export interface EqualFiles {
  readonly type: FileType;
  /** The first is the one that is read and written. */
  readonly homes: readonly NodeId[];
}

export interface Comparison {
  /** The first group keeps the name. */
  readonly groups: readonly EqualFiles[];
  /** It is `sample` only if reading the rest could split a group. */
  readonly depth: ComparisonDepth;
  /** A hash of the files' identities and versions: while it stays the same, so does the outcome. */
  readonly fingerprint: string;
  /** Two of the files have one birth time, as they would if two nodes had the same directory. */
  readonly hasEqualBirthTimes: boolean;
  /** In a proof, each file's change time when it was read. */
  readonly ctimesNs?: ReadonlyMap<NodeId, bigint> | undefined;
}

interface CollidingName {
  readonly name: Name;
  readonly homes: readonly NodeId[];
  readonly earlier: Comparison | undefined;
}

interface ExaminedFile {
  readonly home: NodeId;
  readonly attributes: Attributes;
  readonly precedence: number;
  readonly digest?: string | undefined;
}

/**
 * Groups the files of each name into equal ones, and ranks the groups. Each file is read on its own home: samples of it
 * if another has its size, and all of it if another has its samples too.
 */
export async function compare(
  scope: EpochScope,
  directory: Path,
  collisions: readonly CollidingName[],
  depth: ComparisonDepth,
  progress: () => void,
): Promise<Comparison[]> {
  const examine = async (homesByName: readonly (readonly NodeId[])[], wanted: 'attributes' | 'sample' | 'full') => {
    const copies = collisions.map((): ExaminedFile[] => []);
    const isForChange = depth === 'proof' && wanted !== 'attributes';
    const ask = async (home: NodeId) => {
      const asked = collisions.flatMap(({ name }, at) => (homesByName[at]?.includes(home) ? [{ name, at }] : []));
      const request = { directory, names: asked.map(({ name }) => name), depth: wanted, isForChange };
      const { files } = await scope.ask(home, toHomeNames.examine, request, progress);
      asked.forEach(({ at }, index) => files[index] && copies[at]?.push({ home, ...files[index] }));
    };
    await allFinished([...new Set(homesByName.flat())].map(ask));
    return copies.map((found) => found.sort((a, b) => a.home - b.home));
  };

  const allHomes = collisions.map((contest) => contest.homes);
  let known = await examine(allHomes, 'attributes');
  const standing = collisions.map(({ earlier }, at) => {
    const isDeepEnough = earlier && DEPTHS.indexOf(earlier.depth) >= DEPTHS.indexOf(depth);
    return isDeepEnough && earlier.fingerprint === fingerprintOf(known[at] ?? []) ? earlier : undefined;
  });
  const read = async (wanted: 'sample' | 'full', choose: (copies: readonly ExaminedFile[]) => NodeId[]) => {
    const chosen = known.map((copies, at) => (standing[at] ? [] : choose(copies)));
    const found = await examine(chosen, wanted);
    // One that has gone meanwhile is left without a digest, and so equals no other.
    const updated = (copy: ExaminedFile, at: number) =>
      found[at]?.find(({ home }) => home === copy.home) ?? { ...copy, digest: undefined };
    known = known.map((copies, at) =>
      copies.map((copy) => (chosen[at]?.includes(copy.home) ? updated(copy, at) : copy)),
    );
  };
  await read('sample', (copies) => homesAlike(copies, shapeOf));
  const isToReadOn = (copies: readonly ExaminedFile[]) => depth !== 'sample' || hasOlderInUse(copies);
  await read('full', (copies) => (isToReadOn(copies) ? equalBySamples(copies) : []));
  return known.map((copies, at) => standing[at] ?? comparisonOf(copies, depth));
}

function comparisonOf(copies: readonly ExaminedFile[], depth: ComparisonDepth): Comparison {
  return {
    groups: groupsOf(copies),
    depth: depth === 'sample' && (equalBySamples(copies).length === 0 || hasOlderInUse(copies)) ? 'full' : depth,
    fingerprint: fingerprintOf(copies),
    hasEqualBirthTimes: homesAlike(copies, ({ attributes }) => `${attributes.birthtimeNs}`).length > 0,
    ctimesNs: depth === 'proof' ? new Map(copies.map(({ home, attributes }) => [home, attributes.ctimeNs])) : undefined,
  };
}

function isDirectory(copy: ExaminedFile): boolean {
  return typeOf(copy.attributes.mode) === 'directory';
}

function shapeOf({ attributes }: ExaminedFile): string {
  return `${typeOf(attributes.mode)} ${attributes.size}`;
}

function contentsOf(copy: ExaminedFile): string {
  return `${shapeOf(copy)} ${copy.digest ?? copy.home}`;
}

/** A digest, since a manager keeps one for each of millions of names. */
function fingerprintOf(copies: readonly ExaminedFile[]): string {
  const describe = ({ attributes: { ino, generation, version }, precedence }: ExaminedFile) =>
    `${ino}:${generation}:${version}:${precedence}`;
  const text = copies.map((copy) => (isDirectory(copy) ? copy.home : describe(copy))).join();
  return createHash('sha256').update(text).digest('binary');
}

/** The homes of the files that share their key with another. */
function homesAlike(copies: readonly ExaminedFile[], keyOf: (copy: ExaminedFile) => string): NodeId[] {
  const counts = new Map<string, number>();
  for (const copy of copies) counts.set(keyOf(copy), (counts.get(keyOf(copy)) ?? 0) + 1);
  return copies.filter((copy) => !isDirectory(copy) && counts.get(keyOf(copy)) !== 1).map((copy) => copy.home);
}

function equalBySamples(copies: readonly ExaminedFile[]): NodeId[] {
  const large = copies.filter(({ attributes }) => attributes.size > SAMPLED_BYTES);
  return homesAlike(large, contentsOf);
}

/** A file that is open or replicated is read in place of the newest, but only if the two are equal in full. */
function hasOlderInUse(copies: readonly ExaminedFile[]): boolean {
  const newest = copies.toSorted((a, b) => Number(b.attributes.mtimeNs - a.attributes.mtimeNs))[0];
  return copies.some(({ precedence }) => precedence > (newest?.precedence ?? 0));
}

/**
 * A file that is being written is compared with no other. A copy of it that turns up, as when a node comes back, must
 * not take the name, or later writes would pass by those who have the file open.
 */
function rankingTimeOf(copy: ExaminedFile, copies: readonly ExaminedFile[]): bigint {
  const { mtimeNs } = copy.attributes;
  if (copy.precedence !== WRITTEN_SINCE_UNIQUE) return mtimeNs;
  const alike = copies.filter((it) => shapeOf(it) === shapeOf(copy) && isSameTime(it.attributes.mtimeNs, mtimeNs));
  return (
    alike.reduce((latest, { attributes }) => (attributes.mtimeNs > latest ? attributes.mtimeNs : latest), mtimeNs) + 1n
  );
}

/** A directory first, then the newest. `copies` is in the order of node names, which breaks ties. */
function groupsOf(copies: readonly ExaminedFile[]): EqualFiles[] {
  const groups = new Map<string, { type: FileType; members: ExaminedFile[]; mtimeNs: bigint }>();
  for (const copy of copies) {
    const { mode, size } = copy.attributes;
    const mtimeNs = rankingTimeOf(copy, copies);
    const key = isDirectory(copy) ? '' : contentsOf(copy);
    const group = groups.get(key) ?? { type: typeOf(mode), members: [], mtimeNs };
    const isNewest = mtimeNs > group.mtimeNs;
    if (isNewest) group.mtimeNs = mtimeNs;
    // Where samples can miss a difference, the file to read is the one that would then keep the name.
    if (isNewest && size > SAMPLED_BYTES && !isDirectory(copy)) group.members.unshift(copy);
    else group.members.push(copy);
    groups.set(key, group);
  }
  const rank = ({ type }: { type: FileType }) => (type === 'directory' ? 0 : 1);
  return [...groups.values()]
    .sort((a, b) => rank(a) - rank(b) || Number(b.mtimeNs - a.mtimeNs))
    .map(({ type, members }) => ({
      type,
      homes: members.sort((a, b) => b.precedence - a.precedence).map(({ home }) => home),
    }));
}
