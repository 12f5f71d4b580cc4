import { closeSync, constants, fstatSync, openSync } from 'node:fs';
import { describeError } from '../base/errors';
import type { Field } from './field';
import { readUpTo } from './text-file';

const MIN_SECRET_BYTES = 16;
const MAX_SECRET_BYTES = 64 << 10;

export const SECRET_RECIPE = '"(umask 077; head -c 32 /dev/urandom > FILE)"';

/** Every byte of the file counts, a final newline too. */
export function readSecret(field: Field): Uint8Array {
  const path = field.path();
  const fail = (cause: string, remedy: string) => field.fail(`the secret file ${path} ${cause}`, remedy);
  const remake = `make one with ${SECRET_RECIPE}`;
  let fd;
  try {
    // A FIFO would block the open.
    fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  } catch (error) {
    return fail(`cannot be read: ${describeError(error)}`, `copy the federation's own there, or ${remake}`);
  }
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) fail('is not a regular file', remake);
    if (stats.mode & 0o077) fail('is open to other users', 'make it readable by its owner alone, with "chmod 600"');
    const secret = readUpTo(fd, MAX_SECRET_BYTES);
    if (secret.length < MIN_SECRET_BYTES) fail(`holds fewer than ${MIN_SECRET_BYTES} bytes`, remake);
    if (secret.length > MAX_SECRET_BYTES) fail(`holds more than ${MAX_SECRET_BYTES} bytes`, remake);
    // Copied, since a view would take its whole 64 KiB buffer along to other threads.
    return new Uint8Array(secret);
  } finally {
    closeSync(fd);
  }
}
