import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { prepareCluster } from '../../support/cluster.mjs';
import { ALL_MOUNTED, needMounts, outputOf, python, startPython } from './mounts.mjs';

/** Prints the first error of writing without end. */
const WRITE_UNTIL_ERROR = `
  fd = os.open(args[0], os.O_WRONLY)
  os.write(fd, b'first'); os.fsync(fd); say('writing')
  def write():
    while True: os.pwrite(fd, bytes(65536), int(args[1]) and os.lseek(fd, 65536, os.SEEK_CUR))
  say(error_of(write))`;

describe('failures behind a mount @slow', () => {
  let cluster;
  const fileOn = (name) => `${cluster.node(name).mount}/file`;

  beforeEach(async function () {
    needMounts(this, 'python3');
    cluster = await prepareCluster(3, { nodes: ALL_MOUNTED, config: { failureTimeout: '2s' } });
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=4m', 'small', cluster.node('c').dir]);
    fs.writeFileSync(`${cluster.node('c').dir}/file`, '');
    await cluster.start();
  });
  afterEach(() => cluster?.close());

  it('gives ENOSPC for a full disk, on its own node and on others', async () => {
    for (const name of ['a', 'c']) {
      assert.equal(await python(WRITE_UNTIL_ERROR, [fileOn(name), 1]), 'writing\nENOSPC\n');
      fs.truncateSync(fileOn(name));
    }
  });

  it('reports, by close at the latest, a write that found the disk full', async () => {
    const script = `
      def save():
        with open(args[0], 'r+b') as file: file.write(b'one line')
      error_of(lambda: open(args[1], 'wb', 0).write(bytes(5 << 20)))
      say(error_of(save))`;
    assert.equal(await python(script, [fileOn('a'), `${cluster.node('c').dir}/filler`]), 'ENOSPC\n');
  });

  for (const [fate, signal] of [
    ['dies', 'SIGKILL'],
    ['freezes', 'SIGSTOP'],
  ]) {
    it(`gives EIO when the home ${fate} in mid-write`, async () => {
      const writer = startPython(WRITE_UNTIL_ERROR, [fileOn('a'), 0]);
      await writer.printed(/writing/);
      cluster.node('c').signal(signal);
      assert.equal(await outputOf(writer), 'writing\nEIO\n');
      assert.throws(() => fs.readFileSync(fileOn('b')), { code: 'EIO' });
    });
  }
});
