import { spawn } from 'node:child_process';
import { mkdtemp, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { messageOf } from '../../../base/errors';
import { nameOf, type Path, toText } from '../../../base/path';

/** For each of the three files, and for the result. */
export const MAX_MERGED_BYTES = 64 << 20;
const TIME_LIMIT_MS = 30_000;
const MAX_COMPLAINT_LENGTH = 200;

/** In the order that `git merge-file` takes them. */
const ROLES = ['ours', 'base', 'theirs'] as const;
const PLACEHOLDER = /\{(ours|base|theirs)\}/g;

/** `ours` has the name in the federation, and `theirs` is the branch that comes to it. */
type Texts = Readonly<Record<(typeof ROLES)[number], Uint8Array>>;

/** @throws an error that says why the two could not be joined. */
export type Merge = (command: readonly string[], path: Path, texts: Texts, signal: AbortSignal) => Promise<Uint8Array>;

/** Runs a policy's merge command, without a shell, on copies in a private folder. It leaves its result in `ours`. */
export async function runMergeCommand(
  command: readonly string[],
  path: Path,
  texts: Texts,
  signal: AbortSignal,
  limitMs = TIME_LIMIT_MS,
): Promise<Uint8Array> {
  const folder = await mkdtemp(join(tmpdir(), 'fedfs-merge-'));
  try {
    // Some tools go by the extension. No other part of a user's name reaches the command.
    const extension = /^\.\w{1,16}$/.exec(extname(toText(nameOf(path))))?.[0] ?? '';
    const fileOf = (role: string) => join(folder, role + extension);
    for (const role of ROLES) await writeFile(fileOf(role), texts[role]);
    const words = command.map((word) => word.replace(PLACEHOLDER, (_match, role: string) => fileOf(role)));
    const hasPlaceholders = words.some((word, index) => word !== command[index]);
    await run(hasPlaceholders ? words : [...words, ...ROLES.map(fileOf)], folder, signal, limitMs);
    const result = await stat(fileOf('ours')).catch(() => undefined);
    if (!result?.isFile()) throw new Error('it left no file as its result');
    if (result.size > MAX_MERGED_BYTES) throw new Error('its result is too large');
    return await readFile(fileOf('ours'));
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

function run([program = '', ...args]: readonly string[], cwd: string, signal: AbortSignal, limitMs: number) {
  return new Promise<void>((resolve, reject) => {
    signal.throwIfAborted();
    // In a group of its own, so that what it has started ends with it.
    const child = spawn(program, args, { cwd, stdio: ['ignore', 'ignore', 'pipe'], detached: true });
    let complaint = '';
    child.stderr.on('data', (data: Buffer) => (complaint = (complaint + String(data)).slice(0, MAX_COMPLAINT_LENGTH)));
    const finish = (failure?: string) => {
      clearTimeout(timer);
      signal.removeEventListener('abort', cancel);
      child.stderr.destroy();
      if (failure === undefined) resolve();
      else reject(new Error(failure));
    };
    const stop = (why: string) => {
      try {
        if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
      } catch {
        // It has just ended.
      }
      finish(why);
    };
    const cancel = () => stop('this node stops');
    const timer = setTimeout(() => stop(`${program} took over ${limitMs / 1000} s`), limitMs);
    signal.addEventListener('abort', cancel);
    child.on('error', (error) => finish(`${program} cannot be run (${messageOf(error)})`));
    child.on('close', (status, killer) => {
      const said = complaint.trim() === '' ? '' : ` and said ${JSON.stringify(complaint.trim())}`;
      finish(status === 0 ? undefined : `${program} ended with ${killer ?? `status ${status}`}${said}`);
    });
  });
}
