import assert from 'node:assert/strict';
import fs from 'node:fs';
import { FEDFS, makeScratch, mountsUnder, Program, removeScratch } from '../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { canMount } from './helpers.mjs';

describe('fedfs doctor @slow', () => {
  let scratch;
  beforeEach(function () {
    need(this, isRoot && canMount() && hasProgram('unshare'), 'root, /dev/fuse and unshare');
    scratch = makeScratch();
    fs.chmodSync(scratch, 0o777);
  });
  afterEach(() => scratch && removeScratch(scratch));

  /** Its output under `wrapper`, a command that takes something away. It must succeed and leave nothing. */
  async function doctor(wrapper, args = ['--json']) {
    const command = [...wrapper, process.execPath, FEDFS, 'doctor', ...args];
    const { status, stdout, stderr } = await new Program('env', command, { env: { TMPDIR: scratch } }).ended;
    assert.deepEqual([status, stderr, mountsUnder(scratch), fs.readdirSync(scratch)], [0, '', [], []]);
    return args.includes('--json') ? JSON.parse(stdout) : stdout;
  }

  /** With a `/dev` of its own, in which `script` has run. */
  const withDevices = (script) => [
    ...['unshare', '--mount', 'sh', '-ec'],
    `mount -t tmpfs -o mode=755 dev /dev; cd /dev; mknod -m 666 null c 1 3; ${script}; exec "$@"`,
    'sh',
  ];

  function assertLacks({ ok, detail }, pattern) {
    assert.match(detail, pattern);
    assert.equal(ok, false);
  }

  it('prints a line for each subject, and really mounts', async () => {
    const lines = (await doctor([], [])).trimEnd().split('\n');
    assert.deepEqual(
      lines.map((line) => /^(.+?) +(?:yes|no) +[A-Z].+\.$/.exec(line)?.[1]),
      ['system calls', 'FUSE', 'passthrough', 'RDMA', 'locked memory', 'open files', 'watches'],
    );
    assert.match(lines[1], /yes +A trial mount worked, with protocol 7\.\d+/);
  });

  it('names missing devices', async () => {
    const { fuse, passthrough, rdma } = await doctor(withDevices('true'));
    assertLacks(fuse, /no \/dev\/fuse.*modprobe fuse.*--device/);
    assertLacks(passthrough, /FUSE working first/);
    assertLacks(rdma, /no RDMA device.*soft-RoCE/);
  });

  it('names a /dev/fuse that is for root alone', async () => {
    const asNobody = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];
    const { fuse } = await doctor([...withDevices('mknod -m 600 fuse c 10 229'), ...asNobody]);
    assertLacks(fuse, /may not open \/dev\/fuse.*chmod 666/);
  });

  it('names too few watches, and none', async () => {
    const withWatches = (count) => [
      ...['unshare', '-Ur', 'sh', '-ec'],
      `echo ${count} > /proc/sys/user/max_inotify_watches; exec "$@"`,
      'sh',
    ];
    assertLacks((await doctor(withWatches(100))).watches, /only 100 .*max_user_watches/);
    assertLacks((await doctor(withWatches(0))).watches, /no inotify watches left.*max_user_watches/);
  });

  it('names a missing capability and low limits', async () => {
    const limited = ['prlimit', '--memlock=65536', '--nofile=256', 'setpriv', '--bounding-set=-sys_admin,-ipc_lock'];
    const { fuse, lockedMemory, openFiles } = await doctor(limited);
    assertLacks(fuse, /CAP_SYS_ADMIN/);
    assertLacks(lockedMemory, /limit is 64 KiB.*ulimit -l/);
    assertLacks(openFiles, /only 256.*LimitNOFILE/);
  });
});
