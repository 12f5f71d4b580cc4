import assert from 'node:assert/strict';
import fs from 'node:fs';
import { RequestLog } from '../../support/requests.mjs';
import { python, shell, useMounts } from './mounts.mjs';

const ROUNDS = 1000;
const FRESH_ROUNDS = 60;

const stamp = (round) => String(round).padStart(8, '0');
const read = (file) => fs.readFileSync(file, 'utf8');

function readAt(fd, offset, length) {
  const buffer = Buffer.alloc(length);
  return buffer.toString('utf8', 0, fs.readSync(fd, buffer, 0, length, offset));
}

/** Each has `change(writer, round)`, and `look(reader)`, which must then give `expected(round)`. */
const CHANGES = {
  data: {
    change: ({ fd }, round) => fs.writeSync(fd, stamp(round), 0),
    look: ({ fd }) => readAt(fd, 0, 8),
    expected: stamp,
  },
  'data whose time is put back': {
    change({ fd }, round) {
      fs.writeSync(fd, stamp(round), 0);
      fs.futimesSync(fd, 1, 1);
    },
    look: ({ fd }) => readAt(fd, 0, 8),
    expected: stamp,
  },
  'the end of a growing file': {
    change: ({ fd }, round) => fs.writeSync(fd, stamp(round), 8 * round),
    look: ({ fd }) => readAt(fd, 0, 16_000).slice(-8),
    expected: stamp,
  },
  size: {
    change: ({ fd }, round) => fs.ftruncateSync(fd, (round * 7919) % 10_000),
    look: ({ fd, file }) => [fs.fstatSync(fd).size, fs.statSync(file).size],
    expected: (round) => Array(2).fill((round * 7919) % 10_000),
  },
  time: {
    change: ({ file }, round) => fs.utimesSync(file, round, round),
    look: ({ file }) => fs.statSync(file).mtimeMs,
    expected: (round) => round * 1000,
  },
  mode: {
    change: ({ file }, round) => fs.chmodSync(file, round % 0o1000),
    look: ({ file }) => fs.statSync(file).mode & 0o777,
    expected: (round) => round % 0o1000,
  },
  'a name made and removed': {
    change: ({ dir }, round) =>
      round % 2 ? fs.writeFileSync(`${dir}/new`, '') : fs.rmSync(`${dir}/new`, { force: true }),
    look: ({ dir }) => [fs.existsSync(`${dir}/new`), fs.readdirSync(dir).includes('new')],
    expected: (round) => Array(2).fill(round % 2 === 1),
  },
  'a directory made and removed': {
    change: ({ dir }, round) =>
      round % 2 ? fs.mkdirSync(`${dir}/sub`) : fs.rmSync(`${dir}/sub`, { force: true, recursive: true }),
    look: ({ dir }) => fs.existsSync(`${dir}/sub`),
    expected: (round) => round % 2 === 1,
  },
  'a file renamed to and fro': {
    change({ dir }, round) {
      if (round === 0) fs.writeFileSync(`${dir}/1`, '');
      fs.renameSync(`${dir}/${1 - (round % 2)}`, `${dir}/${round % 2}`);
    },
    look: ({ dir }) => [0, 1, 0].map((name) => fs.existsSync(`${dir}/${name}`)),
    expected: (round) => [0, 1, 0].map((name) => name === round % 2),
  },
  'a file replaced by rename': {
    change({ dir }, round) {
      fs.writeFileSync(`${dir}/next`, stamp(round));
      fs.renameSync(`${dir}/next`, `${dir}/current`);
    },
    look: ({ dir }) => read(`${dir}/current`),
    expected: stamp,
  },
  'an open file replaced by rename': {
    change({ dir, file }, round) {
      fs.writeFileSync(`${dir}/next`, 'x'.repeat(round));
      fs.renameSync(`${dir}/next`, file);
    },
    look: ({ file }) => fs.statSync(file).size,
    expected: (round) => round,
  },
};

