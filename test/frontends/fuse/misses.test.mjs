// The kernel caches that a name is not there. Each script works in directories of mount a that a has not just changed.
import assert from 'node:assert/strict';
import { MAX_MISSES, MissTable } from '#dist/frontends/fuse/cache/misses.js';
import { python, useMounts } from './mounts.mjs';

const PRELUDE = `
      import resource
      a, b, c, store = args
      def touch(path): open(path, 'w').close()
      def sleeps():
        usage = resource.getrusage(resource.RUSAGE_THREAD)
        return usage.ru_nvcsw + usage.ru_nivcsw
      def is_there(fd, name): return os.access(name, os.F_OK, dir_fd=fd)
      def cache_miss(path, name):
        """Each request puts this thread to sleep, so this ends only once most probes make none."""
        fd = os.open(path, os.O_PATH)
        while True:
          before = sleeps()
          assert not any(is_there(fd, name) for _ in range(200))
          if sleeps() - before < 20: return fd`;

const MAKERS = {
  'a file': 'touch(path)',
  'a directory': 'os.mkdir(path)',
  'a symbolic link': "os.symlink('.', path)",
  'a hard link': "os.link(there + '/source', path)",
  'a renamed file': "os.rename(there + '/source', path)",
};

describe('a name that the kernel has found missing @slow', () => {
  const mounts = useMounts();
  const run = (script) =>
    python(PRELUDE + script, [mounts.a, mounts.b, mounts.c, mounts.cluster.node('a').dir + mounts.path]);

  for (const [what, make] of Object.entries(MAKERS)) {
    it(`is there as soon as any node has made ${what} of it`, () =>
      run(`
      for number, (home, maker) in enumerate([(b, a), (b, b), (b, c), (c, b)]):
        os.mkdir(f'{home}/{number}'); touch(f'{home}/{number}/other')
        fd = cache_miss(f'{a}/{number}', 'name')
        touch(home + '/source')
        there, path = maker, f'{maker}/{number}/name'
        ${make}
        assert is_there(fd, 'name'), number`));
  }

  it('is there at once in a directory whose names this node had to itself', () =>
    run(`
      os.makedirs(a + '/own/below'); touch(a + '/own/first')
      for directory in ['/own/below', '/own']:
        fd = cache_miss(a + directory, 'name')
        touch(b + directory + '/name')
        assert is_there(fd, 'name'), directory`));

  it('is there at once, and a renamed one gone, in a range of a directory that all nodes fill', () =>
    run(`
      os.mkdir(a + '/all')
      for number in range(20):
        for rank, mount in enumerate([a, b, c]): touch(f'{mount}/all/rank{rank}.{number}')
      fd = os.open(a + '/all', os.O_PATH)
      for number in range(20):
        touch(f'{a}/all/rank0.{number}.old'); touch(f'{c}/all/rank2.{number}.old')
        assert is_there(fd, f'rank0.{number}.old') and not is_there(fd, f'rank0.{number}.new')
        os.rename(f'{b}/all/rank0.{number}.old', f'{b}/all/rank0.{number}.new')
        assert is_there(fd, f'rank0.{number}.new') and not is_there(fd, f'rank0.{number}.old'), number`));

  it('is there at once after its directory has been renamed', () =>
    run(`
      for number, renamer in enumerate([a, b]):
        os.mkdir(f'{b}/{number}')
        fd = cache_miss(f'{a}/{number}', 'name')
        os.rename(f'{renamer}/{number}', f'{renamer}/{number}.moved')
        touch(f'{c}/{number}.moved/name')
        assert is_there(fd, 'name'), number`));

  it('shows after another program has made it in the store', () =>
    run(`
      os.mkdir(a + '/own')
      fd = cache_miss(a + '/own', 'name')
      touch(store + '/own/name')
      while not is_there(fd, 'name'): time.sleep(0.05)`));
});

describe('the table of cached misses', () => {
  it('takes no more than its bound, until the oldest have expired', () => {
    const [misses, directory] = [new MissTable(), {}];
    for (let index = 0; index < MAX_MISSES; index++) assert.ok(misses.add(directory, `${index}`, 1000 + index, 0));
    assert.equal(misses.add(directory, 'more', 2000, 999), false);
    assert.equal(misses.add(directory, 'more', 2000, 1000), true);
    assert.equal(misses.take(directory, '0'), undefined);
    assert.equal(misses.namesIn(directory).length, MAX_MISSES);
  });
});
