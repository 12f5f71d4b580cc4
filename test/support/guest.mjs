import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { makeScratch, removeScratch } from './cluster.mjs';
import { hasProgram, isRoot, need } from './needs.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const IN_VM = fileURLToPath(new URL('../tools/in-vm', import.meta.url));
const MOCHA = createRequire(import.meta.url).resolve('mocha/bin/_mocha');
/** On the guest's clock. */
const TEST_LIMIT_SECONDS = 600;
const TIMED_OUT = 124;
const GUEST_FAILED = 125;

/** The guest's own addresses, all on its soft-RoCE device. */
export const GUEST_HOSTS = ['192.0.2.1', '192.0.2.2', '192.0.2.3', '192.0.2.4'];

/** The device that `runBesideGuest` makes, and the host's addresses on it. */
export const TAP = { device: 'tap0', hosts: ['198.51.100.1', '198.51.100.2'], network: '198.51.100.0/24' };

function mochaCommand(files, limitSeconds) {
  const options = ['--fail-zero', '--timeout', `${limitSeconds}s`, '--grep', process.env.FEDFS_GUEST_GREP ?? '.'];
  return [process.execPath, MOCHA, ...options, ...[files].flat().map((url) => fileURLToPath(url))];
}

/**
 * Passes on the program's output, and gives its status or signal. `failures` is the report that mocha ends with, for the
 * outer test to repeat: the output itself lies thousands of lines before the end of a whole run.
 */
async function run(program, args, env = process.env) {
  const child = spawn(program, args, { cwd: PROJECT, env, stdio: ['ignore', 'pipe', 'inherit'] });
  let output = '';
  child.stdout.setEncoding('utf8').on('data', (text) => {
    process.stdout.write(text);
    output += text;
  });
  const [status, signal] = await once(child, 'close');
  return { status: status ?? signal, failures: /\d+ failing(.*)/s.exec(output)?.[1] ?? '' };
}

export function needGuest(context) {
  need(context, isRoot, 'root');
  need(context, process.arch === 'x64' && hasProgram('qemu-system-x86_64'), 'QEMU on x86-64');
}

/**
 * Runs files of mocha tests as root in one boot of the guest, passes on their output, and fails if any test does.
 *
 *     it('passes in the guest', function () {
 *       return runInGuest(this, new URL('mount.guest.mjs', import.meta.url));
 *     });
 *
 * `FEDFS_GUEST_GREP` picks tests by title.
 *
 * @param {Mocha.Context} context
 * @param {URL | URL[]} files
 * @param {object} [options]
 * @param {Record<string, string>} [options.env]
 * @param {number} [options.limitSeconds] For all tests, in real time.
 * @param {boolean} [options.isSteady] The guest's clock follows its own work, so a slow host runs out no lease there.
 */
export async function runInGuest(context, files, { env = {}, limitSeconds = 1200, isSteady = false } = {}) {
  needGuest(context);
  // The guest has its own limit, which also ends it.
  context.timeout(0);
  const { FEDFS_NO_SKIPS, FEDFS_ADDON_DIR } = process.env;
  const variables = Object.entries({ FEDFS_NO_SKIPS, FEDFS_ADDON_DIR, ...env })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}=${value}`);
  const command = ['env', ...variables, ...mochaCommand(files, TEST_LIMIT_SECONDS)];
  const options = ['--timeout', String(limitSeconds), ...(isSteady ? ['--steady'] : [])];
  const { status, failures } = await run(IN_VM, [...options, ...command]);
  assert.notEqual(status, TIMED_OUT, `The guest did not finish within ${limitSeconds} s.`);
  assert.notEqual(status, GUEST_FAILED, 'The guest itself failed; its kernel log is above.');
  assert.equal(status, 0, `The tests in the guest failed.${failures}`);
}

/**
 * Like `runInGuest`, for tests that want only the guest's kernel, and Node at full speed. They run on the host, in a
 * network namespace that has just loopback and `TAP`, with temporary files in memory, and call `startGuestShell`.
 */
export async function runBesideGuest(context, files, { limitSeconds = 600 } = {}) {
  needGuest(context);
  need(context, fs.existsSync('/dev/net/tun') && hasProgram('ip'), 'tap devices and iproute2');
  context.timeout(0);
  // Nothing can be downloaded from inside the namespace.
  assert.equal((await run(IN_VM, ['--prepare'])).status, 0, 'The guest could not be prepared.');
  const setUp = `
    # Copies of other tests' mounts would keep those alive after they are unmounted.
    umount --all --types fuse.fedfs --lazy --no-canonicalize || true
    mount -t tmpfs scratch "$TMPDIR"
    ip link set lo up
    ip tuntap add ${TAP.device} mode tap
    for host in ${TAP.hosts.join(' ')}; do ip address add $host/24 dev ${TAP.device}; done
    ip link set ${TAP.device} up
    exec "$@"`;
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin`, TMPDIR: makeScratch() };
  try {
    const command = ['sh', '-ec', setUp, 'sh', ...mochaCommand(files, limitSeconds)];
    const { status, failures } = await run('unshare', ['--net', '--mount', ...command], env);
    assert.equal(status, 0, `The tests beside the guest failed.${failures}`);
  } finally {
    removeScratch(env.TMPDIR);
  }
}
