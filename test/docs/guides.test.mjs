import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { configureMpi, startSlurm, startSsh } from '../job/launch/daemons.mjs';
import { Site } from '../job/launch/hosts.mjs';
import { ringAt } from '../job/launch/scenarios.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { firstMissingLine, follow, stepsOf } from './guide.mjs';
import { PROJECT } from './pages.mjs';

const PROGRAMS = 'unshare ip fusermount3 munged slurmctld slurmd sshd mpicc python3 rsync nfs-cp'.split(' ');

/** The guides write in /etc, which must not be the real machine's. */
const OWN_ETC = `mkdir /run/etc /run/etc-work
  mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work overlay /etc
  cp --remove-destination /srv/site/{passwd,group,hosts} /etc`;

/** The hosts have no systemd. This does what `systemctl enable --now UNIT` does with the unit's ExecStart. */
const SYSTEMCTL = `#!/bin/bash
test "$1 $2" = 'enable --now' || exit
command=$(sed -n "s/%l/$(hostname)/; s/^ExecStart=//p" "/etc/systemd/system/$3.service")
setsid $command < /dev/null &> "/run/$3.log" &
`;

describe('the guides', () => {
  it('are all followed here', () => {
    const names = fs.readdirSync(path.join(PROJECT, 'docs/guides')).map((file) => path.basename(file, '.md'));
    const withCommands = names.filter((name) => stepsOf(name).length > 0);
    assert.deepEqual(withCommands, ['dnfs', 'lost-node', 'mpi-slurm', 'training']);
  });

  it('fail if a line of their output is missing, different or out of order', () => {
    const output = 'a:   1 (of 2)\nb\n';
    assert.equal(firstMissingLine(['a: ... (of 2)', 'b'], output), undefined);
    assert.equal(firstMissingLine(['a: 1'], output), 'a: 1');
    assert.equal(firstMissingLine(['b', 'a...'], output), 'a...');
  });
});

describe('a reader of the guides @slow', function () {
  this.timeout(300_000);
  let site;

  before(async function () {
    need(this, isRoot && fs.existsSync('/dev/fuse'), 'root and FUSE');
    need(this, PROGRAMS.every(hasProgram), 'Slurm, munge, sshd, Open MPI, Python, rsync and libnfs-utils');
    site = new Site();
    await site.boot();
    await Promise.all(site.hosts.map((host) => host.asRoot(OWN_ETC)));
    await Promise.all([startSlurm(site), startSsh(site), configureMpi(site)]);
    // The site forces a terminal on ssh to try the launcher, which rsync cannot work with.
    await site.login.asRoot('sed -i /RequestTTY/d /etc/ssh/ssh_config');
  });
  afterEach('is left with no process, mount or secret', async function () {
    try {
      if (this.currentTest.state === 'passed') await site.becomesClean();
    } finally {
      await Promise.all(site.hosts.map((host) => host.reset()));
    }
  });
  after(() => site?.close());

  const hostsWith = (file) => site.compute.filter((host) => fs.existsSync(host.path(file)));

  it('trains on a data set, resumes, and goes back to an earlier checkpoint', async () => {
    const [host] = site.compute;
    await follow(site, 'training', { host });

    const shardCounts = site.compute.map((each) => Object.keys(each.tree('/srv/scratch/dataset')).length);
    assert.deepEqual(shardCounts, [4, 4, 4]);
    assert.equal(hostsWith('/srv/scratch/checkpoints/model.json').length, 2);
    assert.equal(JSON.parse(host.tree('/home/ada/checkpoints')['/model.json']).passes, 5);
  });

  it('runs an MPI job under Slurm, and resumes it', async () => {
    await follow(site, 'mpi-slurm', { folder: '/srv/shared' }).catch(async (error) => {
      // A batch job prints to its log, so the cause is only there.
      const logs = await site.login.asRoot('tail -n 30 /srv/shared/*.log /run/slurmctld.log || true');
      assert.fail(`${error.message}\n${logs}`);
    });
    assert.deepEqual(site.login.tree('/srv/shared/checkpoints'), ringAt(200));
  });

  it('loses a node, brings it back and gives it up', async () => {
    await follow(site, 'lost-node');
    assert.deepEqual(site.login.tree('/home/ada/drill/rescued'), {
      '/data/copied': 'one\n',
      '/data/single': 'two\n',
      '/emergency-checkpoint': 'saved\n',
    });
  });

  // This comes last, since its servers stay up.
  it('sets up DNFS for a lab', async () => {
    for (const host of site.compute) fs.writeFileSync(host.path('/srv/bin/systemctl'), SYSTEMCTL, { mode: 0o755 });
    const steps = stepsOf('dnfs');
    const mounting = steps.pop();
    await follow(site, 'dnfs', { steps });
    assert.equal(hostsWith('/srv/lab/shared/hello').length, 2);

    // Only the guest has Linux's NFS client. There, test/frontends/nfs/kernel.host.mjs runs the command that a node prints.
    const log = fs.readFileSync(site.compute[0].path('/run/fedfs-dnfs.log'), 'utf8');
    assert.equal(mounting.script, `# As root on login:\n${/mount -t nfs .*/.exec(log)[0]}`);
  });
});