/** The file is open on both sides throughout. */
function play({ change, look, expected }, [home, writerDir, readerDir], name, rounds) {
  fs.mkdirSync(`${home}/${name}`);
  fs.writeFileSync(`${home}/${name}/file`, stamp(0));
  const [writer, reader] = [writerDir, readerDir].map((mount, index) => {
    const dir = `${mount}/${name}`;
    return { dir, file: `${dir}/file`, fd: fs.openSync(`${dir}/file`, index === 0 ? 'r+' : 'r') };
  });
  try {
    for (let round = 0; round < rounds; round++) {
      change(writer, round);
      assert.deepEqual(look(reader), expected(round), `round ${round} in ${name}`);
    }
  } finally {
    for (const { fd } of [writer, reader]) fs.closeSync(fd);
  }
}

describe('a change on one mount, seen from another @slow', () => {
  const log = new RequestLog();
  const mounts = useMounts({ env: log.env });
  after(() => log.close());

  for (const [what, scenario] of Object.entries(CHANGES)) {
    it(`is never stale: ${what}`, () => {
      const { a, b, c } = mounts;
      play(scenario, [c, a, b], 'busy', ROUNDS);
      // What is changed all the time is soon no longer cached, so start afresh too, with the home on every side.
      for (let round = 0; round < FRESH_ROUNDS; round++)
        play(scenario, [[a, b, c][round % 3], a, b], `fresh-${round}`, 3);
    });
  }

  it('never finds a file missing, torn or older while it is replaced', async () => {
    fs.writeFileSync(`${mounts.a}/current`, stamp(0));
    const reader = `
      last = 0
      while last < ${ROUNDS}:
        os.stat(args[0])
        with open(args[0]) as file: text = file.read()
        assert len(text) == 8 and int(text) >= last, (text, last)
        last = int(text)`;
    const writer = `
      for round in range(1, ${ROUNDS} + 1):
        with open(args[0] + '/next', 'w') as file: file.write('%08d' % round)
        os.rename(args[0] + '/next', args[0] + '/current')`;
    const readers = [mounts.a, mounts.b, mounts.b, mounts.c].map((dir) => python(reader, [`${dir}/current`]));
    await Promise.all([python(writer, [mounts.a]), ...readers]);
  });

  it('sees the end of a name that this mount has just renamed', () => {
    const { a, b } = mounts;
    for (let round = 0; round < FRESH_ROUNDS; round++) {
      for (const dir of ['from/sub', 'to']) fs.mkdirSync(`${a}/${round}/${dir}`, { recursive: true });
      for (const file of ['from/file', 'from/sub/file']) fs.writeFileSync(`${a}/${round}/${file}`, '');
      fs.statSync(`${a}/${round}/from/sub/file`);
      for (const [name, removed] of [
        ['file', 'file'],
        ['sub', 'sub/file'],
      ]) {
        fs.renameSync(`${a}/${round}/from/${name}`, `${a}/${round}/to/${name}`);
        fs.unlinkSync(`${b}/${round}/to/${removed}`);
        assert.equal(fs.existsSync(`${a}/${round}/to/${removed}`), false);
      }
    }
  });

  it('keeps appends from every node whole', async () => {
    const appender = `
      fd = os.open(args[0], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
      for line in range(300): os.write(fd, (args[1] * 2999 + '\\n').encode())`;
    await Promise.all(['a', 'b', 'c'].map((name) => python(appender, [`${mounts[name]}/log`, name])));
    const expected = ['a', 'b', 'c'].flatMap((name) => Array(300).fill(name.repeat(2999)));
    assert.deepEqual(read(`${mounts.b}/log`).trimEnd().split('\n').sort(), expected);
  });

  it('lets exactly one node make each name', async () => {
    const racer = `
      for name in range(200):
        if not error_of(lambda: os.close(os.open(f'{args[0]}/{name}', os.O_CREAT | os.O_EXCL))): say(name)
        if not error_of(os.mkdir, f'{args[0]}/d{name}'): say(200 + name)
        os.close(os.open(f'{args[0]}/any{name}', os.O_CREAT | os.O_WRONLY | os.O_TRUNC))`;
    const wins = await Promise.all([mounts.a, mounts.b, mounts.c].map((dir) => python(racer, [dir])));
    const names = wins.join('').trimEnd().split('\n').map(Number);
    assert.deepEqual(
      names.sort((x, y) => x - y),
      [...Array(400).keys()],
    );
  });

  it('does not deadlock when two nodes recall each other', async () => {
    await shell(mounts, 'mkdir "$A/one" "$B/two"; echo > "$A/one/file"; echo > "$B/two/file"');
    const worker = `
      mine, theirs, me = args
      held = [os.open(dir + '/file', os.O_RDWR) for dir in (mine, theirs)]
      for round in range(200):
        for fd in held: os.pwrite(fd, b'x', round); os.pread(fd, 1000, 0)
        for dir in (mine, theirs): os.stat(dir + '/file')
        open(f'{mine}/{me}', 'w').close()
        os.rename(f'{mine}/{me}', f'{theirs}/{me}')
        os.unlink(f'{theirs}/{me}')`;
    const { a, b, c } = mounts;
    await Promise.all([python(worker, [`${a}/one`, `${a}/two`, 'a']), python(worker, [`${b}/two`, `${b}/one`, 'b'])]);
    assert.deepEqual([read(`${c}/one/file`), read(`${c}/two/file`)], Array(2).fill('x'.repeat(200)));
  });

  it('follows a working directory that another node renames, and empties one that it removes', async () => {
    const output = await shell(
      mounts,
      `mkdir -p "$A/old/inner"; cd "$B/old/inner"; echo one > first
       mkdir "$A/above"; mv "$A/old" "$A/above/new"; mkdir -p "$A/old/inner"
       echo two > second; cat first "$C/above/new/inner/second"; ls "$C/old/inner"
       rm -r "$A/above"; ls; touch third 2>&1 || true`,
    );
    assert.equal(output, "one\ntwo\ntouch: cannot touch 'third': No such file or directory\n");
  });

  it('goes on listing a directory that another node renames, and not the one that takes its name', async () => {
    const script = `
      a, b = args
      for taken in (0, 1):
        os.mkdir(f'{a}/old')
        for name in range(400): os.mknod(f'{a}/old/{name}')
        listing = os.scandir(f'{b}/old')
        names = [next(listing).name for _ in range(taken)]
        os.rename(f'{a}/old', f'{a}/new{taken}'); os.mkdir(f'{a}/old'); os.mknod(f'{a}/old/other')
        names += [entry.name for entry in listing]
        assert sorted(names) == sorted(map(str, range(400))), (taken, len(names))
        os.rename(f'{a}/old', f'{a}/other{taken}')`;
    await python(script, [mounts.a, mounts.b]);
  });

  it('never finds an open directory empty while another node renames it again and again', async () => {
    const script = `
      a, b = args
      os.mkdir(a + '/0'); os.mknod(a + '/0/file')
      fd = os.open(b + '/0', os.O_RDONLY)
      if not os.fork():
        for round in range(150): os.rename(f'{a}/{round}', f'{a}/{round + 1}'); time.sleep(0.003)
        os._exit(0)
      seen = set()
      look = lambda: (seen.add(str(os.listdir(fd))), os.stat('file', dir_fd=fd))
      while not os.waitpid(-1, os.WNOHANG)[0]: look()
      look(); say(*seen, *os.listdir(b))`;
    assert.equal(await python(script, [mounts.a, mounts.b]), "['file'] 150\n");
  });

  it('enters a directory that has taken the name of a closed file', () => {
    const { a, b, c } = mounts;
    for (let round = 0; round < FRESH_ROUNDS; round++) {
      const [home, here, there] = [[a, b, c][round % 3], a, b].map((mount) => `${mount}/${round}/name`);
      fs.mkdirSync(`${a}/${round}`);
      fs.writeFileSync(home, '');
      for (let look = 0; look < 2; look++) fs.statSync(there);
      fs.unlinkSync(here);
      fs.mkdirSync(here);
      assert.deepEqual(fs.readdirSync(there), []);
    }
  });

  it('keeps an open file usable after another node removes or replaces it', () => {
    const { a, b, c } = mounts;
    for (const home of [a, b, c]) {
      for (const remove of [() => fs.unlinkSync(`${a}/file`), () => fs.renameSync(`${a}/other`, `${a}/file`)]) {
        fs.writeFileSync(`${home}/file`, 'kept');
        fs.writeFileSync(`${a}/other`, 'other');
        const fd = fs.openSync(`${b}/file`, 'r+');
        remove();
        fs.writeSync(fd, '!', 4);
        fs.fchmodSync(fd, 0o600);
        const { nlink, size, mode } = fs.fstatSync(fd);
        assert.deepEqual([nlink, size, mode, read(`/proc/self/fd/${fd}`)], [0, 5, 0o100600, 'kept!']);
        fs.closeSync(fd);
      }
      fs.unlinkSync(`${a}/file`);
    }
  });

  it('shows what a shared mapping wrote, at once on its node and after msync on others', async () => {
    const script = `
      with open(args[0] + '/file', 'wb') as file: file.write(bytes(8192))
      here, there = (os.open(dir + '/file', os.O_RDWR) for dir in args[1:])
      mapped, twin, far = mmap.mmap(here, 8192), mmap.mmap(here, 8192), mmap.mmap(there, 8192)
      for round in range(1, 50):
        mapped[5000] = round
        assert twin[5000] == round and os.pread(here, 1, 5000)[0] == round
        mapped.flush()
        fcntl.flock(there, fcntl.LOCK_SH)
        assert far[5000] == round and os.pread(there, 1, 5000)[0] == round, round
      os.unlink(args[0] + '/file')`;
    for (const home of [mounts.a, mounts.b, mounts.c]) await python(script, [home, mounts.a, mounts.b]);
  });

  it('lists remote small files in batches, reads each with one request, and then sees each change', async () => {
    const { a, b } = mounts;
    const names = Array.from({ length: 200 }, (_, index) => stamp(index));
    for (const name of names) fs.writeFileSync(`${a}/${name}`, name);
    const reads = await log.during(() => {
      for (const name of names) assert.equal(read(`${b}/${name}`), name);
    });
    reads.assertAtMost(1.5, names.length);

    for (const name of names) fs.utimesSync(`${a}/${name}`, 1, 1);
    const looks = await log.during(() => shell(mounts, 'ls -l $B'));
    looks.assertAtMost(0.25, names.length);

    // These are the first opens on this mount, which hand the kernel the data.
    for (const name of names.slice(0, 20)) {
      const fd = fs.openSync(`${mounts.c}/${name}`, 'r');
      fs.writeFileSync(`${a}/${name}`, 'replaced', { flag: 'r+' });
      fs.utimesSync(`${a}/${name}`, 1, 1);
      assert.equal(readAt(fd, 0, 8), 'replaced');
      fs.closeSync(fd);
    }
  });

  it('answers repeated reads and lookups without asking other nodes', async () => {
    const requestsSent = async () => (await mounts.cluster.json(['stats'])).nodes.b.requestsSent;
    fs.writeFileSync(`${mounts.a}/file`, 'cached');
    const before = await requestsSent();
    for (let round = 0; round < 5000; round++) fs.statSync(`${mounts.b}/file`);
    const fd = fs.openSync(`${mounts.b}/file`, 'r');
    for (let round = 0; round < 5000; round++) readAt(fd, 0, 6);
    fs.closeSync(fd);
    assert((await requestsSent()) - before < 5000);
  });
});
