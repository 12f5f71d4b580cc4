// What must hold over ssh and under Slurm alike.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../support/cluster.mjs';
import { COMPUTE_HOSTS } from './hosts.mjs';

export const EXAMPLES = '/srv/fedfs/examples';
export const CONFIGS = '/srv/fedfs/cluster-configs';
/** A command that runs until the test makes the file `done`. */
export const UNTIL_DONE = 'echo running; until test -e done; do sleep 0.05; done';
const ODD = `a b'"$HOME;\`id\`\\\n*`;

/** The checkpoint that the example's ring.c must have at `step`. */
export function ringAt(step) {
  let values = [1, 2, 3];
  for (let done = 0; done < step; done++)
    values = values.map((value, rank, all) => (value + all.at(rank - 1)) % 1_000_003);
  return Object.fromEntries(values.map((value, rank) => [`/rank-${rank}`, `${step} ${value}\n`]));
}

export async function assertEnds(program, wantedStatus) {
  const result = await program.ended;
  assert.equal(result.status, wantedStatus, result.stdout + result.stderr);
  return result;
}

export async function signal(host, name, pattern) {
  const pids = host.processes().flatMap(({ pid, command }) => (pattern.test(command) ? pid : []));
  assert.notDeepEqual(pids, []);
  await host.asRoot(`kill -${name} "$@"`, ...pids);
}

/**
 * @param context.site
 * @param context.home The host on which scripts run.
 * @param context.start Runs a script there. In it, `launch run|up` is fedfs on all compute hosts, and `everywhere SCRIPT` runs
 *   a script on each of them.
 */
