import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';
import { configureMpi, startSlurm, startSsh } from './daemons.mjs';
import { Site } from './hosts.mjs';
import { assertEnds, behavesAsALauncher, CONFIGS, EXAMPLES, ringAt, signal, UNTIL_DONE } from './scenarios.mjs';

const PROGRAMS = ['unshare', 'ip', 'fusermount3', 'munged', 'slurmctld', 'slurmd', 'sshd', 'mpicc.openmpi'];
const ENDLESS = 10 ** 15;
const SAVES_ON_SIGTERM = `trap 'trap "" TERM; sleep 0.2; hostname > /tmp/fed/$(hostname); exit 7' TERM; echo running; while :; do sleep 1 & wait; done`;
const SAVED = { '/gpu01': 'gpu01\n', '/gpu02': 'gpu02\n', '/gpu03': 'gpu03\n' };

describe('an ordinary user on a cluster without a shared file system @slow', function () {
  this.timeout(300_000);
  let site;

  before(async function () {
    need(this, isRoot && fs.existsSync('/dev/fuse'), 'root and FUSE');
    need(this, PROGRAMS.every(hasProgram), 'Slurm, munge, sshd and Open MPI');
    site = new Site();
    await site.boot();
    const compile = `mpicc.openmpi -O2 -Wall -Wextra -Werror -o /srv/site/ring ${EXAMPLES}/mpi-checkpoint/ring.c`;
    await Promise.all([startSlurm(site), startSsh(site), configureMpi(site), site.login.asRoot(compile)]);
  });
  afterEach('leaves no process, mount or secret on any host', async function () {
    try {
      if (this.currentTest.state === 'passed') await site.becomesClean();
    } finally {
      await site.login.output('scancel --me');
      await Promise.all(site.hosts.map((host) => host.reset()));
      await eventually(async () => (await site.login.output('squeue --noheader')) === '');
    }
  });
  after(() => site?.close());

  describe('over ssh', () => {
    const FUNCTIONS = `launch() { fedfs "$1" --hosts 'gpu[01-03]' "\${@:2}"; }
      everywhere() { for host in gpu0{1,2,3}; do ssh -T $host "$(declare -px FEDFS_CONFIG FEDFS_MOUNT 2> /dev/null); $1"; done; }
      export -f everywhere`;
    const start = (script, ...args) => site.login.start(`${FUNCTIONS}; ${script}`, args);

    behavesAsALauncher({
      start,
      get site() {
        return site;
      },
      get home() {
        return site.login;
      },
    });

    it("stages in, runs MPI ranks that read each other's files, and stages out", async () => {
      await site.login.write('/home/ada', { '/hosts': 'gpu01 slots=1\ngpu02 slots=1\ngpu03 slots=1\n' });
      await site.login.write('/home/ada/in', ringAt(5));
      const program =
        start(`fedfs run --hosts @hosts --dir /srv/scratch --mount /tmp/fed --stage-in in:/ring --stage-out /ring:out -- \
          mpirun.openmpi --hostfile hosts /srv/site/ring /tmp/fed/ring 20`);
      assert.match((await assertEnds(program, 0)).stdout, /Starting at step 5.\s+Saved step 20./);
      assert.deepEqual(site.login.tree('/home/ada/out'), ringAt(20));
    });

    it('stages out what is saved after SIGTERM to the launcher, the agents and the nodes', async () => {
      const script = `trap "everywhere 'hostname > /tmp/fed/\\$(hostname)'; exit 7" TERM; ${UNTIL_DONE}`;
      const program = start('launch run --dir /srv/scratch --mount /tmp/fed --stage-out /:out -- bash -c "$1"', script);
      await program.printed(/^running$/m);
      for (const host of site.compute) await signal(host, 'TERM', /^fedfs (node|agent)/);
      await signal(site.login, 'TERM', /^\S+ \S+main.js run /);
      await assertEnds(program, 7);
      assert.deepEqual(site.login.tree('/home/ada/out'), SAVED);
    });

    it('gives up a host that has gone silent, and fails the run for want of its files', async () => {
      const last = site.compute[2];
      await last.write('/srv/scratch', { '/only-here': '' });
      const program = start('launch run --dir /srv/scratch -- bash -c "$1"', UNTIL_DONE);
      await program.printed(/^running$/m);
      await signal(last, 'STOP', /^fedfs (node|agent)/);
      await site.login.write('/home/ada', { '/done': '' });
      assert.match((await assertEnds(program, 125)).stderr, /Host gpu03 failed \(there is no answer\)[^]*out of reach/);
      await signal(last, 'CONT', /^fedfs (node|agent)/);
    });

    it('says which host cannot be reached, and which hangs', async () => {
      const refused = await assertEnds(start('fedfs run --hosts alias-of-gpu03,login --dir /srv/scratch -- true'), 125);
      assert.match(
        refused.stderr,
        /^fedfs: Host login failed \(ssh: .*Connection refused\); check that "ssh login true"/,
      );
      await site.compute[1].write('/home/ada', { '/.bashrc': 'cat > /dev/null' });
      await site.login.write('/home/ada', { '/quick.yaml': 'startTimeout: 1s' });
      const hung = await assertEnds(start('fedfs up --config quick.yaml --hosts gpu02 --dir /srv/scratch'), 1);
      assert.match(hung.stderr, /^fedfs: Host gpu02 did not start within startTimeout/);
    });

    it('finds FedFS on PATH where it is installed elsewhere, and says where it is missing or of another version', async () => {
      const [greeter, bare] = site.compute;
      await greeter.write('/home/ada', { '/.bashrc': 'printf "Welcome"; echo "Mind the quota" >&2' });
      await bare.write('/home/ada', { '/.bashrc': 'PATH=/nowhere' });
      const launch = (host) =>
        start(`node own/dist/cli/main.js run --hosts ${host} --dir /srv/scratch -- echo started`);
      await site.login.output(
        'mkdir own; cp -r /srv/fedfs/{dist,package.json} own; ln -s /srv/fedfs/{node_modules,build} own',
      );
      assert.equal((await assertEnds(launch('gpu01'), 0)).stdout, 'started\n');
      assert.match((await assertEnds(launch('gpu02'), 125)).stderr, /Host gpu02 failed \(.*not found\); install FedFS/);
      await site.login.output(`sed -i 's/"version": "[^"]*"/"version": "99.0.0"/' own/package.json`);
      assert.match(
        (await assertEnds(launch('gpu01'), 125)).stderr,
        /Host gpu01 failed \(it has FedFS .*, not 99.0.0\)/,
      );
    });

    it('runs ssh.yaml with a shared TMPDIR, and has down try again a host that it could not reach', async () => {
      const exported = await site.login.output(
        `TMPDIR=/srv/shared fedfs up --config ${CONFIGS}/ssh.yaml --launcher ssh`,
      );
      const last = site.compute[2];
      await last.write('/home/ada', { '/.bashrc': 'echo "Closed for repairs" >&2; exit 1' });
      const { stderr } = await assertEnds(start(`${exported} ssh -T gpu01 'touch /tmp/fed/made'; fedfs down`), 1);
      assert.match(stderr, /^fedfs: Host gpu03 failed \(Closed for repairs\)/);
      assert.deepEqual(site.compute[0].tree('/srv/scratch'), { '/made': '' });
      await last.write('/home/ada', { '/.bashrc': '' });
      await site.login.output(`${exported} fedfs down`);
      assert.deepEqual(site.login.tree('/srv/shared'), {});
    });
  });

  describe('under Slurm', () => {
    const FUNCTIONS = `launch() { fedfs "$@"; }; everywhere() { srun bash -c "$1"; }; export -f everywhere`;
    // The job has every CPU and all memory, and its own steps want them all.
    const SHAPE = '--nodes=3 --ntasks-per-node=1 --cpus-per-task=2 --time=60 --no-kill';
    const batchHost = () => site.compute[0];

    /** Submits a job, and gives what it prints and its status as if it ran here. */
    function submit(options, ...args) {
      const script = `log=/srv/shared/job; touch $log.out $log.err
        job=$(sbatch --parsable --output=$log.out --error=$log.err ${options} "$@") || exit
        while test -n "$(squeue --noheader --jobs=$job)"; do sleep 0.2; done & waiter=$!
        follow() { tail -n +1 -s 0.05 --pid=$waiter -f $1; }
        follow $log.out & follow $log.err >&2 &
        wait; rm $log.*; [[ $(scontrol show job $job) =~ ExitCode=([0-9]+):0 ]] && exit \${BASH_REMATCH[1]}`;
      return site.login.start(script, args);
    }
    function start(script, ...args) {
      fs.writeFileSync(site.login.path('/home/ada/job'), `#!/bin/bash\n${FUNCTIONS}\n${script}`);
      return submit(`${SHAPE} job`, ...args);
    }
    const allRunning = (program) => program.printed(/(^running\n){3}/m);

    behavesAsALauncher({
      start,
      get site() {
        return site;
      },
      get home() {
        return batchHost();
      },
    });

    it('runs the MPI example, which saves on scancel and resumes in the next job', async () => {
      for (const host of site.compute) await host.output('cp /srv/site/ring .; mkdir checkpoints');
      const example = `${EXAMPLES}/mpi-checkpoint/job.sbatch`;
      const first = submit(example, '/srv/scratch', ENDLESS);
      await first.printed(/Starting at step 0/);
      await site.login.output('scancel --me');
      const { stdout, stderr } = await first.ended;
      assert.match(stdout, /Saved step/, stderr);
      const step = Number(/Saved step (\d+)/.exec(stdout)[1]);
      await site.becomesClean();
      assert.deepEqual(batchHost().tree('/home/ada/checkpoints'), ringAt(step));

      for (const host of site.compute) await host.output('rm -r /srv/scratch/checkpoints');
      const second = await assertEnds(submit(example, '/srv/scratch', step + 10), 0);
      assert.match(second.stdout, new RegExp(`Starting at step ${step}\\.`));
      assert.deepEqual(batchHost().tree('/home/ada/checkpoints'), ringAt(step + 10));
    });

    it('stages out what is saved at the time limit', async () => {
      const program = start(
        'exec fedfs run --dir /srv/scratch --mount /tmp/fed --stage-out /:out -- srun -K0 bash -c "$1"',
        SAVES_ON_SIGTERM,
      );
      await allRunning(program);
      await site.login.asRoot('scontrol update JobId=$(squeue -h -o %A) EndTime=now');
      assert.match((await program.ended).stderr, /DUE TO TIME LIMIT/);
      await site.becomesClean();
      assert.deepEqual(batchHost().tree('/home/ada/out'), SAVED);
    });

    for (const [what, command] of [
      ['srun', 'srun -K0 bash -c "$1"'],
      ['a script that calls srun', `bash -c 'srun -K0 bash -c "$0"; true' "$1"`],
    ]) {
      it(`has --stop-before reach the tasks of ${what}, following a limit that changes`, async () => {
        const program = start(
          `fedfs run --dir /srv/scratch --mount /tmp/fed --stage-out /:out --stop-before 30m -- ${command}`,
          SAVES_ON_SIGTERM,
        );
        await allRunning(program);
        await site.login.output('scontrol update JobId=$(squeue -h -o %A) TimeLimit=30');
        assert.match((await assertEnds(program, what === 'srun' ? 7 : 143)).stderr, /time limit is 30m away/);
        assert.deepEqual(batchHost().tree('/home/ada/out'), SAVED);
      });
    }

    it('refuses --stop-before beyond the limit, and warns of a script that SIGTERM would end', async () => {
      const program = start(`fedfs run --dir /srv/scratch --stop-before 2h -- true; test $? = 2 || exit 1
        fedfs run --launcher local --dir /srv/scratch --stage-out /:out -- true; exit`);
      const { stderr } = await assertEnds(program, 0);
      assert.match(stderr, /less than the time that the job has left[^]*write "exec fedfs run"/);
    });

    it('leaves nothing of up after scancel', async () => {
      const program = start(`eval "$(fedfs up --dir /srv/scratch --mount /tmp/fed)"; echo running; exec sleep 600`);
      await program.printed(/^running$/m);
      await site.login.output('scancel --me');
      await program.ended;
    });

    it('runs the word count example with slurm.yaml', async () => {
      const texts = { '/a': 'The cat\nthe hat', '/b': 'A cat, the CAT.', '/more/c': 'the end' };
      await batchHost().write('/home/ada/texts', texts);
      const program = start(
        `fedfs run --config ${CONFIGS}/slurm.yaml --dir /srv/scratch --stage-in ./texts:/texts -- \
           sh -c 'srun --ntasks-per-node=1 node $0 map && node $0 reduce' ${EXAMPLES}/word-count.mjs`,
      );
      assert.equal((await assertEnds(program, 0)).stdout, '4 the\n3 cat\n1 a\n1 end\n1 hat\n');
    });

    // This comes last, since the host stays down.
    it('goes on when Slurm takes a failed host out of the job', async () => {
      const script = `eval "$(fedfs up --dir /srv/scratch)"
        fedfs run --dir /srv/scratch -- bash -c "$1"; echo "run: $?"; fedfs down`;
      const program = start(script, UNTIL_DONE);
      await program.printed(/^running$/m);
      const last = site.compute[2];
      await site.login.asRoot('scontrol update NodeName=gpu03 State=DOWN Reason=test');
      await eventually(() => program.stderr.includes('Host gpu03 failed'));
      await last.reset();
      await batchHost().write('/home/ada', { '/done': '' });
      assert.match((await assertEnds(program, 0)).stdout, /^run: 125$/m);
    });
  });
});
