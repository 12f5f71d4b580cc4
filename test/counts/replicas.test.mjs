// What a second copy costs in requests, for real programs on the mount.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { numbered } from '../federal/support.mjs';
import { needMounts, python, shell } from '../frontends/fuse/mounts.mjs';
import { startCluster, writeTree } from '../support/cluster.mjs';
import { RequestLog } from '../support/requests.mjs';

const NAMES = numbered(100, (index) => `tree/${index}`);
const MTIME_S = 1_000_000_000;

describe('the requests for new files with two copies @slow', function () {
  this.timeout(120_000);
  let log, cluster, mounts;

  before(async function () {
    needMounts(this, 'python3', 'tar');
    log = new RequestLog();
    const nodes = { a: { mount: true }, c: { mount: true } };
    cluster = await startCluster(3, { nodes, config: { replicas: 2 }, env: log.env });
    mounts = { a: cluster.node('a').mount, c: cluster.node('c').mount };
  });

  after(async () => {
    await cluster?.close();
    log?.close();
  });

  it('leave a file whole that is written again after its times and mode were set', async () => {
    const script = `
      fd = os.open(args[0], os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
      os.write(fd, b'x' * 5000)
      os.utime(fd, (1, 1))
      os.fchmod(fd, 0o640)
      assert os.pread(fd, 6000, 0) == b'x' * 5000
      os.write(fd, b'y')
      seen = os.stat(args[1])
      assert (seen.st_size, seen.st_mode & 0o777) == (5001, 0o640) and seen.st_mtime > 1, seen`;
    await python(script, [`${mounts.a}/again`, `${mounts.c}/again`]);
  });

  it('are fewer than the calls of tar, and bring all that it set to the node that survives', async () => {
    const source = `${cluster.root}/source`;
    writeTree(source, Object.fromEntries(NAMES.map((name) => [name, name])));
    await shell(mounts, `tar -cf ${source}.tar -C ${source} --mode=u=rwX,go=rX --mtime=@${MTIME_S} tree`);
    const { byMessage } = await log.during(() => shell(mounts, `tar -xpf ${source}.tar -C "$A"`));
    assert.equal(byMessage['toSecondary.make'], NAMES.length);
    // One for each, unless a busy host keeps tar from its next call for longer than changes are held. Singly it is three.
    assert.ok(byMessage['toSecondary.update'] < 2.5 * NAMES.length, JSON.stringify(byMessage));

    await cluster.node('a').kill();
    for (const name of NAMES) {
      const path = `${mounts.c}/${name}`;
      const { mode, mtimeMs } = await fs.promises.stat(path);
      assert.deepEqual(
        [await fs.promises.readFile(path, 'utf8'), mode & 0o777, mtimeMs],
        [name, 0o644, 1000 * MTIME_S],
      );
    }
  });
});
