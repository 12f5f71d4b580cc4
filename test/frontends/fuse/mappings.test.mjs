import assert from 'node:assert/strict';
import fs from 'node:fs';
import { python, useMounts } from './mounts.mjs';

/** The file is made through the first directory, which makes that its home, and mapped through the other two. */
const MAP_TWICE = `
      home, *paths = (dir + '/file' for dir in args[:3])
      size = int(args[3])
      with open(home, 'wb') as file: file.write(b'.' * size)
      fds = [os.open(path, os.O_RDWR) for path in paths]
      one, two = (mmap.mmap(fd, size) for fd in fds)
      def contents():
        with open(home, 'rb') as file: return file.read()`;

const SETTINGS = {
  'with passthrough': { cacheSize: '1MiB' },
  'with two copies, and so without passthrough': { replicas: 2 },
};

for (const [title, config] of Object.entries(SETTINGS)) {
  describe(`shared mappings on several mounts, ${title} @slow`, () => {
    const mounts = useMounts({ config });

    /** Once with each of the two mappings on the file's home, and once with neither. */
    async function mapTwice(size, script) {
      for (const home of [mounts.a, mounts.b, mounts.c]) {
        await python(`${MAP_TWICE}\n${script}`, [home, mounts.a, mounts.b, size]);
        fs.unlinkSync(`${home}/file`);
      }
    }

    // The tokens run out first, so that no recall makes a mount write its page back early.
    const AFTER_THE_LEASE = 'one[:]; two[:]; time.sleep(1.2)';

    it('keeps both halves of a page', () =>
      mapTwice(
        4096,
        `      ${AFTER_THE_LEASE}
      one[:2048] = b'1' * 2048; two[2048:] = b'2' * 2048
      one.flush(); two.flush()
      assert contents() == b'1' * 2048 + b'2' * 2048`,
      ));

    it('keeps alternate bytes, up to the end of a file that ends within a page', () =>
      mapTwice(
        70_002,
        `      for first, second in (b'12', b'34'):
        one[0::2] = bytes([first]) * (size // 2); two[1::2] = bytes([second]) * (size // 2)
        one.flush(); two.flush()
        assert contents() == bytes([first, second]) * (size // 2)`,
      ));

    it("keeps another node's plain write into a dirty page, and does not repeat its own", () =>
      mapTwice(
        4096,
        `      one[0] = ord('m'); os.pwrite(fds[0], b'own', 1)
      os.pwrite(fds[1], b'plain', 2); os.fsync(fds[1])
      one[9] = ord('n'); one.flush()
      assert contents()[:11] == b'moplain..n.', contents()[:11]`,
      ));

    it("keeps a file's last byte when it is announced to a mount that has extended the file", async () => {
      const script = `
      open(args[0], 'w').close()
      fds = [os.open(path, os.O_RDWR) for path in args[1:]]
      os.ftruncate(fds[0], 8192)
      one, two = (mmap.mmap(fd, 8192) for fd in fds)
      ${AFTER_THE_LEASE}
      one[-2] = ord('1'); two[-1] = ord('2'); two.flush(); one.flush()
      say(open(args[0]).read()[-2:])`;
      const paths = [mounts.c, mounts.a, mounts.b].map((mount) => `${mount}/extended`);
      assert.equal(await python(script, paths), '12\n');
    });

    it('writes a byte that has been changed back', () =>
      mapTwice(
        4096,
        `      for value in b'x.x':
        one[7] = value; one.flush()
        assert contents()[7] == value`,
      ));

    it('loses nothing while processes fill their own words of every page at once', () =>
      mapTwice(
        3 << 20,
        `      def fill(mapping, rank):
        if os.fork(): return
        for start in range(0, size, 1 << 18):
          for at in range(start + 512 * rank, start + (1 << 18), 1024): mapping[at:at + 512] = b'%d' % rank * 512
        mapping.flush(); os._exit(0)
      fill(one, 0); fill(two, 1)
      assert os.wait()[1] == os.wait()[1] == 0
      assert contents() == (b'0' * 512 + b'1' * 512) * (size // 1024)`,
      ));

    it('compares pages that were read before the file was opened for writing', async () => {
      const script = `
      with open(args[2], 'wb') as file: file.write(b'.' * 4096)
      time.sleep(0.1)
      reader = open(args[0], 'rb'); reader.read()
      one, two = (mmap.mmap(os.open(path, os.O_RDWR), 4096) for path in args[:2])
      one[0] = ord('1'); two[1] = ord('2'); two.flush(); one.flush()
      say(open(args[2]).read(3))`;
      assert.equal(await python(script, [`${mounts.a}/file`, `${mounts.b}/file`, `${mounts.c}/file`]), '12.\n');
    });
  });
}
