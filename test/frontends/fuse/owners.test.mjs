// The kernel decides these by the attributes that it last saw, without asking the file system.
import assert from 'node:assert/strict';
import { NOBODY, python, useMounts } from './mounts.mjs';

const AS_NOBODY = `
      def as_nobody(call, *arguments):
        os.setegid(${NOBODY}); os.seteuid(${NOBODY})
        try: return error_of(call, *arguments)
        finally: os.seteuid(0); os.setegid(0)`;

describe('owners and set-ID bits that another node changes @slow', () => {
  const mounts = useMounts();
  const run = (script) => python(AS_NOBODY + script, [mounts.a, mounts.b, mounts.c]);

  it("give the new owner an owner's rights at once, by path", async () => {
    const script = `
      a, b, c = args
      os.chmod(a, 0o1777)
      for home in (a, b, c):
        for call in (lambda: os.chmod(a + '/file', 0o600), lambda: os.utime(a + '/file', (1, 1)), lambda: os.unlink(a + '/file')):
          os.mknod(home + '/file'); time.sleep(0.15)
          for look in range(2): os.stat(a + '/file')
          os.chown(b + '/file', ${NOBODY}, ${NOBODY})
          say(as_nobody(call)); error_of(os.unlink, a + '/file')`;
    assert.equal(await run(script), 'None\n'.repeat(9));
  });

  it('give them on a file or directory that is open', async () => {
    const script = `
      a, b, c = args
      for index, (home, make) in enumerate((home, make) for home in (a, b, c) for make in (os.mknod, os.mkdir)):
        make(f'{home}/{index}')
        here, there = (os.open(f'{dir}/{index}', os.O_RDONLY) for dir in (a, b))
        os.fchown(there, ${NOBODY}, ${NOBODY})
        say(as_nobody(os.fchmod, here, 0o700))`;
    assert.equal(await run(script), 'None\n'.repeat(6));
  });

  it('let no set-ID bit survive a write to a file that was open already', async () => {
    const script = `
      a, b, c = args
      for index, (home, flags) in enumerate((home, flags) for home in (a, b, c) for flags in (os.O_RDWR, os.O_WRONLY | os.O_APPEND)):
        os.mknod(f'{home}/{index}')
        fd = os.open(f'{a}/{index}', flags)
        assert not as_nobody(os.write, fd, b'x')
        os.chmod(f'{b}/{index}', 0o6777)
        assert not as_nobody(os.write, fd, b'x')
        say(oct(os.stat(f'{c}/{index}').st_mode))`;
    assert.equal(await run(script), '0o100777\n'.repeat(6));
  });
});

describe('owners and set-ID bits that another program changes in a store @slow', () => {
  const mounts = useMounts();

  for (const when of ['after', 'just before']) {
    it(`reach the kernel of a mount, if that happens ${when} the file is opened there`, async () => {
      const script = `
      a, b, *stores = args
      def soon(check):
        for attempt in range(200):
          if check(): return True
          time.sleep(0.05)
      def opened(name, home, store, change):
        os.mknod(f'{home}/{name}'); time.sleep(0.15)
        for look in range(2): os.stat(f'{a}/{name}')
        if ${when === 'after' ? 'False' : 'True'}: change(f'{store}/{name}'); change = id
        fd = os.open(f'{a}/{name}', os.O_RDWR)
        change(f'{store}/{name}')
        return fd
      for index, (home, store) in enumerate(zip((a, b), stores)):
        fd = opened(f'owned-{index}', home, store, lambda path: os.chown(path, ${NOBODY}, ${NOBODY}))
        say(soon(lambda: not as_nobody(os.fchmod, fd, 0o600)))
        fd = opened(f'set-id-{index}', home, store, lambda path: os.chmod(path, 0o6777))
        say(soon(lambda: not as_nobody(os.write, fd, b'x') and os.stat(f'{store}/set-id-{index}').st_mode == 0o100777))`;
      const stores = ['a', 'b'].map((node) => mounts.cluster.node(node).dir + mounts.path);
      assert.equal(await python(AS_NOBODY + script, [mounts.a, mounts.b, ...stores]), 'True\n'.repeat(4));
    });
  }
});
