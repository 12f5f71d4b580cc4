import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { loadCommand } from '../../bench/mounts/contender.mjs';
import { Lineup } from '../../bench/mounts/contest.mjs';
import { sustainedBy } from '../../bench/nfs/slow-disks.mjs';
import { missingFor, SUITES } from '../../bench/suites.mjs';
import { meetsTarget } from '../../bench/support/figures.mjs';
import { headlineText, HEADLINES } from '../../bench/support/headline.mjs';
import { writeDocs } from '../../bench/support/page.mjs';
import { eventually, makeScratch, Program, removeScratch, writeTree } from '../support/cluster.mjs';
import { hasProgram, need } from '../support/needs.mjs';

const MAIN = fileURLToPath(new URL('../../bench/main.mjs', import.meta.url));
const DISKS = new URL('../../bench/support/disks.mjs', import.meta.url);
const [PAGE, SUMMARY, FIGURES] = ['bench/README.md', 'docs/performance.md', 'bench/figures.json'].map((name) =>
  fs.readFileSync(new URL(`../../${name}`, import.meta.url), 'utf8'),
);

/** A field that has scored `samples`, by kind. */
function lineupWith(samples) {
  const lineup = new Lineup({});
  for (const entrant of lineup.entrants) if (samples[entrant.kind]) entrant.samples.work = samples[entrant.kind];
  return lineup;
}

const resultOf = (samples, unit = 'files/s') =>
  lineupWith(samples).result({ work: { name: 'work', unit, targets: [[1.5, 'glusterfs', 'moosefs']] } });

