import { setFlagsFromString } from 'node:v8';
import { loadAddon } from '../base/host/addon';

/** The least that Linux allows. */
const TIME_SLICE_NS = 100_000;
/** Of bytecode, for each function that is optimized. V8's own limit is 920. */
const MAX_INLINED_BYTES = 120;

/** Call before the start, in a process that does nothing but serve. A program that links the library is left as it is. */
export function tuneOwnProcess(): void {
  shortenTimeSlice();
  limitInlining();
}

/**
 * Since Linux 6.12, a thread that wakes with a shorter slice than the running one need not wait until that has used its
 * own. Its share of the core stays the same. Threads that are made later inherit the slice, Node's pool among them.
 */
function shortenTimeSlice(): void {
  try {
    (loadAddon('sys') as { setTimeSlice(nanoseconds: number): void }).setTimeSlice(TIME_SLICE_NS);
  } catch {
    // Without the addon, requests only wait longer on a busy host.
  }
}

/**
 * Without Maglev, V8's cheaper compiler, optimizing takes nearly as much processor time as a fresh node's work does. Much
 * of that goes to compiling the same functions again inside each of their callers.
 */
function limitInlining(): void {
  const hasMaglev = Boolean((process.config.variables as { v8_enable_maglev?: number }).v8_enable_maglev);
  const isChosenByUser = process.execArgv.some((flag) => /^--max[-_]inlined/.test(flag));
  if (!hasMaglev && !isChosenByUser) setFlagsFromString(`--max-inlined-bytecode-size-cumulative=${MAX_INLINED_BYTES}`);
}
