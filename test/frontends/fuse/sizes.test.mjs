import assert from 'node:assert/strict';
import fs from 'node:fs';
import { python, useMounts } from './mounts.mjs';

/** Each takes what `fd` has from `offset` on, in one call that the kernel makes without asking for the size. */
const PRELUDE = `
      home, here, there, target = (dir + name for dir, name in zip(args, ['/file'] * 3 + ['/target']))
      with open(home, 'wb') as file: file.write(b'start')
      pipe_out, pipe_in = os.pipe()
      def sendfile(fd, offset): return os.read(pipe_out, 1 << 16) if os.sendfile(pipe_in, fd, offset, 1 << 15) else b''
      def splice(fd, offset): return os.read(pipe_out, 1 << 16) if os.splice(fd, pipe_in, 1 << 15, offset) else b''
      def copy_file_range(fd, offset):
        with open(target, 'w+b') as copy: return os.pread(copy.fileno(), os.copy_file_range(fd, copy.fileno(), 1 << 15, offset, 0), 0)
      def take_rest(take, fd, got):
        while part := take(fd, len(got)): got += part
        return got`;

const SETTINGS = { 'with passthrough': {}, 'with two copies, and so without passthrough': { replicas: 2 } };

for (const [title, config] of Object.entries(SETTINGS)) {
  describe(`an open file that another node changes, ${title} @slow`, () => {
    const mounts = useMounts({ config });

    /** With the file's home at the writer, at the reader, and at neither. */
    async function run(script) {
      for (const home of [mounts.a, mounts.b, mounts.c]) {
        await python(`${PRELUDE}${script}`, [home, mounts.b, mounts.a, mounts.b]);
        fs.unlinkSync(`${home}/file`);
      }
    }

    for (const call of ['sendfile', 'splice', 'copy_file_range']) {
      it(`gives ${call} all that has been appended, after one write or many`, () =>
        run(`
      reader, writer = os.open(here, os.O_RDONLY), os.open(there, os.O_WRONLY | os.O_APPEND)
      got = expected = b'start'
      for count, record in [(1, b'one')] * 12 + [(50, b'x'), (1, b'y' * 4006), (50, b'z' * 1000)]:
        for _ in range(count): os.write(writer, record)
        expected += record * count
        got = take_rest(${call}, reader, got)
        assert got == expected, (home, count, len(got), len(expected))`));

      it(`gives ${call} all that a writer who came first has closed`, () =>
        run(`
      writer, reader = os.open(there, os.O_WRONLY | os.O_APPEND), os.open(here, os.O_RDONLY)
      os.write(writer, b' more'); os.close(writer)
      assert take_rest(${call}, reader, b'start') == b'start more', home`));
    }

    it('gives sendfile each write of a writer who came first, once the home has seen it', () =>
      run(`
      writer, reader = os.open(there, os.O_WRONLY | os.O_APPEND), os.open(here, os.O_RDONLY)
      for round in range(5):
        os.write(writer, b'%d' % round)
        for _ in range(3000):
          if got := sendfile(reader, 5 + round): break
          time.sleep(0.01)
        assert got == b'%d' % round, (home, round)`));

    it('gives sendfile what is written after this mount has truncated the file', () =>
      run(`
      own, other = os.open(here, os.O_RDWR), os.open(there, os.O_RDWR)
      for target in (own, here):
        for _ in range(20): os.write(other, b'unread')
        os.truncate(target, 0)
        os.pwrite(other, b'new', 0); os.fsync(other)
        assert sendfile(own, 0) == b'new', (home, target)`));

    it('shows new bytes to sendfile and to a mapping after the read token has run out', () =>
      run(`
      reader = os.open(here, os.O_RDONLY)
      mapping = mmap.mmap(reader, 5, prot=mmap.PROT_READ)
      assert sendfile(reader, 0) == mapping[:] == b'start'
      time.sleep(1.2)
      os.pwrite(os.open(there, os.O_WRONLY), b'again', 0)
      assert sendfile(reader, 0) == mapping[:] == b'again', home`));

    it('shows them new bytes in pages that this mount has written and never read', () =>
      run(`
      own, other = os.open(here, os.O_RDWR), os.open(there, os.O_RDWR)
      os.ftruncate(other, 8192)
      mapping = mmap.mmap(own, 8192)
      for old, new in (b'a', b'b'), (b'c', b'd'):
        os.pwrite(other, b'first', 0)
        os.pwrite(own, old * 8192, 0); os.fsync(own)
        os.pwrite(other, new * 8192, 0); os.fsync(other)
        assert mapping[:] == sendfile(own, 0) == new * 8192, (home, mapping[:1], new)`));

    it('never overwrites with RWF_APPEND, in turn or at once', async () => {
      await run(`
      fds = [os.open(path, os.O_RDWR) for path in (there, here)]
      def append(rank, count):
        for _ in range(count): os.pwritev(fds[rank], [b'%d' % rank * 100], 0, os.RWF_APPEND)
      for rank in (0, 1, 0, 1): append(rank, 20)
      assert open(home).read() == 'start' + ('0' * 2000 + '1' * 2000) * 2, home
      is_child = os.fork() == 0
      append(int(is_child), 200)
      if is_child: os._exit(0)
      os.wait()
      text = open(home).read()
      assert text.count('0') == text.count('1') == 24000, (home, text.count('0'), text.count('1'))`);
    });

    it('shows a mapping what another has synced, however their calls overlap', async () => {
      const script = `
      with open(args[0], 'wb') as file: file.write(bytes(4096))
      ends = socket.socketpair()
      rank = int(os.fork() == 0)
      link = ends[rank]; ends[1 - rank].close()
      def barrier(): link.send(b'.'); assert link.recv(1)
      mapping = mmap.mmap(os.open(args[1 + rank], os.O_RDWR), 4096)
      for round in range(1, 60):
        mapping[rank] = round; mapping.flush(); barrier()
        assert mapping[:2] == bytes([round, round]), (rank, round, mapping[:2])
        barrier()
      if not rank: assert os.wait()[1] == 0`;
      await python(
        script,
        [mounts.c, mounts.a, mounts.b].map((dir) => `${dir}/file`),
      );
    });

    it('takes a plain write at the old end for what it is', async () => {
      const script = `
      here, there = (os.open(dir + '/file', os.O_RDWR | os.O_CREAT) for dir in args)
      os.pwrite(here, b'second', 6); os.pwritev(there, [b'first '], 0, os.RWF_DSYNC)
      say(os.pread(here, 99, 0).decode())`;
      assert.equal(await python(script, [mounts.a, mounts.b]), 'first second\n');
    });
  });
}
