import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { isatty } from 'node:tty';
import { describeError, codeOf } from '../../base/errors';
import type { Log } from '../../base/log';
import { fromEscapedText } from '../../base/path';
import { CommandSteps } from './remote/command-steps';
import { isInForeground } from '../../base/host/processes';
import { statusOfSignal } from './signals';
import type { Watchdog } from './watchdog';

const PASSED_ON = ['SIGTERM', 'SIGINT', 'SIGQUIT', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;
const NOT_EXECUTABLE = 126;
const NOT_FOUND = 127;

/** Node passes only UTF-8 to a child, so a shell spells out any other bytes. The dot keeps a final newline. */
function spawnable(words: readonly string[]): readonly string[] {
  if (!words.some((word) => /\p{Cs}/u.test(word))) return words;
  const octal = (byte: string) => `\\0${byte.charCodeAt(0).toString(8).padStart(3, '0')}`;
  const script = 'for word do shift; word=$(printf %b. "$word"); set -- "$@" "${word%.}"; done; exec "$@"';
  const spelled = words.map((word) => fromEscapedText(word).replace(/[\\\x80-\xff]/g, octal));
  return ['/bin/sh', '-c', script, 'fedfs', ...spelled];
}

interface CommandOptions {
  /** Added to this process's. `FEDFS_CONFIG` tells the command's processes from all others. */
  readonly env: NodeJS.ProcessEnv & { readonly FEDFS_CONFIG: string };
  readonly log: Log;
  /** Sends the command SIGTERM. */
  readonly stop: AbortSignal | undefined;
  readonly watchdog: Watchdog | undefined;
}

/**
 * Runs the user's command on this process's streams. From now on this process passes signals on, and outlasts them.
 * @returns its exit status as a shell gives it.
 */
export async function runCommand(
  words: readonly string[],
  { env, log, stop, watchdog }: CommandOptions,
): Promise<number> {
  const [program = '', ...args] = spawnable(words);
  const steps = new CommandSteps(env.FEDFS_CONFIG, log);
  try {
    const child = spawn(program, args, { stdio: 'inherit', env: { ...process.env, ...env } });
    if (child.pid !== undefined) watchdog?.watch(child.pid);
    const pass = (signal: NodeJS.Signals) => {
      const sruns = signal === 'SIGTERM' ? steps.terminate() : [];
      if (!sruns.some(({ pid }) => pid === child.pid)) child.kill(signal);
    };
    for (const signal of PASSED_ON) process.on(signal, () => cameFromTerminal(signal) || pass(signal));
    stop?.addEventListener('abort', () => pass('SIGTERM'));
    const [status, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals | null];
    // The signal that ended a script may not have reached this process yet.
    if (signal === 'SIGTERM' && !steps.wereTerminated) steps.terminate();
    await steps.ended();
    return signal ? statusOfSignal(signal) : (status ?? 0);
  } catch (error) {
    log('error', `Cannot run "${words[0] ?? ''}": ${describeError(error)}; check its name, its mode and PATH.`);
    return codeOf(error) === 'ENOENT' ? NOT_FOUND : NOT_EXECUTABLE;
  } finally {
    watchdog?.dismiss();
  }
}

/** Then the command has had it too, and a second Ctrl-C would cut short what it does about the first. */
function cameFromTerminal(signal: NodeJS.Signals): boolean {
  return (signal === 'SIGINT' || signal === 'SIGQUIT') && [0, 1, 2].some(isatty) && isInForeground();
}
