import assert from 'node:assert/strict';
import fs from 'node:fs';
import { mountsUnder, startCluster } from '../../support/cluster.mjs';
import { NOBODY, python, shell } from './mounts.mjs';
import { makeSource, WORKLOADS } from './workloads.mjs';

const AS_NOBODY = { uid: NOBODY, gid: NOBODY };

describe('mounts through fusermount3', () => {
  let cluster;
  let env;
  let mounts;
  let count = 0;

  before(async () => {
    fs.chmodSync('/dev/fuse', 0o666);
    const nodes = { a: { mount: true }, b: { mount: true } };
    const config = { revalidate: '60s', failureTimeout: '30s', startTimeout: '120s' };
    cluster = await startCluster(2, { nodes, config, ...AS_NOBODY });
    env = { SOURCE: `${cluster.root}/source`, ROWS: '5' };
    await makeSource(env.SOURCE, 4);
    await shell({}, `chown -hR ${NOBODY}:${NOBODY} "$SOURCE"`, { env });
  });
  beforeEach(() => {
    const [a, b] = cluster.nodes.map(({ mount }) => `${mount}/test-${count}`);
    count++;
    mounts = { a, b, c: b };
    return shell(mounts, 'mkdir "$A"', AS_NOBODY);
  });
  after(() => cluster?.close());

  for (const name of ['rsync twice, the second copying nothing', 'two SQLite writers', 'git clone, gc and fsck']) {
    it(name, () => shell(mounts, WORKLOADS[name], { ...AS_NOBODY, env }));
  }

  it('is never stale, and appends whole, without passthrough', async () => {
    const script = `
      for round in range(20):
        here, there = (f'{dir}/{round}' for dir in args)
        writer, reader = os.open(here, os.O_RDWR | os.O_CREAT), os.open(there, os.O_RDONLY)
        for text in (b'one', b'two', b'three'):
          os.pwrite(writer, text, 0)
          got = os.pread(reader, 9, 0)
          assert got == text, (round, text, got)
        logs = [os.open(path, os.O_WRONLY | os.O_APPEND) for path in (here, there)]
        for fd in logs * 2: os.write(fd, b'x' * 3000)
        for fd in (reader, writer):
          got = os.pread(fd, 20000, 0)
          assert got == b'three' + b'x' * 12000, (round, fd == reader, len(got), got[:9], got.count(0))
        for fd in logs + [writer] + [reader] * (round % 2): os.close(fd)
        os.unlink(here)
        assert not os.path.exists(there), round`;
    await python(script, [mounts.a, mounts.b], AS_NOBODY);
  });

  it('keeps both halves of a mapped page, and gives sendfile the new size', async () => {
    const script = `
      with open(args[0] + '/file', 'wb') as file: file.write(b'.' * 4096)
      fds = [os.open(dir + '/file', os.O_RDWR) for dir in args]
      one, two = (mmap.mmap(fd, 4096) for fd in fds)
      one[0::2] = b'1' * 2048; two[1::2] = b'2' * 2048
      one.flush(); two.flush()
      assert one[:] == two[:] == b'12' * 2048
      os.pwrite(fds[0], b'more', 4096)
      assert os.sendfile(os.pipe()[1], fds[1], 4096, 100) == 4`;
    await python(script, [mounts.a, mounts.b], AS_NOBODY);
  });

  it('moves a working directory with a rename on the other node, and can move it on', async () => {
    const script = `
      a, b = args
      for path in ('todo/job', 'running', 'done'): os.makedirs(f'{a}/{path}')
      os.chdir(a + '/todo/job')
      os.rename(b + '/todo/job', b + '/running/job')
      os.rename(a + '/running/job', a + '/done/job')
      os.rename(b + '/done', b + '/old')
      end = time.monotonic() + 60
      while os.getcwd() != a + '/old/job': assert time.monotonic() < end, os.getcwd(); time.sleep(0.1)`;
    await python(script, [mounts.a, mounts.b], AS_NOBODY);
  });

  it('keeps other users out, gives errors after SIGKILL until it is back, and goes away at the end', async () => {
    assert.throws(() => fs.readdirSync(mounts.a), { code: 'EACCES' });
    await cluster.node('b').kill();
    assert.equal(await python('  say(error_of(os.mkdir, args[0] + "/new"))', [mounts.b], AS_NOBODY), 'ENOTCONN\n');
    await cluster.node('b').start();
    await shell(mounts, 'mkdir "$B/new"; test -d "$A/new"', AS_NOBODY);
    for (const node of cluster.nodes) assert.equal((await node.stop()).status, 0);
    assert.deepEqual(mountsUnder(cluster.root), []);
  });
});
