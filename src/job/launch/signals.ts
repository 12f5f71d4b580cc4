import { constants } from 'node:os';

/** The exit status by which a shell reports a death by `signal`. */
export function statusOfSignal(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

/** How a process ended, as the middle of a sentence. */
export function describeExit(status: number | null, signal: NodeJS.Signals | null): string {
  return signal ? `was killed by ${signal}` : `exited with status ${status ?? 0}`;
}
