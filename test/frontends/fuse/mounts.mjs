import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { Program, startCluster } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';

export const NOBODY = 65534;

export function needMounts(context, ...programs) {
  need(context, isRoot && fs.existsSync('/dev/fuse'), 'root and /dev/fuse');
  for (const program of programs) need(context, hasProgram(program), program);
}

export const ALL_MOUNTED = { a: { mount: true }, b: { mount: true }, c: { mount: true } };

/**
 * Runs nodes a, b and c, each with a mount, for the suite that calls it. Before each test, `a`, `b` and `c` of the result
 * become one new directory as seen through each mount, and `path` its path in the federation.
 */
export function useMounts({ programs = [], ...options } = {}) {
  const mounts = {};
  let count = 0;
  before(async function () {
    needMounts(this, 'python3', ...programs);
    mounts.cluster = await startCluster(3, { ...options, nodes: ALL_MOUNTED });
  });
  beforeEach(() => {
    mounts.path = `/test-${++count}`;
    for (const { name, mount } of mounts.cluster.nodes) mounts[name] = path.join(mount, mounts.path);
    fs.mkdirSync(mounts.a);
    fs.chmodSync(mounts.a, 0o777);
  });
  after(async () => {
    const complaints = mounts.cluster?.nodes.map((node) => node.program.stderr).join('');
    await mounts.cluster?.close();
    assert.doesNotMatch(complaints ?? '', /on the mount failed/);
  });
  return mounts;
}

/** The output of a program that must succeed. */
export async function outputOf(program) {
  const { status, signal, stdout, stderr } = await program.ended;
  assert.equal(status ?? signal, 0, `${stderr}${stdout.slice(-2000)}`);
  return stdout;
}

/** Runs a script that stops at its first failure, with `$A`, `$B` and `$C` as the directories of `useMounts`. */
export function shell({ a, b, c }, script, { env, ...options } = {}) {
  const variables = { A: a, B: b, C: c, LC_ALL: 'C', ...env };
  return outputOf(new Program('bash', ['-euo', 'pipefail', '-c', script], { cwd: '/', env: variables, ...options }));
}

const PYTHON_PRELUDE = `
import ctypes, errno, fcntl, mmap, os, signal, socket, sqlite3, stat, struct, sys, time
args = sys.argv[1:]
def say(*words): print(*words, flush=True)
def error_of(call, *arguments):
    try: call(*arguments)
    except OSError as error: return errno.errorcode[error.errno]
`;

/** For the system calls that Node lacks. The script may be indented as a whole. */
export function startPython(script, args = [], options = {}) {
  const source = `${PYTHON_PRELUDE}if True:\n${script}`;
  return new Program('/usr/bin/python3', ['-c', source, ...args.map(String)], { cwd: '/', ...options });
}

export function python(script, args, options) {
  return outputOf(startPython(script, args, options));
}
