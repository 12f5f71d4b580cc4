// A node opens a cached file without telling its home. Each script starts with such a file, open as `fd` on mount a.
import assert from 'node:assert/strict';
import { NOBODY, python, useMounts } from './mounts.mjs';

const OPEN = `
      a, b, c, store = args
      def write(path, mode, text):
        with open(path, mode) as file: file.write(text)
      def until(condition):
        while not condition(): time.sleep(0.05)
      write(b + '/file', 'w', 'first'); time.sleep(0.1)
      open(a + '/file').read()
      fd = os.open(a + '/file', os.O_RDONLY)`;

describe('a cached file that is open on a mount @slow', () => {
  const mounts = useMounts();
  const run = (script) =>
    python(OPEN + script, [mounts.a, mounts.b, mounts.c, mounts.cluster.node('b').dir + mounts.path]);

  for (const writer of ['b', 'c']) {
    it(`shows a write from ${writer} to a mapping and to sendfile, and then outlives its name`, async () => {
      const script = `
      view = mmap.mmap(fd, 5, prot=mmap.PROT_READ); view[:]
      write(${writer} + '/file', 'r+', 'FIRST and second')
      out, into = os.pipe(); os.sendfile(into, fd, 0, 100)
      say(view[:].decode(), os.read(out, 100).decode())
      os.unlink(${writer} + '/file')
      say(os.fstat(fd).st_nlink, os.pread(fd, 100, 0).decode())`;
      assert.equal(await run(script), 'FIRST FIRST and second\n0 FIRST and second\n');
    });
  }

  it('stays readable after another program has replaced it in the store', async () => {
    const script = `
      write(store + '/next', 'w', 'second'); os.rename(store + '/next', store + '/file')
      until(lambda: open(a + '/file').read() == 'second')
      os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
      say(os.fstat(fd).st_size, os.pread(fd, 100, 0).decode())`;
    assert.equal(await run(script), '5 first\n');
  });

  it('shows what another program appends after rotating it in the store', async () => {
    const script = `
      os.rename(store + '/file', store + '/file.1'); write(store + '/file.1', 'a', ' and second')
      until(lambda: os.pread(fd, 100, 0) == b'first and second')`;
    await run(script);
  });

  it("gives an owner's rights to the owner that another program sets in the store", async () => {
    const script = `
      os.chown(store + '/file', ${NOBODY}, ${NOBODY}); os.seteuid(${NOBODY})
      until(lambda: error_of(os.fchmod, fd, 0o600) is None)`;
    await run(script);
  });
});
