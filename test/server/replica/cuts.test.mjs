import assert from 'node:assert/strict';
import fs from 'node:fs/promises';
import { outcomeOf, runProgram } from '../../frontends/library/federation.mjs';
import { needMounts } from '../../frontends/fuse/mounts.mjs';
import { eventually } from '../../support/cluster.mjs';
import { Hosts, needHosts } from '../../support/namespaces.mjs';
import { assertCopies, passes, putTree, treeOf, useTrial } from './support.mjs';

// Only silence shows these losses, so the timeout is the default.
const config = { replicas: 2, failureTimeout: '5s' };
const OLD = { '/dir/changed': 'old', '/dir/deleted': 'old', '/dir/renamed': 'old' };
const NEW = { '/dir/changed': 'new', '/dir/moved': 'old', '/dir/made': 'new' };

const under = (top, tree) => Object.fromEntries(Object.entries(tree).map(([name, text]) => [top + name, text]));

async function change(each, top) {
  await each.writeFile(`${top}/dir/changed`, 'new', { flag: 'r+' });
  await each.unlink(`${top}/dir/deleted`);
  await each.rename(`${top}/dir/renamed`, `${top}/dir/moved`);
  await each.writeFile(`${top}/dir/made`, 'new');
}

/** A node in a program, which has read everything. On SIGUSR2 it reads again, and prints what it got. */
async function reader({ startNode }, name) {
  const { fs } = await startNode({ config: process.env.FEDFS_CONFIG, name, inline: true });
  await fs.mkdir('/dir');
  for (const file of ['changed', 'deleted', 'renamed']) await fs.writeFile(`/dir/${file}`, 'old');
  const open = await fs.open('/dir/changed');
  const look = () => {
    const reads = [
      open.read(Buffer.alloc(3), 0, 3, 0).then(({ buffer }) => `${buffer}`),
      ...['changed', 'deleted', 'made'].map((file) => fs.readFile(`/dir/${file}`, 'utf8')),
      fs.readdir('/dir').then((names) => names.sort().join(' ')),
    ];
    return Promise.all(reads.map((read) => read.catch((error) => error.code)));
  };
  await look();
  process.on('SIGUSR2', () => void look().then((seen) => console.log(JSON.stringify(seen))));
  console.log('ready');
}

describe('a primary that falls silent @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();

  it('stops behind a cut while the majority goes on, and after healing there is one tree', async function () {
    needHosts(this);
    needMounts(this);
    const hosts = trial.closing(new Hosts(['a', 'b', 'c']));
    const cluster = await trial.start(3, { hosts, config, nodes: { a: { mount: true }, c: { mount: true } } });
    const [minority, majority] = [cluster.node('a').mount, cluster.node('c').mount];
    await putTree(fs, under(minority, OLD));
    assert.deepEqual(await treeOf(fs, minority), OLD);

    hosts.partition(['a'], ['b', 'c']);
    const unheard = outcomeOf(fs.appendFile(`${minority}/dir/deleted`, ' and unheard'));
    await change(fs, majority);
    assert.deepEqual(await treeOf(fs, majority), NEW);
    const attempts = [
      fs.readFile(`${minority}/dir/changed`),
      fs.stat(`${minority}/dir/renamed`),
      fs.mkdir(`${minority}/split`),
    ];
    assert.deepEqual(await Promise.all([unheard, ...attempts.map(outcomeOf)]), ['EIO', 'EIO', 'EIO', 'EIO']);

    hosts.heal();
    await eventually(async () => (await outcomeOf(fs.readdir(`${minority}/dir`))) === 'ok');
    for (const top of [minority, majority]) assert.deepEqual(await treeOf(fs, top), NEW);
    await passes(() => assertCopies(cluster.nodes, NEW, 2));
  });

  it('serves nothing stale to its library or its mount when it wakes from SIGSTOP, and rejoins', async function () {
    needMounts(this);
    const cluster = await trial.prepare(3, { config, nodes: { a: { mount: true } } });
    const frozen = runProgram(cluster, reader, ['a']);
    trial.closing(frozen, () => frozen.stop('SIGKILL'));
    await Promise.all([frozen.printed(/ready/), cluster.node('b').start(), cluster.node('c').start()]);
    const { mount } = cluster.node('a');
    const open = await fs.open(`${mount}/dir/changed`);
    trial.closing(open, () => (frozen.child.kill('SIGCONT'), outcomeOf(open.close())));
    const readOpen = () => open.read(Buffer.alloc(3), 0, 3, 0).then(({ buffer }) => `${buffer}`);
    assert.deepEqual([await treeOf(fs, mount), await readOpen()], [OLD, 'old']);
    const fed = await trial.connect(cluster, 'c');

    frozen.child.kill('SIGSTOP');
    await change(fed.fs, '');
    // These wait for the node, so that they are the first thing that it does.
    frozen.child.kill('SIGUSR2');
    const reads = [readOpen(), ...['changed', 'deleted'].map((name) => fs.readFile(`${mount}/dir/${name}`, 'utf8'))];
    const onMount = Promise.all(reads.map((read) => read.catch((error) => error.code)));
    frozen.child.kill('SIGCONT');
    await frozen.printed(/\]\n/);

    const seen = [...JSON.parse(frozen.stdout.split('\n')[1]), ...(await onMount)];
    const current = ['new', 'new', 'ENOENT', 'new', 'changed made moved', 'new', 'new', 'ENOENT'];
    assert.deepEqual(
      seen.map((answer, index) => (answer === 'EIO' ? current[index] : answer)),
      current,
    );
    await eventually(async () => (await fed.status()).healthy);
    assert.deepEqual(await treeOf(fs, mount), NEW);
    await passes(() => assertCopies(cluster.nodes, NEW, 2));
  });
});
