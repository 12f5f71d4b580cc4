import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { startNode } from 'fedfs';
import { assertRefused, shellOutput, snapshot } from '../../cli/helpers.mjs';
import { prepareCluster } from '../../support/cluster.mjs';
import { LARGE, LONG_PATH, ODD_NAME } from './format-1.mjs';

const FIXTURE = fileURLToPath(new URL('format-1.tar.gz', import.meta.url));

describe('a store that the first format was written to @slow', () => {
  let cluster, fed, store, files;
  const start = async () => (fed = await startNode({ config: cluster.configFile, name: 'a', inline: true }));
  const textsOf = async (path) =>
    Promise.all((await fed.history(path)).map(async ({ version }) => String(await fed.readVersion(path, version))));
  const firstVersionIn = (folder) => `${folder}/${fs.readdirSync(folder).sort()[0]}`;

  beforeEach(async () => {
    cluster = await prepareCluster(1, { config: { policies: [{ path: '/h', history: { versions: 2 } }] } });
    store = cluster.node('a').dir;
    files = `${store}/.fedfs-history/v1/files`;
    execFileSync('tar', ['--no-same-owner', '-xzpf', FIXTURE, '-C', store]);
  });
  afterEach(async () => {
    await fed?.close();
    await cluster.close();
  });

  it('gives every version, the tree as it was and its branch, and takes more', async () => {
    await start();
    for (const [path, texts] of [
      ['/h/before', ['there before', 'changed']],
      ['/h/edited', ['one', 'two']],
      ['/h/backed-up', ['first', 'second']],
      ['/h/moved/inner', ['inner one', 'inner two']],
      ['/h/large', [LARGE]],
      ['/h/link', ['edited']],
      ['/h/even', ['odd']],
      ['/h/branched', ['base', 'ours', 'theirs']],
      [ODD_NAME, ['odd']],
      [LONG_PATH, ['far down']],
    ])
      assert.deepEqual(await textsOf(path), texts);

    await cluster.output(['get', '--at', fs.readFileSync(`${store}/then`, 'utf8'), '/h', 'out']);
    const script = `export LC_ALL=C; cd out; ls -b . dir | tr '\n' ' '; cat before link dir/* odd* backed-up`;
    assert.equal(
      await shellOutput(script, { cwd: cluster.root }),
      String.raw`.: backed-up before dir edited large link odd\ \377\n  dir: inner untouched there beforeoneinner oneas everoddfirst`,
    );

    assert.deepEqual(
      (await fed.conflicts()).map(({ path }) => path),
      ['/h/branched'],
    );
    await fed.resolve('/h/branched', { keep: 'b' });
    assert.equal(await fed.fs.readFile('/h/branched', 'utf8'), 'theirs');
    await fed.fs.writeFile('/h/edited', 'three');
    assert.deepEqual(await textsOf('/h/edited'), ['two', 'three']);
  });

  it('can be recovered from as docs/reference/formats.md says, without FedFS', async () => {
    const script = `cd h/edited; last=$(ls | grep ,file, | tail -n 1); cat "$last"
      [ "$(sha256sum < "$last" | cut -c 1-16)" = "\${last##*,}" ]`;
    assert.equal(await shellOutput(script, { cwd: files }), 'two');
  });

  it('is left alone once a later release has written to it, and its live files work', async () => {
    fs.mkdirSync(`${store}/.fedfs-history/v2`);
    const before = snapshot(`${store}/.fedfs-history/v1/files/h/edited`, { isStore: true });
    await start();
    for (const text of ['three', 'four']) await fed.fs.writeFile('/h/edited', text);
    await fed.fs.rename('/h/edited', '/h/other');
    assert.equal(await fed.fs.readFile('/h/other', 'utf8'), 'four');
    await fed.fs.unlink('/h/other');

    assertRefused(await cluster.fedfs(['history', '/h/edited']), 1, /v2 is from a later release/);
    assert.deepEqual(snapshot(`${files}/h/edited`, { isStore: true }), before);
    assert.ok(!fs.existsSync(`${files}/h/other`));
  });

  it('has its damage reported and left as it is, and its live files work', async () => {
    const [cut, stranger, blocker] = [
      firstVersionIn(`${files}/h/edited`),
      `${files}/h/before/scrambled`,
      `${files}/h/even`,
    ];
    fs.truncateSync(cut, 1);
    fs.renameSync(firstVersionIn(`${files}/h/before`), stranger);
    fs.rmSync(blocker, { recursive: true });
    fs.writeFileSync(blocker, 'no folder');
    await start();
    for (const name of ['edited', 'before', 'even']) {
      for (const text of ['three', 'four']) await fed.fs.writeFile(`/h/${name}`, text);
      assert.equal(await fed.fs.readFile(`/h/${name}`, 'utf8'), 'four');
    }

    const { status, stdout, stderr } = await cluster.fedfs(['history', '--json', '/h/edited']);
    const versions = JSON.parse(stdout);
    assert.deepEqual([status, ...versions.map(({ state }) => state)], [1, 'damaged', 'old', 'old', 'current']);
    assert.match(stderr, new RegExp(`version ${versions[0].version} is damaged`));
    await assert.rejects(fed.restore('/h/edited', versions[0].version), { code: 'EIO', message: /is damaged/ });
    await assert.rejects(fed.history('/h/before'), { code: 'EBADMSG', message: /scrambled is damaged/ });
    await assert.rejects(fed.history('/h/even'), { code: 'ENOTDIR' });
    assert.deepEqual(
      [cut, stranger, blocker].map((file) => fs.readFileSync(file, 'utf8')),
      ['o', 'there before', 'no folder'],
    );
  });
});
