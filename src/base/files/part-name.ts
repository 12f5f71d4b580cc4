// The name under which `put`, `get` and staging write a file until it is whole. It ends in a checksum of itself, so that
// no name that a user or another program chose is taken for one.
import { createHash } from 'node:crypto';
import type { Name } from '../path';

const PART_NAME = /^(\.fedfs-part-([0-9a-f]{8})[0-9a-f]{10})([0-9a-f]{8})$/;

/** Eight hexadecimal digits that stand for `name`. */
export function tagOf(name: string): string {
  return createHash('sha256').update(name, 'latin1').digest('hex').slice(0, 8);
}

/** @param unique Below 2^40. */
export function partName(tag: string, unique: number): Name {
  const stem = `.fedfs-part-${tag}${unique.toString(16).padStart(10, '0')}`;
  return `${stem}${tagOf(stem)}` as Name;
}

/** `undefined` unless `name` is that of a part. */
export function tagInPart(name: Name): string | undefined {
  const [, stem, tag, checksum] = PART_NAME.exec(name) ?? [];
  return stem !== undefined && checksum === tagOf(stem) ? tag : undefined;
}
