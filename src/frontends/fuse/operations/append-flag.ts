import { closeSync, openSync, readSync } from 'node:fs';
import { sleep, systemClock } from '../../../base/clock';

/** The number of pwritev2(2). */
const PWRITEV2: Partial<Record<NodeJS.Architecture, number>> = {
  x64: 328,
  arm64: 286,
  riscv64: 286,
  loong64: 286,
  ppc64: 381,
};
const FLAGS_ARGUMENT = 6;
const RWF_APPEND = 0x10n;
/** How often to look again, a millisecond apart, at a caller that has sent its request but is not yet asleep. */
const MAX_RETRIES = 1000;
const line = Buffer.alloc(256);

/**
 * Whether `threadId` is waiting in a write with RWF_APPEND. The kernel turns such a write into one at the size that it last
 * saw, and leaves the flag out of the request, so only the caller's system call can tell.
 *
 * @param isWaiting False if the caller may have gone on to other work, as after io_submit(2).
 * @returns false also where this process may not look.
 */
export async function isAppending(threadId: number, isWaiting: boolean): Promise<boolean> {
  let call = systemCallOf(threadId);
  for (let retries = 0; call[0] === 'running' && retries < (isWaiting ? MAX_RETRIES : 0); retries++) {
    await (retries === 0 ? systemClock.yield() : sleep(systemClock, 1));
    call = systemCallOf(threadId);
  }
  return Number(call[0]) === PWRITEV2[process.arch] && (BigInt(call[FLAGS_ARGUMENT] ?? 0) & RWF_APPEND) !== 0n;
}

/** Its number and then its arguments; or `running`; or nothing. One read, since this comes with each write. */
function systemCallOf(threadId: number): string[] {
  let fd;
  try {
    fd = openSync(`/proc/${threadId}/syscall`, 'r');
    return line.toString('latin1', 0, readSync(fd, line)).trim().split(' ');
  } catch {
    return [];
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
