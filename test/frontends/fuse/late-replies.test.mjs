// The kernel discards a reply with attributes if they are invalidated before the caller runs again, and then checks the
// caller's rights by the attributes that it had.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { startCluster } from '../../support/cluster.mjs';
import { ALL_MOUNTED, needMounts, NOBODY, python } from './mounts.mjs';

const ASK_AND_WAKE_LATE = `
    here, there, node = args[0], args[1], int(args[2])
    cpu = {max(os.sched_getaffinity(0))}
    def start(work):
        pid = os.fork()
        if pid == 0: os.sched_setaffinity(0, cpu); work(); os._exit(0)
        return pid
    def ask():
        os.setgid(${NOBODY}); os.setuid(${NOBODY}); say(os.access(here, os.W_OK))
    def hold_processor():
        error_of(os.sched_setscheduler, 0, os.SCHED_FIFO, os.sched_param(1))
        end = time.monotonic() + 0.2
        while time.monotonic() < end: pass
    os.kill(node, signal.SIGSTOP); start(ask); time.sleep(0.05)
    start(hold_processor); time.sleep(0.02)
    os.kill(node, signal.SIGCONT); time.sleep(0.05)
    os.mkdir(f'{there}/new-{time.time_ns()}')
    os.wait(); os.wait()`;

describe('a caller that wakes after another node has changed the directory @slow', function () {
  this.timeout(60_000);
  let cluster, a, b;

  before(async function () {
    needMounts(this, 'python3');
    cluster = await startCluster(3, { nodes: ALL_MOUNTED });
    [a, b] = cluster.nodes;
  });
  after(() => cluster?.close());

  const mayWrite = async () => (await python(ASK_AND_WAKE_LATE, [b.mount, a.mount, b.pid])) === 'True\n';

  it('has its rights in the root of a mount that nobody has used', async () => {
    fs.chmodSync(a.mount, 0o777);
    assert.equal(await mayWrite(), true);
  });

  for (const [what, mode] of Object.entries({ loses: 0o755, gains: 0o777 })) {
    it(`${what} a right by an earlier chmod on another node`, async () => {
      fs.statSync(b.mount);
      fs.chmodSync(a.mount, mode);
      assert.equal(await mayWrite(), what === 'gains');
    });
  }
});
