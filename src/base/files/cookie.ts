import { hash53 } from '../hash';
import type { Name } from '../path';

/** 0 starts a listing, and 1 and 2 are for `.` and `..`. */
const FIRST_COOKIE = 3;

/** A name's place in every listing. NFS handles hold its top bits, so it must never change. */
export function cookieOf(name: Name): number {
  return Math.max(FIRST_COOKIE, hash53(name));
}
