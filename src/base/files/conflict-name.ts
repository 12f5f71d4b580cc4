import { hash32 } from '../hash';
import { join, MAX_NAME_BYTES, type Name, nameOf, parentOf, type Path, toBytes } from '../path';

const MARK = '.fedfs-conflict-';
const MAX_CHARACTER_BYTES = 4;

export function looksLikeConflictName(name: Name): boolean {
  return name.includes(MARK);
}

/** The `NODE` of `NAME.fedfs-conflict-NODE`, with its number if it has one. */
export function nodeInConflictName(name: Name): string | undefined {
  return looksLikeConflictName(name) ? name.slice(name.lastIndexOf(MARK) + MARK.length) : undefined;
}

/** Those of `names` for which `alias` may stand. Only one that may have been shortened takes a search. */
export function realNamesFor(alias: Name, names: Iterable<Name> & { has(name: Name): boolean }): Name[] {
  if (!looksLikeConflictName(alias)) return [];
  const stem = alias.slice(0, alias.lastIndexOf(MARK)) as Name;
  const tilde = stem.lastIndexOf('~');
  if (tilde < 0 || alias.length <= MAX_NAME_BYTES - MAX_CHARACTER_BYTES) return names.has(stem) ? [stem] : [];
  const kept = stem.slice(0, tilde);
  return [...names].filter((name) => name.startsWith(kept));
}

/** The name under which `node`'s differing file is listed. `attempt` counts up from 1 while that name is taken. */
export function conflictName(name: Name, node: string, attempt: number): Name {
  const suffix = `${MARK}${toBytes(node)}${attempt > 1 ? `-${attempt}` : ''}`;
  if (name.length + suffix.length <= MAX_NAME_BYTES) return (name + suffix) as Name;
  const tail = `~${hash32(name).toString(16)}${suffix}`;
  const room = MAX_NAME_BYTES - tail.length;
  let kept = room;
  // Do not cut a UTF-8 character in two.
  while (room - kept < MAX_CHARACTER_BYTES - 1 && (name.charCodeAt(kept) & 0xc0) === 0x80) kept--;
  return (name.slice(0, kept) + tail) as Name;
}

export function conflictPath(path: Path, node: string, attempt: number): Path {
  return join(parentOf(path), conflictName(nameOf(path), node, attempt));
}
