// A program may end with process.exit or an uncaught error while writes that have resolved are still held back. No event
// loop turns after that, but worker threads run until the "exit" listeners have returned, so one can wait for them there.
import { writeSync } from 'node:fs';
import { CONTROL } from './messages';

/** Runs an operation on a worker thread, and blocks until it is done. @returns whether it succeeded. */
type BlockingCall = (name: string) => boolean;

const calls = new Set<BlockingCall>();

function closeAll(status: number): void {
  // A client's writes may be for a node of this process, so all flush before any stops.
  const latestFirst = [...calls].reverse();
  const areFlushed = latestFirst.map((call) => call(CONTROL.flush));
  for (const call of latestFirst) call(CONTROL.stop);
  if (areFlushed.every(Boolean)) return;
  if (status === 0) process.exitCode = 1;
  try {
    writeSync(2, 'fedfs: A file that was open at exit could not be flushed; close it first to learn why.\n');
  } catch {
    // The exit status says it too.
  }
}

/** @returns a function that undoes this. */
export function closeAtExit(call: BlockingCall): () => void {
  if (calls.size === 0) process.on('exit', closeAll);
  calls.add(call);
  return () => {
    if (calls.delete(call) && calls.size === 0) process.off('exit', closeAll);
  };
}
