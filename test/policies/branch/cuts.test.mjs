import assert from 'node:assert/strict';
import fs from 'node:fs/promises';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { needMounts } from '../../frontends/fuse/mounts.mjs';
import { passes, putTree, treeOf, useTrial } from '../../server/replica/support.mjs';
import { eventually } from '../../support/cluster.mjs';
import { Hosts, needHosts } from '../../support/namespaces.mjs';
import { hasProgram, need } from '../../support/needs.mjs';

// Only silence shows a cut, so the timeout is the default.
const config = {
  replicas: 3,
  failureTimeout: '5s',
  policies: [{ path: '/work', partition: 'branch', merge: ['git', 'merge-file'] }],
};
const lines = (first, last) => `${first}\n2\n3\n4\n${last}\n`;
const OLD = {
  '/text': lines(1, 5),
  '/both': 'old\n',
  '/by-minority': 'old\n',
  '/by-majority': 'old\n',
  '/kept-by-minority': 'old\n',
  '/kept-by-majority': 'old\n',
  '/dir/deleted-by-minority': 'old\n',
  '/dir/deleted-by-majority': 'old\n',
  '/dir/renamed-by-minority': 'one\n',
  '/dir/renamed-by-majority': 'two\n',
  '/log': '',
};
const HEALED = {
  '/text': lines('minority', 'majority'),
  '/both': 'majority\n',
  '/both.fedfs-conflict-a': 'minority, restarted\n',
  '/by-minority': 'minority\n',
  '/by-majority': 'majority\n',
  '/kept-by-minority': 'minority\n',
  '/kept-by-majority': 'majority\n',
  '/dir/moved-by-minority': 'one\n',
  '/dir/moved-by-majority': 'two\n',
  '/made-by-minority/file': 'minority\n',
  '/made-by-majority/file': 'majority\n',
  '/by-command': 'put\n',
  '/log': 'before\nduring\n',
};

const under = (top, tree) => Object.fromEntries(Object.entries(tree).map(([name, text]) => [top + name, text]));

async function work(top, side, otherSide) {
  await fs.writeFile(`${top}/both`, `${side}\n`);
  await fs.writeFile(`${top}/by-${side}.tmp`, `${side}\n`);
  await fs.rename(`${top}/by-${side}.tmp`, `${top}/by-${side}`);
  await fs.unlink(`${top}/dir/deleted-by-${side}`);
  await fs.rename(`${top}/dir/renamed-by-${side}`, `${top}/dir/moved-by-${side}`);
  await putTree(fs, { [`${top}/made-by-${side}/file`]: `${side}\n` });
  await fs.writeFile(`${top}/kept-by-${side}`, `${side}\n`);
  await fs.unlink(`${top}/kept-by-${otherSide}`);
  await fs.writeFile(`${top}/text`, side === 'minority' ? lines(side, 5) : lines(1, side));
}

describe('a partition on paths that branch @slow', function () {
  this.timeout(400_000);
  const trial = useTrial();

  it('lets both sides work through their mounts and one restart, and heals with every version kept', async function () {
    needHosts(this);
    needMounts(this);
    need(this, hasProgram('git'), 'git');
    const hosts = trial.closing(new Hosts(['a', 'b', 'c']));
    const cluster = await trial.start(3, { hosts, config, nodes: { a: { mount: true }, c: { mount: true } } });
    const [a, c] = [cluster.node('a'), cluster.node('c')];
    const [minority, majority] = [`${a.mount}/work`, `${c.mount}/work`];
    await putTree(fs, { ...under(minority, OLD), [`${a.mount}/stops/file`]: 'old' });
    const [log, directory] = [await fs.open(`${minority}/log`, 'a'), await fs.open(`${minority}/dir`)];
    for (const file of [log, directory]) trial.closing(file, () => outcomeOf(file.close()));
    await log.write('before\n');
    await log.sync();

    hosts.partition(['a'], ['b', 'c']);
    await Promise.all(
      [a, c].map(({ program }) => eventually(() => /stopped serving|begins without/.test(program.stderr))),
    );
    await Promise.all([work(minority, 'minority', 'majority'), work(majority, 'majority', 'minority')]);
    await log.write('during\n');
    await log.sync();
    // As a program does whose working directory it is.
    assert.deepEqual((await fs.readdir(`/proc/self/fd/${directory.fd}`)).sort(), [
      'deleted-by-majority',
      'moved-by-minority',
      'renamed-by-majority',
    ]);
    await Promise.all([log.close(), directory.close()]);
    const stopped = [fs.readFile(`${a.mount}/stops/file`), fs.writeFile(`${a.mount}/stops/new`, '')];
    assert.deepEqual(await Promise.all(stopped.map(outcomeOf)), ['EIO', 'EIO']);
    assert.equal((await cluster.fedfs(['cat', '/work/both'], { on: 'a' })).stdout, 'minority\n');

    const seen = await treeOf(fs, minority);
    await a.kill();
    await fs.writeFile(cluster.configFile, JSON.stringify({ ...cluster.config, startTimeout: '1s' }));
    await a.start();
    await fs.writeFile(cluster.configFile, JSON.stringify(cluster.config));
    assert.deepEqual(await treeOf(fs, minority), seen);
    await fs.writeFile(`${minority}/both`, 'minority, restarted\n');
    await fs.writeFile(`${cluster.root}/local`, 'put\n');
    await cluster.output(['put', `${cluster.root}/local`, '/work/by-command'], { on: 'a' });
    assert.equal(await outcomeOf(fs.readFile(`${a.mount}/stops/file`)), 'EIO');

    hosts.heal();
    await eventually(async () => (await outcomeOf(fs.stat(`${a.dir}/.fedfs-branch`))) === 'ENOENT', 120_000);
    for (const top of [minority, majority]) assert.deepEqual(await treeOf(fs, top), HEALED);
    for (const { dir } of cluster.nodes)
      await passes(async () => assert.deepEqual(await treeOf(fs, `${dir}/work`), HEALED));
    assert.equal(await fs.readFile(`${a.mount}/stops/file`, 'utf8'), 'old');
    assert.deepEqual(
      (await cluster.json(['conflicts'])).map(({ path }) => path),
      ['/work/both'],
    );

    const versions = await cluster.json(['history', '/work/both'], { on: 'b' });
    const cat = ({ version }) => cluster.output(['cat', '--version', version, '/work/both'], { on: 'b' });
    assert.deepEqual((await Promise.all(versions.map(cat))).sort(), [
      'majority\n',
      'minority\n',
      'minority, restarted\n',
      'old\n',
    ]);
    assert.equal((await cluster.json(['history', '/work/text'])).at(-1).parents.length, 2);
    const texts = Object.values(await treeOf(fs, `${c.dir}/.fedfs-history/v1/files/work/text`));
    assert.deepEqual(texts.sort(), [lines(1, 5), lines(1, 'majority'), lines('minority', 5), HEALED['/text']].sort());

    await cluster.output(['resolve', '/work/both', '--keep', 'a']);
    assert.equal(await fs.readFile(`${majority}/both`, 'utf8'), 'minority, restarted\n');
    assert.deepEqual(await cluster.json(['conflicts']), []);
  });
});
