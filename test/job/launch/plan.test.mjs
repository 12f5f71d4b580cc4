import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import { PassThrough } from 'node:stream';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { ConfigError } from '#dist/base/errors.js';
import { readHosts } from '#dist/job/launch/remote/host-list.js';
import { planOf } from '#dist/job/launch/plan.js';
import { joinPieces, sendInPieces } from '#dist/job/launch/remote/relay.js';
import { makeScratch, removeScratch } from '../../support/cluster.mjs';
import { hasProgram, need } from '../../support/needs.mjs';

const CONFIGS = fileURLToPath(new URL('../../../cluster-configs', import.meta.url));

function assertRefused(attempt, pattern) {
  assert.throws(attempt, (error) => error instanceof ConfigError && pattern.test(error.message));
}

describe('a staging path within the mount', () => {
  it('is refused before the job', () => {
    const flags = { hosts: 'h', dir: ['/s'], mount: `${os.tmpdir()}/m`, stageOut: [`/out:${os.tmpdir()}/m/out`] };
    assertRefused(() => planOf(flags), /within the mount/);
  });
});

function inJob(hosts, work) {
  Object.assign(process.env, { SLURM_JOB_ID: '7', SLURM_JOB_NODELIST: hosts });
  try {
    return work();
  } finally {
    delete process.env.SLURM_JOB_ID;
    delete process.env.SLURM_JOB_NODELIST;
  }
}

