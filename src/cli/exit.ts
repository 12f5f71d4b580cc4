import { CommandError, explained } from '../job/client/explain';
import { ConfigError, messageOf, SetupError } from '../base/errors';
import { printable } from '../base/host/terminal';
import { statusOfSignal } from '../job/launch/signals';

export const EXIT = { ok: 0, failed: 1, usage: 2, nodeLost: 3, federationFailed: 125 } as const;

/** Ends a command without a word, after it has cleaned up. */
export class QuietExit extends Error {
  constructor(readonly status: number) {
    super();
  }
}

export function printError(message: string): void {
  process.stderr.write(`${process.stderr.isTTY ? '\r\x1b[K' : ''}fedfs: ${printable(message)}\n`);
}

export function printWarning(message: string): void {
  printError(`warning: ${message}`);
}

/** Prints why a command ended. @returns its exit status. */
export function reportFailure(error: unknown): number {
  if (error instanceof QuietExit) return error.status;
  const failure = explained('finish', error);
  const isExpected = failure instanceof CommandError || failure instanceof SetupError;
  printError(isExpected ? failure.message : `Something unexpected went wrong (${messageOf(error)}); please report it.`);
  return error instanceof ConfigError ? EXIT.usage : EXIT.failed;
}

/**
 * Catches the signals that ask a process to end. With `once`, a second one ends it on the spot.
 * The reason of `signal` is a `QuietExit` with the status that the signal would have given.
 */
export function catchInterruption(listen: 'on' | 'once'): { signal: AbortSignal; happened: Promise<void> } {
  const controller = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process[listen](name, () => controller.abort(new QuietExit(statusOfSignal(name))));
  }
  const { signal } = controller;
  return { signal, happened: new Promise((resolve) => signal.addEventListener('abort', () => resolve())) };
}
