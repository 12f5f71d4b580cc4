// A suite runs in a process and a scratch directory of its own, so that nothing of it outlasts it, however it ends.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { makeScratch, removeScratch } from '../../test/support/cluster.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const SUITE = fileURLToPath(new URL('../programs/suite.mjs', import.meta.url));
const EXIT_LIMIT_MS = 10_000;

/** When the first process of these namespaces ends, the kernel ends the others and their mounts. */
const IN_NAMESPACES = [
  ...['unshare', '--mount', '--pid', '--mount-proc', '--kill-child', 'sh', '-c'],
  // Copies of others' mounts would keep those alive after they are unmounted.
  'umount --all --types fuse.fedfs --lazy --no-canonicalize; exec "$@"',
  'sh',
];

export function hasNamespaces() {
  return spawnSync(IN_NAMESPACES[0], [...IN_NAMESPACES.slice(1), 'true']).status === 0;
}

function killGroup({ pid }) {
  try {
    process.kill(-pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}

function resultOf(child, limitSeconds, interruption) {
  return new Promise((resolve) => {
    const giveUp = (problem) => resolve({ problems: [problem] });
    child.once('message', resolve);
    child.once('exit', (status, signal) => giveUp(`The suite ended with ${status ?? signal}.`));
    if (limitSeconds)
      setTimeout(giveUp, 1000 * limitSeconds, `The suite did not end within ${limitSeconds} s.`).unref();
    interruption.then(() => giveUp('The suite was interrupted.'));
  });
}

/** @returns `{ rows, charts, problems }`, any of which may be missing. */
export async function runIsolated(name, options, limitSeconds, interruption) {
  const scratch = makeScratch();
  const command = [...(hasNamespaces() ? IN_NAMESPACES : []), process.execPath, SUITE, name, JSON.stringify(options)];
  const child = spawn(command[0], command.slice(1), {
    cwd: PROJECT,
    env: { ...process.env, TMPDIR: scratch, PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    detached: true,
  });
  const exited = once(child, 'exit');
  const result = await resultOf(child, limitSeconds, interruption);

  if (child.connected) child.disconnect();
  const timer = setTimeout(killGroup, EXIT_LIMIT_MS, child);
  await exited;
  clearTimeout(timer);
  killGroup(child);
  removeScratch(scratch);
  return result;
}
