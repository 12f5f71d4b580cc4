import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp, mkdtemp, readdir, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { needGuest, runInGuest } from '../../support/guest.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';

const PROJECT = fileURLToPath(new URL('../../..', import.meta.url));
const HEADERS = '/usr/include/infiniband';
const run = promisify(execFile);

describe('the verbs addon @slow', function () {
  this.timeout(600_000);

  it('passes its suite over soft-RoCE, under the address, leak and undefined-behaviour sanitizers', async function () {
    needGuest(this);
    need(this, existsSync(HEADERS) && hasProgram('cmake'), 'libibverbs-dev, librdmacm-dev and cmake');
    await run('npm', ['run', '-s', 'build:sanitize'], { cwd: PROJECT });
    const env = {
      FEDFS_ADDON_DIR: join(PROJECT, 'build-sanitize/Debug'),
      LD_PRELOAD: (await run('c++', ['-print-file-name=libasan.so'])).stdout.trim(),
    };
    await runInGuest(this, new URL('rdma.guest.mjs', import.meta.url), { env });
  });

  it('carries a federation of three processes', async function () {
    need(this, existsSync(HEADERS), 'libibverbs-dev and librdmacm-dev');
    await runInGuest(this, new URL('federation.guest.mjs', import.meta.url));
  });

  it('is left out of a build without the RDMA headers, which succeeds', async function () {
    need(this, isRoot && hasProgram('unshare'), 'root and unshare');
    const copy = await mkdtemp(join(tmpdir(), 'fedfs-build-'));
    try {
      for (const name of ['package.json', 'binding.gyp', 'native']) {
        await cp(join(PROJECT, name), join(copy, name), { recursive: true });
      }
      await symlink(join(PROJECT, 'node_modules'), join(copy, 'node_modules'));
      const script = `{ test ! -d ${HEADERS} || mount -t tmpfs empty ${HEADERS}; } && npm run -s build:native`;
      const { stderr } = await run('unshare', ['--mount', 'sh', '-c', script], { cwd: copy });
      assert.doesNotMatch(stderr, /did not build/);
      const built = await readdir(join(copy, 'build/Release'));
      assert.deepEqual([built.includes('sys.node'), built.includes('verbs.node')], [true, false]);
    } finally {
      await rm(copy, { recursive: true });
    }
  });
});
