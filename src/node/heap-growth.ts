import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';

const CHECK_MS = 500;
/** Below this, even four times the heap is little, so V8's own rule stays for the program that uses the library. */
const LARGE_HEAP_BYTES = 64 << 20;
const GROWTH_PERCENT = 100;
const CHOICE_KEY = 'fedfs:heap-growth-is-chosen';

/** Longer than V8 remembers its rate of allocation, by which it decides whether to shrink the young generation. */
const IDLE_MS = 10_000;
const IDLE_UTILIZATION = 0.05;
/** With less than this in the heap and in buffers, a collection has little to give back. */
const SMALL_BYTES = 32 << 20;
/** A heap beyond FedFS's own bound is a program's, and collecting it in one go could pass for a failure. */
const MAX_COLLECTED_BYTES = 512 << 20;

const isChosenByUser =
  getEnvironmentData(CHOICE_KEY) === true ||
  process.execArgv.some((flag) => /^--heap[-_]growing[-_]percent/.test(flag));
let isSeenTo = isChosenByUser;

/** Call before starting a thread that does not get the program's flags. */
export function tellThreadsOfHeapChoice(): void {
  setEnvironmentData(CHOICE_KEY, isChosenByUser);
}

/** Keeps this thread's heap near to what is live. */
export function curbHeapGrowth(): void {
  if (isSeenTo) return;
  isSeenTo = true;
  halveGrowthWhenLarge();
  collectWhenIdle();
}

/**
 * On a machine with much memory, V8 lets a heap grow to four times what is live before it collects. Full caches would
 * then cost four times their limits. Once this thread's heap is large, the factor becomes two, for the whole process.
 */
function halveGrowthWhenLarge(): void {
  const timer = setInterval(() => {
    if (getHeapStatistics().used_heap_size < LARGE_HEAP_BYTES) return;
    clearInterval(timer);
    setFlagsFromString(`--heap-growing-percent=${GROWTH_PERCENT}`);
  }, CHECK_MS).unref();
}

/** V8 collects when it allocates, so a node that has stopped working would keep its garbage, which the job could use. */
function collectWhenIdle(): void {
  let since = performance.eventLoopUtilization();
  let keptBytes = 0;
  setInterval(() => {
    const isIdle = performance.eventLoopUtilization(since).utilization < IDLE_UTILIZATION;
    // Work may have turned what was live into garbage, without adding any.
    if (!isIdle) keptBytes = 0;
    else if (footprintBytes() > keptBytes + SMALL_BYTES && getHeapStatistics().used_heap_size < MAX_COLLECTED_BYTES) {
      collect();
      keptBytes = footprintBytes();
    }
    since = performance.eventLoopUtilization();
  }, IDLE_MS).unref();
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
  // The pages that the first leaves nearly empty are given up by the second.
  collector?.();
  collector?.();
}
