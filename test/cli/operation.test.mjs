import assert from 'node:assert/strict';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { PROTOCOL_VERSION } from '#dist/net/rpc/handshake.js';
import { prepareCluster, Program, startCluster, writeTree } from '../support/cluster.mjs';
import { assertRefused } from './helpers.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));

/** A copy of this build that speaks the next version of the protocol. @returns its command. */
function makeNextRelease(folder) {
  const links = ['node_modules', 'package.json', 'build'].map((name) => [name, { link: `${PROJECT}/${name}` }]);
  writeTree(folder, Object.fromEntries(links));
  fs.cpSync(`${PROJECT}/dist`, `${folder}/dist`, { recursive: true, filter: (file) => !file.endsWith('.cache') });
  const file = `${folder}/dist/bundle/fedfs.js`;
  const next = `PROTOCOL_VERSION = ${PROTOCOL_VERSION + 1};`;
  fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace(`PROTOCOL_VERSION = ${PROTOCOL_VERSION};`, next));
  return `${folder}/dist/cli/main.js`;
}

describe('a federation in operation @slow', () => {
  let cluster;
  afterEach(() => cluster?.close());

  it('refuses a node and a client of another release, which name whom they met, and goes on', async () => {
    cluster = await startCluster({ a: {}, b: {}, c: {} }, { config: { startTimeout: '1h' } });
    await cluster.node('c').stop();
    const command = makeNextRelease(`${cluster.root}/next`);
    const named = new RegExp(
      `node [ab] at 127.0.0.1:\\d+ does not speak version ${PROTOCOL_VERSION + 1} .*same release`,
      'i',
    );
    for (const args of [['ls'], ['node', '--name', 'c']]) {
      const line = [command, ...args, '--config', cluster.configFile, '--log-level', 'error'];
      assertRefused(await new Program(process.execPath, line).ended, 1, named);
    }
    await cluster.node('c').start();
    await cluster.output(['mkdir', '/after']);
  });

  it('logs as much as --log-level asks for', async () => {
    cluster = await prepareCluster(1, { nodes: { a: { nfs: true } } });
    const logAt = async (...option) => {
      const node = cluster.spawn(['node', '--name', 'a', ...option]);
      await node.printed(/^ready$/m);
      return (await node.stop()).stderr;
    };
    assert.match(await logAt(), /^fedfs: NFS is on/m);
    assert.match(await logAt('--log-level', 'debug'), /^fedfs: NFS is on/m);
    assert.equal(await logAt('--log-level', 'warn'), '');
  });
});
