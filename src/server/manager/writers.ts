// What a reader of a directory may do to the nodes that hold ranges of it. To end their ranges gives it exact times and a
// listing that it can cache, and costs each of them several messages. So that is done freely only a few times; after that,
// and to many writers, only once they have paused.
import { WRITERS_PAUSE_MS } from '../../cluster/timing';
import type { NodeId } from '../../net/rpc/rpc';
import { dirmerge, endRanges } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';

const MAX_INTERRUPTIONS = 4;
/** Interruptions count until readers have not met a busy writer for this long. */
const INTERRUPTION_MEMORY_MS = 10 * WRITERS_PAUSE_MS;
/** So many names, taken one by one out of a writer's ranges, cost about as much as to end those and grant them again. */
const TAKEN_NAMES_PER_WRITER = 32;

/** Ends the ranges of `homes`, if few have been ended lately. Call with the directory's lock held for writing. */
export async function interruptIfFew(directory: VirtualDirectory, homes: readonly NodeId[], progress: () => void) {
  const { interruptions, scope } = directory;
  if (homes.length === 0) return;
  if (scope.nowMs() >= interruptions.lastMs + INTERRUPTION_MEMORY_MS) interruptions.count = 0;
  interruptions.lastMs = scope.nowMs();
  if (interruptions.count + homes.length > MAX_INTERRUPTIONS) return;
  interruptions.count += homes.length;
  await endRanges(directory, homes, progress);
}

/**
 * Call for each lookup that takes a name out of a range. Programs read each other's files straight after writing them,
 * long before that counts as a pause. Where the writers go on all the same, it takes twice as many names each time.
 */
export function isTimeToInterrupt({ takenNames, tokens, scope }: VirtualDirectory): boolean {
  const nowMs = scope.nowMs();
  if (nowMs >= takenNames.lastMs + INTERRUPTION_MEMORY_MS) [takenNames.count, takenNames.factor] = [0, 1];
  takenNames.lastMs = nowMs;
  if (++takenNames.count < TAKEN_NAMES_PER_WRITER * takenNames.factor * tokens.ranges.writerCount) return false;
  takenNames.count = 0;
  takenNames.factor *= 2;
  return true;
}

/**
 * Ends the ranges of `homes`, if they have paused. One that is at work is enough to leave the rest alone, so the likeliest
 * is asked first. Call with the directory's lock held for writing.
 * @returns 0, or else how long at least it will be until they have paused.
 */
export async function endIfPaused(directory: VirtualDirectory, homes: readonly NodeId[], progress: () => void) {
  const { ranges } = directory.tokens;
  const left = homes.filter((home) => ranges.isWriter(home));
  left.sort((one, other) => ranges.activeUntilMs(other) - ranges.activeUntilMs(one));
  for (let count = 1; left.length > 0 && busyMsOf(directory, homes) === 0; count *= 4)
    await endRanges(directory, left.splice(0, count), progress, { onlyIfIdle: true });
  return homes.some((home) => ranges.isWriter(home)) ? Math.max(1, busyMsOf(directory, homes)) : 0;
}

/** For how long some of `homes` are known to be at work. */
export function busyMsOf({ tokens, scope }: VirtualDirectory, homes: readonly NodeId[]): number {
  const nowMs = scope.nowMs();
  return homes.reduce((most, home) => Math.max(most, tokens.ranges.activeUntilMs(home) - nowMs), 0);
}

/** Learns what the writers have changed so far, and leaves them their ranges. Call with the lock held for writing. */
export function haveWritersReport(directory: VirtualDirectory, progress: () => void): Promise<void> {
  return dirmerge(directory, directory.tokens.ranges.writers(), directory.wantsNames, progress);
}
