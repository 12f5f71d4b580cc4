import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../support/cluster.mjs';
import { outputOf, python, startPython, useMounts } from './mounts.mjs';

const OFD = (command, type) => `fcntl.fcntl(fd, fcntl.${command}, struct.pack('hhqqi4x', fcntl.${type}, 0, 0, 0, 0))`;
const KINDS = {
  fcntl: {
    wait: 'fcntl.lockf(fd, fcntl.LOCK_EX)',
    attempt: 'fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)',
    unlock: 'fcntl.lockf(fd, fcntl.LOCK_UN)',
  },
  'open file description': {
    wait: OFD('F_OFD_SETLKW', 'F_WRLCK'),
    attempt: OFD('F_OFD_SETLK', 'F_WRLCK'),
    unlock: OFD('F_OFD_SETLK', 'F_UNLCK'),
  },
  flock: {
    wait: 'fcntl.flock(fd, fcntl.LOCK_EX)',
    attempt: 'fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)',
    unlock: 'fcntl.flock(fd, fcntl.LOCK_UN)',
  },
};

describe('locks across mounts @slow', () => {
  const mounts = useMounts();
  const started = [];

  /** With the file open as `fd`. */
  function start(dir, script) {
    const program = startPython(`      fd = os.open(args[0], os.O_RDWR)\n      ${script}`, [`${dir}/file`]);
    started.push(program);
    return program;
  }
  const run = (dir, script) => outputOf(start(dir, script));

  async function hold(dir, script) {
    const holder = start(dir, `${script}; say('held'); signal.pause()`);
    await holder.printed(/held/);
    return holder;
  }

  async function startWaiting(dir, wait) {
    const waiter = start(dir, `say('waiting'); ${wait}`);
    await waiter.printed(/waiting/);
    await eventually(() => fs.readFileSync(`/proc/${waiter.child.pid}/stat`, 'utf8').includes(') S '));
    return waiter;
  }

  beforeEach(() => fs.writeFileSync(`${mounts.c}/file`, '0'));
  afterEach(() => Promise.all(started.splice(0).map((program) => program.stop('SIGKILL'))));

  for (const [kind, { wait, attempt, unlock }] of Object.entries(KINDS)) {
    it(`loses no update of a counter under ${kind} locks`, async () => {
      const count = `for round in range(250): ${wait}; os.pwrite(fd, b'%d' % (int(os.pread(fd, 20, 0)) + 1), 0); ${unlock}`;
      await Promise.all([mounts.a, mounts.a, mounts.b, mounts.c].map((dir) => run(dir, count)));
      assert.equal(fs.readFileSync(`${mounts.b}/file`, 'utf8'), '1000');
    });

    it(`refuses a second ${kind} lock, and grants it when the holder is killed`, async () => {
      const holder = await hold(mounts.a, wait);
      for (const dir of [mounts.a, mounts.b])
        assert.equal(await run(dir, `say(error_of(lambda: ${attempt}))`), 'EAGAIN\n');
      const waiter = await startWaiting(mounts.b, wait);
      await holder.stop('SIGKILL');
      await outputOf(waiter);
    });

    it(`ends a wait for a ${kind} lock on Ctrl-C, and leaves no lock behind`, async () => {
      const holder = await hold(mounts.a, wait);
      const { stderr } = await (await startWaiting(mounts.b, wait)).stop('SIGINT');
      assert.match(stderr, /KeyboardInterrupt/);
      await holder.stop('SIGKILL');
      await run(mounts.c, wait);
    });
  }

  it('locks only the bytes asked for, and names the lock in the way', async () => {
    const holder = await hold(
      mounts.a,
      'fcntl.lockf(fd, fcntl.LOCK_SH, 10, 100); fcntl.lockf(fd, fcntl.LOCK_EX, 0, 200)',
    );
    const script = `attempt = lambda kind, start: error_of(fcntl.lockf, fd, kind | fcntl.LOCK_NB, 1, start)
      say(*(attempt(fcntl.LOCK_EX, start) for start in (99, 100, 109, 110, 2 ** 60)), attempt(fcntl.LOCK_SH, 100))
      for start in (105, 300):
        say(*struct.unpack('hhqqi4x', fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, start, 1, 0))))`;
    const expected = (pid) => `None EAGAIN EAGAIN None EAGAIN None\n0 0 100 10 ${pid}\n1 0 200 0 ${pid}\n`;
    assert.equal(await run(mounts.a, script), expected(holder.child.pid));
    assert.equal(await run(mounts.b, script), expected(0));
  });

  it('frees byte ranges, but not flock, when any descriptor of the file is closed', async () => {
    await hold(mounts.a, `${KINDS.fcntl.wait}; ${KINDS.flock.wait}; open(args[0]).close()`);
    const script = `say(error_of(lambda: ${KINDS.fcntl.attempt}), error_of(lambda: ${KINDS.flock.attempt}))`;
    assert.equal(await run(mounts.b, script), 'None EAGAIN\n');
  });

  it('has freed a lock for its own mount by the time close returns', async () => {
    const script = `
      for round in range(300):
        fd = os.open(args[0], os.O_RDWR)
        ${KINDS.flock.attempt}; ${KINDS['open file description'].attempt}
        os.close(fd)`;
    await python(script, [`${mounts.a}/file`]);
  });

  it('has freed a lock for other nodes even before its own has heard of the last close', async () => {
    // A mapping keeps the file open, and ending it asks nothing of the stopped node.
    const script = `
      libc, node = ctypes.CDLL(None), int(args[2])
      libc.mmap.restype = ctypes.c_void_p
      fd, other = (os.open(path, os.O_RDWR) for path in args[:2])
      ${KINDS.flock.attempt}
      address = libc.mmap(None, ctypes.c_size_t(1), mmap.PROT_READ, mmap.MAP_PRIVATE, fd, ctypes.c_long(0))
      os.close(fd); os.kill(node, signal.SIGSTOP)
      os.posix_spawn('/bin/sh', ['sh', '-c', f'sleep 0.1; kill -CONT {node}'], os.environ)
      libc.munmap(ctypes.c_void_p(address), ctypes.c_size_t(1))
      fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)`;
    await python(script, [`${mounts.a}/file`, `${mounts.b}/file`, mounts.cluster.node('a').pid]);
  });

  it('frees the locks of a node that dies', async () => {
    await hold(mounts.a, KINDS.fcntl.wait);
    const waiter = await startWaiting(mounts.b, KINDS.fcntl.wait);
    await mounts.cluster.node('a').kill();
    await outputOf(waiter);
  });
});
