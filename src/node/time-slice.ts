import { loadAddon } from '../base/host/addon';

/** The least that Linux allows. */
const TIME_SLICE_NS = 100_000;

/**
 * Since Linux 6.12, a thread that wakes with a shorter slice than the running one need not wait until that has used its
 * own. Its share of the core stays the same. Threads that are made later inherit the slice, Node's pool among them, so
 * call this before the start, and only in a process that is FedFS's own.
 */
export function shortenTimeSlice(): void {
  try {
    (loadAddon('sys') as { setTimeSlice(nanoseconds: number): void }).setTimeSlice(TIME_SLICE_NS);
  } catch {
    // Without the addon, requests only wait longer on a busy host.
  }
}
