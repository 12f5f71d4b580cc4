import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';

const CHECK_MS = 500;
/** Below this, even four times the heap is little, so V8's own rule stays for the program that uses the library. */
const LARGE_HEAP_BYTES = 64 << 20;
const GROWTH_PERCENT = 100;
const CHOICE_KEY = 'fedfs:heap-growth-is-chosen';

const isChosenByUser =
  getEnvironmentData(CHOICE_KEY) === true ||
  process.execArgv.some((flag) => /^--heap[-_]growing[-_]percent/.test(flag));
let isSeenTo = isChosenByUser;

/** Call before starting a thread that does not get the program's flags. */
export function tellThreadsOfHeapChoice(): void {
  setEnvironmentData(CHOICE_KEY, isChosenByUser);
}

/**
 * On a machine with much memory, V8 lets a heap grow to four times what is live before it collects. Full caches would
 * then cost four times their limits. Once this thread's heap is large, the factor becomes two, for the whole process.
 */
export function curbHeapGrowth(): void {
  if (isSeenTo) return;
  isSeenTo = true;
  const timer = setInterval(() => {
    if (getHeapStatistics().used_heap_size < LARGE_HEAP_BYTES) return;
    clearInterval(timer);
    setFlagsFromString(`--heap-growing-percent=${GROWTH_PERCENT}`);
  }, CHECK_MS).unref();
}
