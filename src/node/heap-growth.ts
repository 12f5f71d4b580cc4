import type { EventLoopUtilization } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { systemClock } from '../base/clock';
import { loadAddon } from '../base/host/addon';
import { shrinkAll } from '../base/shrinking';

const CHECK_MS = 500;
/** Below this, even four times the heap is little, so V8's own rule stays for the program that uses the library. */
const LARGE_HEAP_BYTES = 64 << 20;
/** By how much a heap may grow beyond what is live, once it has reached each size. Less means more collections. */
const GROWTH_STEPS = [
  { fromBytes: LARGE_HEAP_BYTES, percent: 50 },
  { fromBytes: 192 << 20, percent: 15 },
];
const CHOICE_KEY = 'fedfs:heap-growth-is-chosen';

/** Longer than V8 remembers its rate of allocation, by which it decides whether to shrink the young generation. */
const IDLE_MS = 6000;
/**
 * Work that has just begun hardly shows in the mean of `IDLE_MS`, so this much more must be idle by itself. In less, one
 * round of a home's polling could pass for work.
 */
const STILL_IDLE_MS = 1000;
/** Above the twentieth of its time for which an idle home may poll its store. */
const IDLE_UTILIZATION = 0.1;
/** With less than this in the heap and in buffers, a collection has little to give back. */
const SMALL_BYTES = 16 << 20;
/** Light work, which counts as idle, may add this much before the next collection. */
const SLACK_BYTES = 32 << 20;
/** A heap beyond FedFS's own bound is a program's, and collecting it in one go could pass for a failure. */
const MAX_COLLECTED_BYTES = 512 << 20;

const isChosenByUser =
  getEnvironmentData(CHOICE_KEY) === true ||
  process.execArgv.some((flag) => /^--heap[-_]growing[-_]percent/.test(flag));
let isSeenTo = isChosenByUser;
/** The largest heap that this thread collects when it is idle. */
let collectedUpToBytes = 0;

/** Call before starting a thread that does not get the program's flags. */
export function tellThreadsOfHeapChoice(): void {
  setEnvironmentData(CHOICE_KEY, isChosenByUser);
}

/** Keeps this thread's heap near to what is live. */
export function curbHeapGrowth(): void {
  if (isSeenTo) return;
  isSeenTo = true;
  slowGrowthWhenLarge();
  collectWhenIdle(MAX_COLLECTED_BYTES);
}

/** For a program's thread, whose young generation grows with the calls that it makes. A large heap is its own affair. */
export function collectSmallHeapWhenIdle(): void {
  if (!isChosenByUser) collectWhenIdle(LARGE_HEAP_BYTES);
}

/**
 * On a machine with much memory, V8 lets a heap grow to four times what is live before it collects. Full caches would
 * then cost four times their limits. Once this thread's heap is large, the factor becomes smaller, for the whole process.
 */
function slowGrowthWhenLarge(): void {
  let current: (typeof GROWTH_STEPS)[number] | undefined;
  setInterval(() => {
    const usedBytes = getHeapStatistics().used_heap_size;
    const step = GROWTH_STEPS.findLast(({ fromBytes }) => usedBytes >= fromBytes);
    if (!step || step === current) return;
    current = step;
    setFlagsFromString(`--heap-growing-percent=${step.percent}`);
  }, CHECK_MS).unref();
}

/** V8 collects when it allocates, so a node that has stopped working would keep its garbage, which the job could use. */
function collectWhenIdle(upToBytes: number): void {
  const isWatching = collectedUpToBytes > 0;
  collectedUpToBytes = Math.max(collectedUpToBytes, upToBytes);
  if (isWatching) return;
  let since = performance.eventLoopUtilization();
  let allowedBytes = SMALL_BYTES;
  let hasJustShrunk = false;
  const check = async () => {
    const isIdle = wasIdle(since) && (await staysIdle());
    // Work may have turned what was live into garbage, without adding any.
    if (!isIdle) allowedBytes = SMALL_BYTES;
    const hasGrown = footprintBytes() > allowedBytes;
    const isDue = isIdle && getHeapStatistics().used_heap_size < collectedUpToBytes;
    // Shrinking allocates, so V8 gives up the young generation only at a second collection, after another pause.
    if (isDue && (hasGrown || hasJustShrunk)) {
      hasJustShrunk = !hasJustShrunk;
      if (hasJustShrunk) await shrinkAll(systemClock);
      collect();
      trimMalloc();
      if (hasJustShrunk) compact();
      allowedBytes = footprintBytes() + SLACK_BYTES;
    } else hasJustShrunk = false;
    since = performance.eventLoopUtilization();
    timer.refresh();
  };
  const timer = setTimeout(() => void check(), IDLE_MS).unref();
}

function wasIdle(since: EventLoopUtilization): boolean {
  return performance.eventLoopUtilization(since).utilization < IDLE_UTILIZATION;
}

async function staysIdle(): Promise<boolean> {
  const since = performance.eventLoopUtilization();
  await sleep(STILL_IDLE_MS, undefined, { ref: false });
  return wasIdle(since);
}

function footprintBytes(): number {
  const { total_physical_size: heapBytes, external_memory: bufferBytes } = getHeapStatistics();
  return heapBytes + bufferBytes;
}

let collector: (() => void) | undefined;

function collect(): void {
  if (!collector) {
    // Only contexts that are made under the flag get the function, so the program's own do not.
    const wasExposed = runInNewContext('typeof gc') === 'function';
    setFlagsFromString('--expose-gc');
    collector = runInNewContext('globalThis.gc') as (() => void) | undefined;
    if (!wasExposed) setFlagsFromString('--no-expose-gc');
  }
  // The buffers that the first finds dead are freed by the time of the second.
  collector?.();
  collector?.();
}

/** By its own rule V8 empties only a few of its half-used pages. This takes room for a copy, so free what can be first. */
function compact(): void {
  setFlagsFromString('--compact-on-every-full-gc');
  collector?.();
  setFlagsFromString('--no-compact-on-every-full-gc');
}

function trimMalloc(): void {
  try {
    (loadAddon('sys') as { trimMalloc(): void }).trimMalloc();
  } catch {
    // Without the addon, freed buffers stay with the process for its later use.
  }
}
