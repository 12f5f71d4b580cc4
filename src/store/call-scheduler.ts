import type { Clock } from '../base/clock';
import { GroupCommit } from './group-commit';
import type { LocalStat } from './store';
import type { BackEnd, CallMode, System } from './system';

/** A copy of this much takes about 100 µs. Beyond it, the trip through the thread pool adds little to the call. */
export const MAX_INLINE_IO_BYTES = 256 << 10;
/** Freeing a file's blocks and cached pages takes time in proportion to them. */
const MAX_INLINE_FREED_BYTES = 4 << 20;

/** A store is slow once its inline calls have overrun this allowance by `MAX_OVERRUN_MS` in all. */
const ALLOWANCE_MS = 0.25;
const MAX_OVERRUN_MS = 50;
/** How long it then stays off the loop: twice as long each time that it proves slow again at once. */
const MIN_HOLD_MS = 100;
const MAX_HOLD_MS = 3200;
/**
 * A call that takes this long even off the loop would stall the process for as long inline, so it puts off the next
 * trial.
 */
const STALL_MS = 100;

/**
 * Chooses where each system call runs: inline, which is several times faster, or on the thread pool.
 *
 * A busy CPU delays a few calls and a slow disk most of them, so the mean tells them apart. Off the loop that
 * difference drowns in the wait for the loop itself, so a slow store gets a new trial inline from time to time.
 */
export class CallScheduler {
  /** For calls that are slow on any store, such as large reads. */
  readonly offLoop: System;
  /** Directly only for calls between which nothing else may run. */
  readonly inline: System;
  readonly commits: GroupCommit;
  /** Off the loop, for the small calls of a slow store. */
  private readonly deferred: System;
  /** Oldest first. */
  private readonly deferredCalls = new Set<{ startMs: number }>();
  private isSlow = false;
  private overrunMs = 0;
  private holdMs = MIN_HOLD_MS;
  private trialMs = -Infinity;

  constructor(
    backEnd: BackEnd,
    readonly clock: Clock,
  ) {
    this.offLoop = backEnd({ isOffLoop: true, timed: (call) => call });
    this.inline = backEnd({ isOffLoop: false, timed: this.timedInline });
    this.deferred = backEnd({ isOffLoop: true, timed: this.timedDeferred });
    const blocking = backEnd({ isOffLoop: true, isBlocking: true, timed: (call) => call });
    this.commits = new GroupCommit(this.inline, blocking, clock);
  }

  /** For a call that a healthy disk answers in microseconds. */
  get small(): System {
    return this.isSlow ? this.deferred : this.commits.small;
  }

  forIo(bytes: number): System {
    return bytes > MAX_INLINE_IO_BYTES ? this.offLoop : this.small;
  }

  /** For a call that may free the blocks of `file`. */
  forFreeing(file: LocalStat | number): System {
    return typeof file !== 'number' && file.blocks * 512 > MAX_INLINE_FREED_BYTES ? this.offLoop : this.small;
  }

  private readonly timedInline: CallMode['timed'] =
    (call) =>
    (...args) => {
      const startMs = this.clock.nowMs();
      try {
        return call(...args);
      } finally {
        this.overrunMs = Math.max(0, this.overrunMs + this.clock.nowMs() - startMs - ALLOWANCE_MS);
        if (this.overrunMs > MAX_OVERRUN_MS && !this.isSlow) this.leaveLoop();
      }
    };

  private readonly timedDeferred: CallMode['timed'] =
    (call) =>
    (...args) => {
      const entry = { startMs: this.clock.nowMs() };
      const outcome = call(...args);
      const finish = () => this.finishDeferred(entry);
      this.deferredCalls.add(entry);
      Promise.resolve(outcome).then(finish, finish);
      return outcome;
    };

  private leaveLoop(): void {
    const nowMs = this.clock.nowMs();
    const failedTrial = nowMs - this.trialMs < MAX_HOLD_MS / 4;
    this.holdMs = failedTrial ? Math.min(2 * this.holdMs, MAX_HOLD_MS) : MIN_HOLD_MS;
    this.trialMs = nowMs + this.holdMs;
    this.isSlow = true;
  }

  private finishDeferred(entry: { startMs: number }): void {
    const [oldest = entry] = this.deferredCalls;
    this.deferredCalls.delete(entry);
    if (!this.isSlow) return;
    const nowMs = this.clock.nowMs();
    if (nowMs - oldest.startMs >= STALL_MS) {
      this.trialMs = nowMs + this.holdMs;
    } else if (nowMs >= this.trialMs) {
      this.trialMs = nowMs;
      this.overrunMs = 0;
      this.isSlow = false;
    }
  }
}
