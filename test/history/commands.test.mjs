import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'fedfs';
import { parseTime } from '#dist/cli/times.js';
import { drawVersions } from '#dist/cli/version-graph.js';
import { assertRefused } from '../cli/helpers.mjs';
import { readTree, startCluster } from '../support/cluster.mjs';
import { isRoot } from '../support/needs.mjs';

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
