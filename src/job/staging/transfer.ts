import { accessSync, constants, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute } from 'node:path';
import { describeError, ConfigError, FsError } from '../../base/errors';
import { bufferOf } from '../copy/local-paths';

/** One `--stage-in` or `--stage-out`. Plain data. */
export interface Transfer {
  readonly direction: 'in' | 'out';
  /** Absolute. */
  readonly local: string;
  /** In the federation. */
  readonly path: string;
}

const FORMS = { in: 'LOCAL:PATH, such as ./input:/input', out: 'PATH:LOCAL, such as /results:./results' };

/**
 * Reads the value of a flag, in which only LOCAL may hold colons. It looks at LOCAL too, so that a mistake shows before
 * the job has run and not after.
 * @throws ConfigError
 */
export function parseTransfer(direction: Transfer['direction'], text: string): Transfer {
  const colon = direction === 'in' ? text.lastIndexOf(':') : text.indexOf(':');
  if (colon <= 0 || colon === text.length - 1) {
    throw new ConfigError(`--stage-${direction} "${text}" does not name two paths; write ${FORMS[direction]}.`);
  }
  const [first, second] = [text.slice(0, colon), text.slice(colon + 1)];
  const [typed, path] = direction === 'in' ? [first, second] : [second, first];
  const local = absolutePathOf(typed);
  try {
    if (direction === 'in') accessSync(bufferOf(local), constants.R_OK);
    else checkWritable(local);
  } catch (error) {
    const cause = `${typed}: ${describeError(error)}`;
    if (direction === 'in') throw new ConfigError(`Cannot stage in from ${cause}; check the path.`);
    throw new ConfigError(`Cannot stage out to ${cause}; choose a place that can be written.`);
  }
  return { direction, local, path };
}

/** Not normalised: `..` after a link, and a final slash, have a meaning. */
function absolutePathOf(typed: string): string {
  // A shell leaves a `~` after a colon as it is, and a directory of that name invites `rm -r ~`.
  if (/^~(\/|$)/.test(typed)) return homedir() + typed.slice(1);
  if (typed.startsWith('~'))
    throw new ConfigError(`Cannot tell where ${typed} is, since only "~/" expands; write a full path, or ./${typed}.`);
  return isAbsolute(typed) ? typed : `${process.cwd()}/${typed}`;
}

function checkWritable(local: string, mayBeFile = true): void {
  const found = statSync(bufferOf(local), { throwIfNoEntry: false });
  if (!found || (mayBeFile && found.isFile())) checkWritable(dirname(local), false);
  else if (found.isDirectory()) accessSync(bufferOf(local), constants.W_OK | constants.X_OK);
  else throw new FsError('ENOTDIR');
}
