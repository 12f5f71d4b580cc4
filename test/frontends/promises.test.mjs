// Counts the promises that a real node in this process makes for calls that need no wait.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { promiseHooks } from 'node:v8';
import { runSteps, wait } from '#dist/base/awaitable.js';
import { loadConfig } from '#dist/config/load.js';
import { startService } from '#dist/node/start.js';
import { prepareCluster } from '../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { Client, encodeCall, fragment } from './nfs/client.mjs';

const MAX_TRIES = 2000;
const DATA = Buffer.from('data');
const FILE = { mode: 0o100644, uid: process.getuid(), gid: process.getgid() };
const DIRECTORY = { ...FILE, mode: 0o40755 };

let nameCount = 0;

function countPromises(begin, onCount, onError) {
  let count = 0;
  const stop = promiseHooks.onInit(() => count++);
  begin(`name-${nameCount++}`, (error) => {
    stop();
    if (error) onError(error);
    else onCount(count);
  });
}

/**
 * A first call fills caches, and now and then one meets background work, a pause for the event loop, or a store that a
 * busy host makes seem slow. So it is enough that one try makes no promise.
 * @param begin Gets a name that no try has used, and what to call at its end.
 */
async function assertMakesNone(begin) {
  let fewest = Infinity;
  for (let tries = 0; tries < MAX_TRIES && fewest > 0; tries++) {
    // In a later turn, so that the promises of this loop are not counted.
    const count = await new Promise((resolve, reject) => setImmediate(countPromises, begin, resolve, reject));
    fewest = Math.min(fewest, count);
  }
  assert.equal(fewest, 0);
}

function useNode(settings, checkNeeds) {
  const node = {};
  let cluster;
  before(async function () {
    checkNeeds?.(this);
    const trees = { a: { '/own/file': 'data' }, b: { '/remote/file': 'data' } };
    const config = { nfsRootSquash: false, nfsSecurePorts: false };
    cluster = await prepareCluster(trees, { config, nodes: { a: settings } });
    const starting = startService(loadConfig(cluster.configFile), 'a');
    [node.service] = await Promise.all([starting, cluster.node('b').start()]);
    Object.assign(node, { mount: cluster.node('a').mount, nfsPort: cluster.node('a').nfsPort });
  });
  after(async () => {
    await node.service?.close();
    await cluster?.close();
  });
  return node;
}

describe('no promise is made below the front ends @slow', () => {
  const node = useNode({});

  function* create(tree, path) {
    const file = yield* wait(tree.open(path, { access: 'write', create: FILE, exclusive: true }));
    yield* wait(file.write(DATA, 0));
    yield* wait(file.close());
  }

  const calls = {
    'a create, write and close': (tree, name) => create(tree, `/own/${name}`),
    *'a rename and an unlink'(tree, name) {
      yield* create(tree, `/own/${name}`);
      yield* wait(tree.rename(`/own/${name}`, `/own/${name}.new`, true));
      yield* wait(tree.unlink(`/own/${name}.new`));
    },
    *'a mkdir and a rmdir'(tree, name) {
      yield* wait(tree.make(`/own/${name}`, DIRECTORY));
      yield* wait(tree.rmdir(`/own/${name}`));
    },
  };
  for (const place of ['own', 'remote']) {
    calls[`a stat, a lookup and a miss in /${place}`] = function* (tree) {
      assert.equal((yield* wait(tree.stat(`/${place}/file`))).size, DATA.length);
      assert.equal((yield* wait(tree.lookup(`/${place}/file`))).attributes.size, DATA.length);
      assert.equal((yield* wait(tree.lookup(`/${place}/missing`))).attributes, undefined);
    };
    calls[`an open, read and close in /${place}`] = function* (tree) {
      const file = yield* wait(tree.open(`/${place}/file`, { access: 'read' }));
      assert.ok(DATA.equals(yield* wait(file.read(0, 100))));
      yield* wait(file.close());
    };
  }

  for (const [what, steps] of Object.entries(calls)) {
    it(`for ${what}`, () => {
      const tree = node.service.fileSystem();
      return assertMakesNone((name, end) => {
        const result = runSteps(steps(tree, name));
        if (result instanceof Promise) result.then(() => end(), end);
        else end();
      });
    });
  }
});

describe("no promise is made for the kernel's requests @slow", () => {
  const node = useNode({ mount: true }, (context) =>
    need(context, isRoot && fs.existsSync('/dev/fuse') && hasProgram('python3'), 'root, FUSE and python3'),
  );
  const RUN_EACH_LINE = 'import os, sys\nfor line in sys.stdin:\n  exec(line)\n  print()';
  const create = (path) => `f = os.open('${path}', os.O_CREAT | os.O_WRONLY); os.write(f, b'data'); os.close(f)`;
  const programs = {
    'a create, write and close': create,
    'an unlink': (path) => `${create(path)}; os.unlink('${path}')`,
    'a mkdir and a rmdir': (path) => `os.mkdir('${path}'); os.rmdir('${path}')`,
    'a read of a cached remote file': () => "f = os.open('remote/file', os.O_RDONLY); os.read(f, 9); os.close(f)",
  };

  for (const [what, lineFor] of Object.entries(programs)) {
    it(`of ${what}`, async () => {
      // Not with `cwd`, for which this thread would wait, and so never serve the mount.
      const python = spawn('python3', ['-uc', RUN_EACH_LINE], { stdio: ['pipe', 'pipe', 'inherit'] });
      let onDone;
      python.stdout.on('data', () => onDone());
      const closed = once(python, 'close').then(() => onDone(new Error('Python has ended')));
      await assertMakesNone((name, end) => {
        onDone = end;
        // The last request is answered after the release of any file before it.
        python.stdin.write(`os.chdir('${node.mount}'); ${lineFor(`own/${name}`)}; os.access('own/missing', 0)\n`);
      }).finally(() => python.stdin.end());
      await closed;
    });
  }
});

describe("no promise is made for an NFS call on a node's own file @slow", () => {
  const node = useNode({ nfs: true });
  const STATUS_AT = 28;
  const calls = {
    getattr: ({ file }) => ({ handle: file }),
    lookup: ({ directory }) => ({ handle: directory, name: 'file' }),
    read: ({ file }) => ({ handle: file, offset: 0, count: 100 }),
    write: ({ file }) => ({ handle: file, offset: 0, count: DATA.length, stability: 'UNSTABLE', data: DATA }),
  };

  for (const [procedure, argumentsFor] of Object.entries(calls)) {
    it(procedure, async () => {
      const client = await Client.connect(node.nfsPort);
      const handles = { directory: await client.find('/own'), file: await client.find('/own/file') };
      await assertMakesNone((_, end) => {
        client.socket.once('data', (reply) => end(reply.readUInt32BE(STATUS_AT) && new Error('The call has failed')));
        client.socket.write(fragment(encodeCall(procedure, argumentsFor(handles))));
      }).finally(() => client.close());
    });
  }
});