export function behavesAsALauncher(context) {
  const start = (script, ...args) => context.start(`set -e; ${script}`, ...args);
  const homeTree = (folder) => context.home.tree(`/home/ada/${folder}`);
  const letFinish = () => context.home.write('/home/ada', { '/done': '' });

  it('passes paths and arguments as text, gives each host its own node, and keeps the secret off all lists', async () => {
    const { site, home } = context;
    for (const host of site.compute) await host.write(`/srv/scratch/${ODD}`, { [`/of-${host.name}`]: '' });
    const secret = 'a secret that a test can look for';
    await home.write('/home/ada', {
      [`/in${ODD}/${ODD}`]: 'odd',
      '/job.yaml': 'secretFile: secret',
      '/secret': secret,
    });
    const command = `everywhere 'hostname > "$FEDFS_MOUNT/by-$(hostname)"; fedfs mkdir /$(hostname)'
      fedfs status --json > status; printf %s "$1" > argument; ${UNTIL_DONE}`;
    const program = start(
      `chmod 600 secret; mkdir "/tmp/$1"; export TMPDIR="/tmp/$1"
       launch run --config job.yaml --dir "/srv/scratch/$1" --mount "/tmp/mount$1" --interface ib0 --log-level debug \
         --stage-in "in$1:/in$1" --stage-out "/in$1:out$1" -- bash -c "$2" bash "$1"`,
      ODD,
      command,
    );
    await program.printed(/^running$/m);
    const processes = site.hosts.flatMap((host) => host.processes());
    await letFinish();
    const { stderr } = await assertEnds(program, 0);

    const visible = JSON.stringify([processes, stderr]);
    for (const encoding of ['utf8', 'base64', 'hex'])
      assert.ok(!visible.includes(Buffer.from(secret).toString(encoding)));
    const read = (name) => fs.readFileSync(home.path(`/home/ada/${name}`), 'utf8');
    assert.equal(read('argument'), ODD);
    assert.deepEqual(homeTree(`out${ODD}`), { [`/${ODD}`]: 'odd' });
    assert.deepEqual(
      JSON.parse(read('status')).nodes.map(({ name, address }) => [name, address.split(':')[0]]),
      site.compute.map((host) => [host.name, host.address('ib0')]),
    );
    for (const host of site.compute) {
      const own = Object.keys(host.tree(`/srv/scratch/${ODD}`)).filter((name) => name.includes('gpu'));
      assert.deepEqual(own.sort(), [`/by-${host.name}`, `/${host.name}`, `/of-${host.name}`]);
      assert.deepEqual(fs.readdirSync(host.path(`/tmp/${ODD}`)), []);
    }
  });

  it('names the host that fails to start and why, and stops the rest', async () => {
    const [first, , last] = context.site.compute;
    for (const host of [first, last]) await host.write('/srv/scratch/store', {});
    const program = start('launch run --dir /srv/scratch/store --mount /tmp/fed -- echo started');
    const { stdout, stderr } = await assertEnds(program, 125);
    assert.match(stderr, /^fedfs: On gpu02: The store \/srv\/scratch\/store does not exist; /m);
    assert.doesNotMatch(stdout, /started/);
  });

  it('has nodes that flush, unmount and exit when the launcher is killed and the command has ended', async () => {
    const { site, home } = context;
    const [writer, store] = site.compute;
    await store.write('/srv/scratch', { '/log': '' });
    const program = start(
      `launch run --dir /srv/scratch --mount /tmp/fed -- sh -c "$1" & ${UNTIL_DONE} > /dev/null`,
      `echo started; ${UNTIL_DONE}`,
    );
    await program.printed(/^started$/m);
    const holder = writer.start(
      `exec node -e "fs.writeSync(fs.openSync('/tmp/fed/log', 'r+'), 'never closed'); console.log('written'); setInterval(() => {}, 1000)"`,
    );
    await holder.printed(/written/);
    await signal(home, 'KILL', /^\S+ \S+main.js run /);
    await letFinish();
    const isOurs = (leftover) => /fedfs (node|agent|watchdog)|fuse.fedfs|: fedfs-/.test(leftover);
    await eventually(() => !site.hosts.some((host) => host.leftovers().some(isOurs)));
    assert.deepEqual(store.tree('/srv/scratch'), { '/log': 'never closed' });
    await signal(writer, 'KILL', /^node -e/);
    await assertEnds(program, 0);
  });

  it('keeps two federations on the same hosts apart, and has down stage out to a shared disk', async () => {
    const { site } = context;
    for (const host of site.compute)
      await host.write('/srv/scratch', { [`/one/${host.name}`]: '1', '/two/other': '2' });
    const program = start(
      `eval "$(launch up --dir /srv/scratch/one --mount /tmp/one --stage-out /:/srv/shared/out)"; first=$FEDFS_CONFIG
       eval "$(launch up --dir /srv/scratch/two)"
       everywhere 'echo $(ls /tmp/one)'; fedfs ls /; fedfs down --config "$first"; fedfs down --stage-out /other:other`,
    );
    const { stdout, stderr } = await assertEnds(program, 0);
    assert.equal(stdout, `${`${COMPUTE_HOSTS.join(' ')}\n`.repeat(3)}other\n`);
    assert.match(stderr, /3 done by the nodes/);
    assert.deepEqual(site.login.tree('/srv/shared/out'), { '/gpu01': '1', '/gpu02': '1', '/gpu03': '1' });
    assert.deepEqual(homeTree('.'), { '/other': '2' });
  });

  for (const [command, status] of [
    ['run', 125],
    ['up', 0],
  ]) {
    it(`keeps the mount of a killed node failing until the end of ${command}, and then clears it`, async () => {
      const launch = `launch ${command} --replicas 3 --dir /srv/scratch --mount /tmp/fed`;
      const script = command === 'run' ? `${launch} -- sh -c "$1"` : `eval "$(${launch})"; sh -c "$1"; fedfs down`;
      const program = start(script, UNTIL_DONE);
      await program.printed(/^running$/m);
      const victim = context.site.compute[1];
      await signal(victim, 'KILL', /^fedfs node/);
      await eventually(() => victim.processes().some(({ command }) => command.startsWith('fedfs standby')));
      assert.match((await victim.start('mkdir -p /tmp/fed/out').ended).stderr, /not connected/);
      await letFinish();
      const { stderr } = await assertEnds(program, status);
      if (command === 'run') assert.match(stderr, /Mount gpu02:\/tmp\/fed stopped working/);
      assert.deepEqual(
        victim.leftovers().filter((leftover) => /fuse.fedfs|standby/.test(leftover)),
        [],
      );
    });
  }

  it('goes on with replicas when a host loses its processes and its disk, and stages out everything', async () => {
    const program = start(
      `launch run --config ${CONFIGS}/replicated.yaml --dir /srv/scratch --mount /tmp/fed --stage-out /:out -- bash -c "$1"`,
      `everywhere 'hostname > /tmp/fed/$(hostname)'; ${UNTIL_DONE}`,
    );
    await program.printed(/^running$/m);
    await signal(context.site.compute[2], 'KILL', /^fedfs (agent|node)/);
    await eventually(() => /warn: (Host gpu03 failed|Node "gpu03" was killed)/.test(program.stderr));
    await context.site.compute[2].reset();
    await letFinish();
    await assertEnds(program, 0);
    assert.deepEqual(homeTree('out'), { '/gpu01': 'gpu01\n', '/gpu02': 'gpu02\n', '/gpu03': 'gpu03\n' });
  });
}
