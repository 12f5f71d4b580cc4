import assert from 'node:assert/strict';
import nodeFs from 'node:fs';
import { makeScratch, readTree, removeScratch, writeTree } from '../../support/cluster.mjs';
import { outcomeOf, startFederation } from './federation.mjs';

describe('paths in the library @slow', () => {
  let federation, outside, a, b, client;

  before(async () => {
    outside = makeScratch();
    writeTree(outside, { '/private': 'not for the federation' });
    const links = {
      '/out': { link: outside },
      '/out-file': { link: `${outside}/private` },
      '/up': { link: '../../..' },
    };
    federation = await startFederation({ a: { ...links, '/top': 'top' }, b: { '/sibling': { link: '../secret' } } });
    [a, b, client] = federation.everyFs;
  });

  after(async () => {
    await federation?.close();
    removeScratch(outside);
  });

  it('start at the root when relative, and stay there on ..', async () => {
    for (const path of ['top', './top', '/../../top', '../top', '/up/top', '/up/up/../top']) {
      assert.equal(await b.readFile(path, 'utf8'), 'top');
      assert.equal(await b.realpath(path), '/top');
    }
    assert.equal(await b.realpath('.'), '/');
    assert.equal(await outcomeOf(b.stat('')), 'ENOENT');
  });

  it('reach nothing outside a store through a link', async () => {
    for (const fs of [a, b, client]) {
      const attempts = [
        fs.readFile('/out/private'),
        fs.readFile('/out-file'),
        fs.readFile('/sibling'),
        fs.readFile(`/up${outside}/private`),
        fs.readdir('/out'),
        fs.writeFile('/out/new', 'x'),
        fs.writeFile('/out-file', 'x'),
        fs.truncate('/out-file'),
        fs.chmod('/out-file', 0),
        fs.mkdir('/out/new'),
        fs.unlink('/out/private'),
        fs.rename('/out/private', '/taken'),
        fs.link('/out/private', '/taken'),
        fs.copyFile('/out-file', '/taken'),
        fs.rm('/out/', { recursive: true }),
      ];
      assert.deepEqual(await Promise.all(attempts.map(outcomeOf)), Array(attempts.length).fill('ENOENT'));
    }
    assert.deepEqual(readTree(outside), { '/private': 'not for the federation' });
  });

  it('refuse to remove or move the root', async () => {
    const attempts = [a.rmdir('/'), a.rm('/', { recursive: true }), a.rename('/', '/x'), a.unlink('/'), a.mkdir('/')];
    assert.deepEqual(await Promise.all(attempts.map(outcomeOf)), ['EBUSY', 'EBUSY', 'EBUSY', 'EISDIR', 'EEXIST']);
    assert.equal(await a.readFile('/top', 'utf8'), 'top');
  });

  it('take .. from where a link leads, not from where it lies', async () => {
    await a.mkdir('/deep/er/est', { recursive: true });
    await b.symlink('../deep/er/est', '/deep/jump');
    await client.writeFile('/deep/jump/../made', 'here');
    assert.equal(await a.readFile('/deep/er/made', 'utf8'), 'here');
  });

  it('follow 40 links and no more', async () => {
    await a.mkdir('/chain');
    await a.writeFile('/chain/0', 'end');
    for (let index = 1; index <= 41; index++) await a.symlink(`${index - 1}`, `/chain/${index}`);
    assert.equal(await b.readFile('/chain/40', 'utf8'), 'end');
    assert.equal(await outcomeOf(b.readFile('/chain/41')), 'ELOOP');
  });

  it('create the target of a dangling link, unless exclusively', async () => {
    await a.symlink('/awaited', '/dangling');
    assert.equal(await outcomeOf(b.writeFile('/dangling', 'no', { flag: 'wx' })), 'EEXIST');
    await b.writeFile('/dangling', 'yes');
    assert.equal(await a.readFile('/awaited', 'utf8'), 'yes');
  });

  it('are listed through a link, but not round a cycle', async () => {
    await a.mkdir('/ring/real', { recursive: true });
    await a.symlink('real', '/ring/alias');
    await a.symlink('..', '/ring/real/back');
    const names = await b.readdir('/ring', { recursive: true });
    assert.deepEqual(names.sort(), ['alias', 'alias/back', 'real', 'real/back']);
  });

  it('need not be UTF-8', async () => {
    const name = Buffer.from([0xff, 0xfe, 0x0a, 0xc3]);
    const within = (directory) => Buffer.concat([Buffer.from(`${directory}/`), name]);
    await a.mkdir('/bytes');
    await a.writeFile(within('/bytes'), 'odd');
    await b.symlink(name, '/bytes/link');
    await client.cp('/bytes', '/bytes-copy', { recursive: true, verbatimSymlinks: true });

    assert.deepEqual(await b.readdir('/bytes-copy', 'buffer'), [Buffer.from('link'), name]);
    assert.deepEqual(await a.realpath('/bytes-copy/link', 'buffer'), within('/bytes-copy'));
    assert.equal(await a.readFile('/bytes-copy/link', 'utf8'), 'odd');
    assert.equal(nodeFs.readFileSync(within(`${federation.cluster.node('a').dir}/bytes`), 'utf8'), 'odd');
    assert.equal((await federation.b.where(within('/bytes'))).path, '/bytes/\udcff\udcfe\n\udcc3');
    await b.rm('/bytes', { recursive: true });
    assert.equal(await outcomeOf(a.stat('/bytes')), 'ENOENT');
  });

  it('may be 4095 bytes long, with names of 255', async () => {
    const directory = `/${'d'.repeat(255)}`.repeat(15);
    const file = `${directory}/${'f'.repeat(254)}`;
    assert.equal(file.length, 4095);
    await a.mkdir(directory, { recursive: true });
    await b.writeFile(file, 'far down');

    assert.equal(await a.readFile(file, 'utf8'), 'far down');
    assert.equal(await client.realpath(file), file);
    assert.equal(await outcomeOf(b.writeFile(`${file}f`, '')), 'ENAMETOOLONG');
    assert.equal(await outcomeOf(b.mkdir(`/${'d'.repeat(256)}`)), 'ENAMETOOLONG');
    await b.writeFile(`${file}f`.slice(1), 'relative');
    assert.equal(await a.readFile(`${file}f`.slice(1), 'utf8'), 'relative');
    await client.rm(directory.slice(0, 256), { recursive: true });
    assert.equal(await outcomeOf(a.stat(file)), 'ENOENT');
  });

  it('are checked as Node checks them, like every other argument', async () => {
    const aborted = { signal: AbortSignal.abort() };
    const calls = [
      (fs) => fs.stat(7),
      (fs) => fs.stat('a\0b'),
      (fs) => fs.stat(new URL('data:,x')),
      (fs, at) => fs.readFile(at, 'klingon'),
      (fs, at) => fs.readFile(at, 7),
      (fs, at) => fs.readFile(at, { signal: 7 }),
      (fs, at) => fs.readFile(at, aborted),
      (fs, at) => fs.writeFile(at, 'x', aborted),
      (fs, at) => fs.writeFile(at, 7),
      (fs, at) => fs.writeFile(at, 'x', { flush: 'yes' }),
      (fs, at) => fs.open(at, 'w', '9'),
      (fs, at) => fs.chmod(at, -1),
      (fs, at) => fs.chown(at, 1.5, 0),
      (fs, at) => fs.utimes(at, 'soon', 0),
      (fs, at) => fs.access(at, 8),
      (fs, at) => fs.mkdir(at, { recursive: 1 }),
      (fs, at) => fs.rm(at, { maxRetries: -1 }),
      (fs, at) => fs.cp(at, `${at}/x`, { filter: 7 }),
    ];
    for (const call of calls) {
      const expected = await call(nodeFs.promises, outside).then(assert.fail, (error) => error);
      await assert.rejects(call(b, '/top'), { name: expected.name, code: expected.code }, String(call));
    }
    assert.equal(await a.readFile('/top', 'utf8'), 'top');
  });
});
