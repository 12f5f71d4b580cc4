import assert from 'node:assert/strict';
import nodeFs from 'node:fs';
import { createRequire } from 'node:module';
import * as imported from 'fedfs';
import { makeScratch, Program, removeScratch, writeTree } from '../../support/cluster.mjs';
import { REPOSITORY } from './federation.mjs';

const require = createRequire(import.meta.url);

const CONSUMER = `
import type * as promises from 'node:fs/promises';
import { connect, startNode, type Federation, type FileHandle, type Status } from 'fedfs';

declare function takesAnyFs(fs: Pick<typeof promises, 'readFile' | 'open' | 'readdir' | 'stat' | 'cp'>): void;

export async function main(): Promise<[string, bigint, Status]> {
  const node: Federation = await startNode({ config: {}, name: 'a', inline: true });
  const { fs } = await connect();
  takesAnyFs(fs);
  const handle: FileHandle = await fs.open('/file');
  await handle.lock('shared');
  // @ts-expect-error There is no such lock.
  await handle.lock('mine');
  // @ts-expect-error A node needs its name.
  await startNode({});
  return [await fs.readFile('/file', 'utf8'), (await fs.stat('/', { bigint: true })).size, await node.status()];
}`;

describe('the package', () => {
  it('gives the same two functions, and nothing else, to import and to require', () => {
    assert.deepEqual({ ...require('fedfs') }, { connect: imported.connect, startNode: imported.startNode });
    assert.equal(typeof imported.connect, 'function');
  });

  it('ships types for both kinds of module @slow', async () => {
    const project = makeScratch();
    try {
      writeTree(project, {
        '/consumer.mts': CONSUMER,
        '/consumer.cts': CONSUMER,
        '/node_modules/fedfs': { link: REPOSITORY },
        '/node_modules/@types': { link: `${REPOSITORY}/node_modules/@types` },
      });
      assert.ok(nodeFs.existsSync(`${REPOSITORY}/dist/index.d.ts`));
      const options = [
        '--noEmit',
        '--strict',
        '--skipLibCheck',
        '--module',
        'node16',
        '--lib',
        'es2023',
        '--types',
        'node',
      ];
      const command = [require.resolve('typescript/bin/tsc'), ...options, 'consumer.mts', 'consumer.cts'];
      const { status, stdout } = await new Program(process.execPath, command, { cwd: project }).ended;
      assert.deepEqual({ status, stdout }, { status: 0, stdout: '' });
    } finally {
      removeScratch(project);
    }
  });
});

describe('connect', () => {
  it('refuses a bare path, rather than join the federation in FEDFS_CONFIG', async () => {
    const { connect } = await import('fedfs');
    await assert.rejects(connect('other.yaml'), { code: 'ERR_INVALID_ARG_TYPE' });
  });
});