describe('planning a launch', () => {
  let root;
  const saved = (name, content) => {
    fs.writeFileSync(`${root}/${name}`, content);
    return `${root}/${name}`;
  };
  before(() => (root = makeScratch()));
  after(() => removeScratch(root));

  describe('a host list', () => {
    it("expands as Slurm's own scontrol does", function () {
      need(this, hasProgram('scontrol'), "Slurm's commands");
      const env = { ...process.env, SLURM_CONF: saved('slurm.conf', 'ClusterName=x\nSlurmctldHost=localhost\n') };
      for (const list of [
        'gpu[01-08,12],login',
        'r[1-2]n[1-4]',
        'n[8-11] m[098-101]',
        'a[1,03,5-5]',
        '[01-02]',
        'x-1.lab',
      ]) {
        const { stdout } = spawnSync('scontrol', ['show', 'hostnames', list], { env, encoding: 'utf8' });
        assert.deepEqual(readHosts(list), stdout.trim().split('\n'));
      }
    });

    it("takes pdsh's users and suffixes, addresses and repeats", () => {
      assert.deepEqual(readHosts('me@n[1-2]-ib, 10.0.0.[9-10],fd00::1,[fd00::2],me@n1-ib,'), [
        ...['me@n1-ib', 'me@n2-ib', '10.0.0.9', '10.0.0.10', 'fd00::1', 'fd00::2'],
      ]);
    });

    it('is refused if it is malformed, endless, or could pass for an option', () => {
      for (const [list, cause] of [
        [',', /names no host/],
        ['gpu[1-3', /do not pair up/],
        ['gpu[[1]]', /do not pair up/],
        ['gpu[3-1]', /"3-1" is not a number or a rising range/],
        ['gpu[]', /"" is not a number/],
        ['-V', /"-V" is not a host's name/],
        ['a;b', /not a host's name/],
        ['n[1-999999999999]', /more than 4095 hosts/],
        ['a[1-999]b[1-999]c[1-999]', /more than 4095 hosts/],
        ['@', /@FILE/],
      ]) {
        assertRefused(() => readHosts(list), cause);
      }
      assert.equal(readHosts('n[1-4095]').length, 4095);
    });
  });

  describe('a host file', () => {
    const TEXT = `# the rack's hosts\n\n01 slots=4 max-slots = 8\n01\n\tgpu[1-2]:16  # MPICH\nbig 32\nib:2:ib0\nfd00::1\n`;
    const HOSTS = ['01', 'gpu1', 'gpu2', 'big', 'ib', 'fd00::1'];

    it('gives the same hosts however it was saved', () => {
      const crlf = TEXT.replaceAll('\n', '\r\n');
      const utf16 = Buffer.from(`\ufeff${crlf}`, 'utf16le');
      for (const content of [TEXT, TEXT.trim(), crlf, `\ufeff${crlf}`, utf16, Buffer.from(utf16).swap16()])
        assert.deepEqual(readHosts(`@${saved('hosts', content)}`), HOSTS);
    });

    it("takes PBS's line for each core of a large job", () => {
      const lines = Array.from({ length: 4000 }, (_, index) => `node${index}.cluster.example\n`.repeat(128));
      assert.equal(readHosts(`@${saved('hosts', lines.join(''))}`).length, 4000);
    });

    it('is refused with the line and the cause', () => {
      assertRefused(
        () => readHosts(`@${saved('bad', 'a\r\n\r\nb/c\r\n')}`),
        /bad, line 3, "b\/c" is not a host's name/,
      );
      for (const encoding of ['latin1', 'utf16le']) {
        const file = saved('encoded', Buffer.from(`# café\n${TEXT}`, encoding));
        assertRefused(() => readHosts(`@${file}`), /line 1, the text is not UTF-8, nor UTF-16 with a byte-order mark/);
      }
      assertRefused(() => readHosts(`@${saved('empty', '# none\n')}`), /names no host/);
      assertRefused(() => readHosts(`@${root}/absent`), /Cannot read .*absent: no such file/);
      assertRefused(() => readHosts('@/dev/zero'), /larger than the limit of 64 MiB/);
    });
  });

  describe('nodes', () => {
    const placesOf = ({ specs }) =>
      specs.filter(({ isWitness }) => !isWitness).map(({ node, host }) => `${node.name} on ${host}`);

    it('are named after their hosts, with one mount and its own NFS ports on each', () => {
      assert.deepEqual(placesOf(planOf({ hosts: 'me@a,01', dir: ['/s'] })), ['a on me@a', '01 on 01']);
      const { config } = planOf({ hosts: 'h[1-2]', dir: ['/s', 'ssd=/t'], mount: '/m', nfs: '2049' });
      assert.deepEqual(
        config.nodes.map(({ name, mount, nfs }) => [name, mount, nfs.port]),
        [
          ['h1-1', '/m', 2049],
          ['h1-ssd', undefined, 2050],
          ['h2-1', '/m', 2049],
          ['h2-ssd', undefined, 2050],
        ],
      );
    });

    it("run on a job's hosts, unless the options or the file say otherwise", () => {
      const config = saved('two.yaml', 'nodes: [{ name: h2, dir: /s }, { name: x, address: "h1:7001", dir: /s }]');
      inJob('h[1-2]', () => {
        assert.deepEqual(planOf({ dir: ['/s'] }).route, { kind: 'slurm', jobId: '7' });
        assert.deepEqual(placesOf(planOf({ dir: ['/s'] })), ['h1 on h1', 'h2 on h2']);
        assert.deepEqual(placesOf(planOf({ dir: ['/s'], launcher: 'slurm', hosts: 'h2' })), ['h2 on h2']);
        assert.deepEqual(placesOf(planOf({ config })), ['h2 on h2', 'x on h1']);
        assert.equal(planOf({ dir: ['/s'], hosts: 'h1' }).route.kind, 'ssh');
        assert.equal(planOf({ dir: ['/s'], launcher: 'local' }).route.kind, 'local');
        assert.equal(planOf({ config: saved('one.yaml', 'nodes: [{ name: a, dir: a }]') }).route.kind, 'local');
        assertRefused(() => planOf({ dir: ['/s'], launcher: 'slurm', hosts: 'h3' }), /h3 is not in this job/);
      });
      assertRefused(() => planOf({ config, hosts: 'h2' }), /line 1, the node "x" is on none of the hosts/);
    });

    it('are refused where the launcher has no hosts for them', () => {
      assertRefused(() => planOf({ dir: ['/s'], launcher: 'slurm' }), /needs an allocation/);
      assertRefused(() => planOf({ dir: ['/s'], launcher: 'ssh' }), /give --hosts/);
      assertRefused(() => planOf({ dir: ['/s'], launcher: 'local', hosts: 'a' }), /this machine only/);
      assertRefused(() => planOf({ dir: ['/s', '/t'], hosts: 'n[1-2048]' }), /more than 4095 nodes/);
    });
  });

  it('gets any report through lines that srun keeps whole, mixed with those of other hosts', () => {
    const text = fc.string({ unit: 'binary', maxLength: 2000, size: 'max' });
    const linesOf = (sender, version) => {
      const stream = new PassThrough({ highWaterMark: 1 << 20 });
      sendInPieces(stream, sender, { type: 'hello', version });
      return String(stream.read()).split('\n');
    };
    const property = fc.property(text, text, (first, second) => {
      const heard = {};
      const onLine = joinPieces((sender, { version }) => (heard[sender] = version));
      const [a, b] = [linesOf('a', first), linesOf('b', second)];
      while (a.length + b.length > 0) {
        for (const line of [a.shift(), 'Welcome', b.shift()].filter(Boolean)) {
          assert.ok(Buffer.byteLength(line) < 1024);
          onLine(line);
        }
      }
      assert.deepEqual(heard, { a: first, b: second });
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  });

  // The others are run, in clusters.test.mjs and cli/launch.test.mjs.
  describe('cluster-configs', () => {
    it('has an RDMA configuration for any hosts', () => {
      const { config } = planOf({ config: `${CONFIGS}/rdma.yaml`, hosts: 'h[1-2]', dir: ['/s'], interface: 'ib0' });
      assert.deepEqual([config.transport, config.nodes.length], ['rdma', 2]);
    });

    it('has a DNFS configuration, and a unit that systemd accepts', function () {
      const { config } = planOf({ config: saved('dnfs.yaml', fs.readFileSync(`${CONFIGS}/dnfs.yaml`)) });
      assert.deepEqual(
        config.nodes.map(({ nfs }) => nfs.port),
        [2049, 2049, 2049],
      );
      need(this, hasProgram('systemd-analyze'), 'systemd');
      const { status, stderr } = spawnSync('systemd-analyze', ['verify', `${CONFIGS}/fedfs-dnfs.service`], {
        encoding: 'utf8',
      });
      assert.deepEqual({ status, complaints: stderr.match(/.*fedfs-dnfs.*/g) }, { status: 0, complaints: null });
    });
  });
});
