import { LRUCache } from 'lru-cache';
import { type Clock, nsOf } from '../../base/clock';
import { type Attributes, TIME_STEP_NS } from '../../base/files/attributes';
import type { Path } from '../../base/path';

const MAX_DIRECTORIES = 4096;

/**
 * The times of the directories that several nodes are changing. Programs take a directory's time as a sign of change, so
 * too new is harmless and too old is wrong: each `stat` gets the present time, and a later one than the last.
 */
export class PresentTimes {
  private readonly shown = new LRUCache<Path, bigint>({ max: MAX_DIRECTORIES });

  constructor(private readonly clock: Clock) {}

  /** The manager keeps the directory's times beyond it. It outlasts the token, for the sake of the next manager. */
  latestShown(directory: Path): bigint | undefined {
    return this.shown.peek(directory);
  }

  /** How far this process's clock is behind the one that has just said `timeNs`. */
  lagBehind(timeNs: bigint): bigint {
    return latest(0n, timeNs - nsOf(this.clock.wallMs()));
  }

  show(directory: Path, known: Attributes, lagNs: bigint): Attributes {
    const passedNs = latest(this.shown.get(directory) ?? 0n, known.ctimeNs);
    const timeNs = latest(nsOf(this.clock.wallMs()) + lagNs, passedNs + TIME_STEP_NS);
    this.shown.set(directory, timeNs);
    const version = Number((timeNs / TIME_STEP_NS) % 2n ** 52n);
    // 1 is how file systems say that they do not count subdirectories.
    return { ...known, nlink: 1, version, mtimeNs: timeNs, ctimeNs: timeNs };
  }

  /** Call with the attributes of a directory on several homes, whose times may be later than any of theirs. */
  noteExact(directory: Path, { mtimeNs, ctimeNs }: Attributes): void {
    if (mtimeNs === ctimeNs)
      this.shown.set(directory, latest(this.shown.peek(directory) ?? 0n, ctimeNs - TIME_STEP_NS));
  }
}

function latest(one: bigint, other: bigint): bigint {
  return one > other ? one : other;
}
