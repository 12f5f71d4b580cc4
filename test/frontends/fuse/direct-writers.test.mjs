import assert from 'node:assert/strict';
import { python, useMounts } from './mounts.mjs';

const WRITERS = {
  'keeps the file open': 'held',
  'opens the file for each write': 'os.open(stored, os.O_RDWR)',
};

describe("a mapping's write-back, beside a program that writes other bytes directly in the store @slow", () => {
  const mounts = useMounts();

  for (const [title, descriptor] of Object.entries(WRITERS)) {
    it(`undoes no write of one that ${title}`, async () => {
      const script = `
      home, mapped, stored = (dir + '/file' for dir in args)
      size, slots = 1 << 18, range(8, 1 << 18, 64)
      with open(home, 'wb') as file: file.write(bytes(size))
      mapping = mmap.mmap(os.open(mapped, os.O_RDWR), size)
      if os.fork() == 0:
        held = ${descriptor === 'held' ? 'os.open(stored, os.O_RDWR)' : 'None'}
        for slot in slots:
          fd = ${descriptor}
          os.pwrite(fd, b'd', slot)
          if fd != held: os.close(fd)
          time.sleep(0.0002)
        os._exit(0)
      value = 0
      while value == 0 or os.waitpid(-1, os.WNOHANG)[0] == 0:
        value = value % 255 + 1
        mapping[0::64] = bytes([value]) * len(slots); mapping.flush()
      with open(stored, 'rb') as file: contents = file.read()
      say(len(slots) - contents[8::64].count(b'd'), len(slots) - contents[0::64].count(value))`;
      const store = mounts.cluster.node('b').dir + mounts.path;
      assert.equal(await python(script, [mounts.b, mounts.a, store]), '0 0\n');
    });
  }
});
