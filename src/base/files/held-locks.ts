export interface ByteLock {
  readonly type: 'shared' | 'exclusive' | 'none';
  readonly start: number;
  readonly end: number;
}

/** `range` is fcntl(2) and `whole` is flock(2). */
export type LockFamily = 'range' | 'whole';

/** Whether the two could not be held by different owners. */
export function excludes(a: ByteLock, b: ByteLock): boolean {
  const isExclusive = a.type === 'exclusive' || b.type === 'exclusive';
  return isExclusive && a.type !== 'none' && b.type !== 'none' && a.start < b.end && b.start < a.end;
}

/** Whether the store's file must be open for writing to hold this lock. */
export function needsWriting(lock: {
  family: LockFamily;
  type: ByteLock['type'];
  excludesStore?: boolean | undefined;
}): boolean {
  return lock.family === 'range' && lock.type !== 'none' && (lock.type === 'exclusive' || lock.excludesStore === true);
}

/** `held` once `lock` is set. It replaces what its owner had on those bytes, and joins its owner's like neighbours. */
export function withLock<T extends ByteLock>(held: readonly T[], lock: T, isSameOwner: (other: T) => boolean): T[] {
  const result: T[] = [];
  let { start, end } = lock;
  for (const other of held) {
    const touches = isSameOwner(other) && other.start <= lock.end && lock.start <= other.end;
    if (!touches) result.push(other);
    else if (other.type === lock.type) [start, end] = [Math.min(start, other.start), Math.max(end, other.end)];
    else {
      if (other.start < lock.start) result.push({ ...other, end: lock.start });
      if (other.end > lock.end) result.push({ ...other, start: lock.end });
    }
  }
  return lock.type === 'none' ? result : [...result, { ...lock, start, end }];
}

/** The parts of `range` that none of `held` covers, each as an unlock. */
export function gapsBetween(held: readonly ByteLock[], range: ByteLock): ByteLock[] {
  const gaps: ByteLock[] = [];
  let { start } = range;
  const within = held.filter((lock) => lock.start < range.end && range.start < lock.end);
  for (const lock of within.sort((a, b) => a.start - b.start)) {
    if (lock.start > start) gaps.push({ type: 'none', start, end: lock.start });
    start = Math.max(start, lock.end);
  }
  return start < range.end ? [...gaps, { type: 'none', start, end: range.end }] : gaps;
}