describe('the benchmarks', () => {
  let scratch;
  beforeEach(() => (scratch = makeScratch()));
  afterEach(() => removeScratch(scratch));

  it('hold a median against the better peer: the higher rate, or the shorter time', () => {
    const samples = { fedfs: [10, 900, 30], glusterfs: [25], moosefs: [15] };
    const [rate, time] = ['files/s', 'ms'].map((unit) => resultOf(samples, unit).rows.find((row) => row.headline));

    assert.deepEqual([rate.peerName, rate.ratio, meetsTarget(rate)], ['GlusterFS, the better', 1.2, false]);
    assert.deepEqual([time.peerName, time.ratio, meetsTarget(time)], ['MooseFS, the better', 2, false]);
  });

  it('keep the others in when a peer fails, and claim no win over it', async () => {
    const lineup = lineupWith({ fedfs: [90], glusterfs: [10] });
    await lineup.attempt(lineup.entrants.at(-1), () => Promise.reject(new Error('No master.')));
    const { rows, problems } = lineup.result({
      work: { name: 'work', unit: 'files/s', targets: [[1, 'glusterfs', 'moosefs']] },
    });

    assert.deepEqual(problems, ['MooseFS failed: No master.']);
    assert.deepEqual([rows[1].ratio, meetsTarget(rows[1])], [9, undefined]);
  });

  it('give no figure to one that fails a check after it was timed', async () => {
    const lineup = lineupWith({ fedfs: [90], glusterfs: [10], moosefs: [20] });
    await lineup.attempt(lineup.entrants[0], () => Promise.reject(new Error('A file is left.')));
    const { rows } = lineup.result({ work: { name: 'work', unit: 'files/s', targets: [[1, 'glusterfs', 'moosefs']] } });

    assert.deepEqual(
      rows.map(({ fedfs, headline }) => [fedfs, headline]),
      [[undefined, undefined]],
    );
  });

  it('find the load that an NFS server sustains, and count none that it answers too late', async () => {
    const size = { probes: 6, limitMs: 40 };
    const serverUpTo = (most) => ({
      offer: async ({ load }) => ({ callsPerSecond: load, meanMicroseconds: load <= most ? 5000 : 41_000 }),
    });
    for (const most of [300, 1234, 9000]) {
      const { sustained } = await sustainedBy(serverUpTo(most), size);
      assert.ok(sustained <= most && sustained > most / 1.08, `${sustained} of ${most}`);
    }
    await assert.rejects(sustainedBy(serverUpTo(50), size), /sustains not even/);
  });

  it('have a client that notices a missing file and a single wrong byte', function () {
    need(this, hasProgram('gcc'), 'gcc');
    const statusOf = (...work) => {
      const [program, ...args] = loadCommand(...work);
      return spawnSync(program, args).status;
    };
    const spoil = (file, at) => fs.writeFileSync(file, fs.readFileSync(file).fill('?', at, at + 1));
    const [large, names] = [`${scratch}/large`, `${scratch}/names/`];
    const random = ['stat', [names, names], { count: 50, first: 1 }];
    const checks = [random, ['verify', [large], { count: 2 }], ['epoch', [scratch], { count: 100 }]];
    writeTree(scratch, { large: '', names: null });
    statusOf(...random.with(0, 'create'));
    statusOf('write', [large], { count: 2 });
    statusOf('fill', [scratch]);
    const statuses = () => checks.map((check) => statusOf(...check));
    assert.deepEqual([statuses(), fs.readdirSync(names).length], [[0, 0, 0], 100]);

    fs.rmSync(names + fs.readdirSync(names)[0]);
    spoil(large, 1_500_000);
    spoil(`${scratch}/0/sample-42`, 4095);
    assert.deepEqual(statuses(), [1, 1, 1]);
  });

  it('have a place on the page for every suite', () => {
    assert.deepEqual(
      Object.keys(SUITES).filter((name) => !PAGE.includes(`<!-- /${name} -->`)),
      [],
    );
  });

  it("write a suite's table and chart, and keep the figures of those that did not run or failed", async () => {
    writeTree(scratch, { 'bench/README.md': PAGE, 'docs/performance.md': SUMMARY });
    const where = { date: '2030-01-02T03:04:05Z', machine: 'a machine' };
    const suite = (name, rate) => ({ name, ...where, ...resultOf({ fedfs: [rate], glusterfs: [10], moosefs: [20] }) });
    await writeDocs(scratch, [suite('epoch', 41), suite('own-file', 22), suite('shared-dir', 5)]);
    await writeDocs(scratch, [suite('own-file', 24), { name: 'epoch', ...where, problems: ['It failed.'] }]);

    const page = fs.readFileSync(`${scratch}/bench/README.md`, 'utf8');
    const targets = /<!-- targets -->(.*)<!-- \/targets -->/s.exec(page)[1];
    assert.deepEqual(targets.match(/\d\.\d\d(?= +\| ≥)|met(?= +\|)|missed/g), [
      '0.25',
      'missed',
      '1.20',
      'missed',
      '2.05',
      'met',
    ]);
    assert.match(targets, /1 of these 3 targets are met[^]*factor of 6\n.*factor of 1\.25\n/);
    assert.match(page, /\]\(charts\/own-file\.svg\)/);
    assert.match(fs.readFileSync(`${scratch}/bench/charts/own-file.svg`, 'utf8'), />FedFS<.*>24<.*>MooseFS<.*>20</s);
  });

  it('have every headline row in their figures, and the summary shows those figures', () => {
    const cellsOf = (text) => text.match(/^\|.*/gm).map((line) => line.replace(/[ -]+/g, ' '));
    const expected = cellsOf(headlineText(JSON.parse(FIGURES).suites));
    assert.equal(expected.length, 2 + HEADLINES.length);
    assert.deepEqual(cellsOf(SUMMARY), expected);
  });

  describe('as a command @slow', function () {
    this.timeout(300_000);
    const bench = (...args) => {
      fs.mkdirSync(`${scratch}/tmp`);
      const options = ['--quick', '--peers', 'local,floor,user', '--output', `${scratch}/figures.json`];
      return new Program(process.execPath, [MAIN, ...options, ...args], { env: { TMPDIR: `${scratch}/tmp` } });
    };
    const needSuites = (context, names) => {
      const missing = names.flatMap(missingFor);
      need(context, missing.length === 0, missing.join(', '));
    };
    const processesOfTheRun = () =>
      fs.readdirSync('/proc').filter((pid) => {
        try {
          return fs.readFileSync(`/proc/${pid}/environ`, 'latin1').includes(`TMPDIR=${scratch}/tmp`);
        } catch {
          return false;
        }
      });

    it('give FedFS and its peer a figure in every row', async function () {
      const names = ['private-dirs', 'own-file', 'epoch', 'imports', 'remote-tree', 'two-copies', 'operations'];
      needSuites(this, names);
      const { status, stdout, stderr } = await bench(...names).ended;
      assert.equal(status, 0, stdout + stderr);

      const { suites } = JSON.parse(fs.readFileSync(`${scratch}/figures.json`, 'utf8'));
      assert.deepEqual(
        suites.map(({ name, rows }) => [name, rows.length > 0]),
        names.map((name) => [name, true]),
      );
      for (const { name, fedfs, peer, others } of suites.flatMap(({ rows }) => rows)) {
        assert.ok(fedfs > 0 && (peer ?? others.at(-1).value) > 0, name);
      }
    });

    it('run on a busy host, and leave no computing process', async function () {
      needSuites(this, ['random-names']);
      const { status, stdout, stderr } = await bench('random-names', '--busy').ended;

      assert.equal(status, 0, stdout + stderr);
      assert.match(stdout, /create, one shared directory, random names, busy host +\| files\/s +\| \d/);
      assert.deepEqual(processesOfTheRun(), []);
    });

    it('have slow disks that are no faster than they say', async function () {
      needSuites(this, ['slow-disks']);
      const script = `
        const { execFileSync } = await import('node:child_process');
        const disk = await (await import('${DISKS}')).makeSlowDisk(50);
        disk.setSlow(true);
        const startMs = performance.now();
        execFileSync('dd', ['if=/dev/zero', 'of=' + disk.top + '/file', 'bs=8k', 'count=26', 'oflag=direct']);
        console.log(String(performance.now() - startMs));
        disk.setSlow(false);
        execFileSync('umount', [disk.top]);
        process.exit();`;
      const command = ['--mount', '--pid', '--kill-child', process.execPath, '--input-type=module', '-e', script];
      const { stdout, stderr } = await new Program('unshare', command, { env: { TMPDIR: scratch } }).ended;
      assert.ok(Number(stdout) >= 500, stdout + stderr);
    });

    it('leave no process or file after Ctrl-C', async function () {
      needSuites(this, ['shared-dir']);
      const program = bench('shared-dir', 'summaries');
      await eventually(() => !program.isRunning || processesOfTheRun().length > 8);
      const { status, stdout } = await program.stop('SIGINT');

      assert.equal(status, 130);
      assert.doesNotMatch(stdout, /summaries/);
      assert.deepEqual([processesOfTheRun(), fs.readdirSync(`${scratch}/tmp`)], [[], []]);
    });
  });
});
