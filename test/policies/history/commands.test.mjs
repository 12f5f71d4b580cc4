import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'fedfs';
import { parseTime } from '#dist/cli/times.js';
import { drawVersions } from '#dist/cli/version-graph.js';
import { assertRefused } from '../../cli/helpers.mjs';
import { readTree, startCluster } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';

const NOBODY = 65534;

describe("the history commands, on an ordinary user's nodes @slow", () => {
  let cluster, fed;

  before(async () => {
    const trees = { a: { '/h/both': 'from a', '/h/tree/old': 'there before' }, b: { '/h/both': 'from b' } };
    const config = { policies: [{ path: '/h', history: { versions: 10, age: '7d' } }] };
    cluster = await startCluster(trees, { config, ...(isRoot && { uid: NOBODY }) });
    fed = await connect({ config: { ...cluster.config, secretFile: ownSecret() } });
  });
  after(async () => {
    await fed?.close();
    await cluster?.close();
  });

  function ownSecret() {
    const file = `${cluster.root}/own-secret`;
    fs.writeFileSync(file, fs.readFileSync(cluster.config.secretFile), { mode: 0o600 });
    return file;
  }

  it('list, print, complete and restore versions', async () => {
    await fed.fs.writeFile('/h/f', 'one', { mode: 0o444 });
    fs.writeFileSync(`${cluster.root}/f`, 'second');
    await cluster.output(['put', '--spread', 'f', '/h/f']);
    const [first, second, ...more] = await cluster.json(['history', '/h/f']);
    assert.deepEqual([first.size, first.parents, second.size, second.parents, more], [3, [], 6, [first.version], []]);
    assert.equal(await cluster.output(['cat', '--version', first.version, '/h/f']), 'one');
    const completed = await cluster.output(['__complete', '--', 'restore', '/h/f', first.version.slice(0, 8)]);
    assert.equal(completed, `words\n${first.version}\n`);

    await cluster.output(['restore', '/h/f', first.version.slice(0, 8)]);
    assert.equal(await fed.fs.readFile('/h/f', 'utf8'), 'one');
    assertRefused(await cluster.fedfs(['restore', '/h/f', 'abcdefabcdef']), 1, /no version "abcdefabcdef"/);
    await assert.rejects(fed.history('/h/never'), { code: 'ENOENT', syscall: 'history' });
    await assert.rejects(fed.readVersion('/h/f', 1), { code: 'ERR_INVALID_ARG_TYPE' });
  });

  it('leave a file that nobody can read usable', async () => {
    await fed.fs.writeFile('/h/blind', 'one', { mode: 0o200 });
    await fed.fs.appendFile('/h/blind', 'two');
    assert.equal((await fed.fs.stat('/h/blind')).size, 6);
    await fed.fs.unlink('/h/blind');
  });

  it('keep a large file that was changed in its store, between its ends and with its time put back', async () => {
    await fed.fs.writeFile('/h/large', Buffer.alloc(3 << 20, 'x'));
    const [stored] = Object.values((await fed.where('/h/large')).localPaths);
    const script =
      'touch -r "$0" time; printf ! | dd of="$0" bs=1 seek=1500000 conv=notrunc status=none; touch -r time "$0"';
    execFileSync('sh', ['-ec', script, stored], { cwd: cluster.root });
    await fed.fs.unlink('/h/large');
    const versions = await Promise.all(
      (await fed.history('/h/large')).map(({ version }) => fed.readVersion('/h/large', version)),
    );
    assert.deepEqual(
      versions.map((bytes) => Buffer.from(bytes).indexOf('!')),
      [-1, 1_500_000],
    );
  });

  it('keep extended attributes through a restore, also of a read-only file that was removed', async function () {
    need(this, hasProgram('python3'), 'python3');
    const inPython = async (call) => {
      const [stored] = Object.values((await fed.where('/h/tagged')).localPaths);
      return execFileSync('/usr/bin/python3', ['-c', `import os, sys; print(${call})`, stored], { encoding: 'utf8' });
    };
    await fed.fs.writeFile('/h/tagged', 'one');
    await inPython("os.setxattr(sys.argv[1], 'user.tag', b'kept')");
    await fed.fs.chmod('/h/tagged', 0o444);
    for (const isRemoved of [false, true]) {
      const { version } = (await fed.history('/h/tagged')).at(-1);
      if (isRemoved) await fed.fs.unlink('/h/tagged');
      await cluster.output(['restore', '/h/tagged', version]);
      assert.equal(await inPython("os.getxattr(sys.argv[1], 'user.tag')"), "b'kept'\n");
      assert.equal((await fed.fs.stat('/h/tagged')).mode & 0o777, 0o444);
    }
  });

  it('warn that a tree of a time beyond the retention may lack deleted files', async () => {
    await fed.fs.mkdir('/h/aged');
    await fed.fs.utimes('/h/aged', 1000, 1000);
    const warningsAt = async (time) => (await cluster.fedfs(['get', '--at', time, '/h/aged', `aged-${time}`])).stderr;
    assert.match(await warningsAt('8d'), /^fedfs: warning: the history of \/h\/aged does not go back that far/);
    assert.equal(await warningsAt('6d'), '');
  });

  it('copy a tree out as it was', async () => {
    await fed.fs.mkdir('/h/tree/sub');
    await fed.fs.writeFile('/h/tree/sub/run', 'first', { mode: 0o755 });
    await fed.fs.symlink('sub/run', '/h/tree/link');
    await sleep(30);
    const then = new Date().toISOString();
    await sleep(30);
    await fed.fs.writeFile('/h/tree/sub/run', 'second');
    await fed.fs.writeFile('/h/tree/later', '');
    await fed.fs.unlink('/h/tree/link');
    await fed.fs.rename('/h/tree', '/h/renamed');
    await fed.fs.rm('/h/renamed/sub', { recursive: true });

    await cluster.output(['get', '--at', then, '/h/tree', 'out']);
    const tree = { '/old': 'there before', '/sub/run': 'first', '/link': { link: 'sub/run' } };
    assert.deepEqual(readTree(`${cluster.root}/out`), tree);
    assert.equal(fs.statSync(`${cluster.root}/out/sub/run`).mode & 0o700, 0o700);
    assertRefused(await cluster.fedfs(['get', '--at', then, '/h/tree/later', 'none']), 1, /at that time/);
  });

  it('resolve a conflict with a local file, and draw both parents', async () => {
    fs.writeFileSync(`${cluster.root}/merged`, 'from both');
    await assert.rejects(fed.resolve('/h/both', { with: `${cluster.root}/none` }), {
      code: 'ENOENT',
      message: /local file/,
    });
    await assert.rejects(fed.resolve('/h/both', {}), { code: 'ERR_INVALID_ARG_VALUE' });
    await cluster.output(['resolve', '/h/both', '--with', 'merged']);
    assert.deepEqual([await fed.fs.readFile('/h/both', 'utf8'), await fed.conflicts()], ['from both', []]);
    assert.match(
      await cluster.output(['history', '/h/both']),
      /VERSION.*\no {4}\w{16} .*\n\| o {2}\w{16} .*\no-' {2}\w{16} .* 9 .* current\n$/,
    );
  });
});

describe('the drawing of a history', () => {
  it('forks and joins', () => {
    const parentsOf = { a: '', b: 'a', c: 'a', d: 'a', e: 'b', f: 'ec', g: 'fd' };
    const versions = Object.entries(parentsOf).map(([version, parents]) => ({ version, parents: [...parents] }));
    assert.deepEqual(drawVersions(versions), ['o', '+-o', '+-|-o', 'o | |', '| o |', "| o-'", "o-'"]);
  });
});

describe('a time for get --at', () => {
  it('is a date, a count of seconds or a duration', () => {
    const times = ['1970-01-02T01:00:00.250+01:00', '@12.5', '2s ago', '1m'].map((text) => parseTime(text, 100_000));
    assert.deepEqual(times, [86_400_250, 12_500, 98_000, 40_000]);
    assert.equal(parseTime('2026-01-31 14:05', 0), new Date(2026, 0, 31, 14, 5).getTime());
    for (const text of ['', '5', 'yesterday', '2026-02-30', '2026-01-01T25:00', '99999999999d'])
      assert.throws(() => parseTime(text, 0), /is no time/, text);
  });
});
