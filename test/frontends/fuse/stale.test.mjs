import assert from 'node:assert/strict';
import { python, useMounts } from './mounts.mjs';

/** Runs `change` in a loop on one mount while each of `calls` is made on another, and prints the errors that they gave. */
const whileChanging = (change, calls) => `
      here, there = (dir + '/file' for dir in args)
      def replace():
        os.close(os.open(there + '.next', os.O_CREAT)); os.rename(there + '.next', there)
      replace()
      changer = os.fork()
      while not changer: ${change}
      errors = set()
      try:
        for round in range(100):
          for call in (${calls.map((call) => `lambda: ${call},`).join(' ')}): errors.add(error_of(call))
      finally: os.kill(changer, signal.SIGKILL); os.wait()
      say(*sorted(errors - {None}))`;

describe('a call by path, while other nodes change the names @slow', () => {
  const mounts = useMounts();

  it('moves on a directory that another node has moved', async () => {
    const script = `
      a, b = args
      for state in ('todo', 'running', 'done'): os.mkdir(f'{a}/{state}')
      for job in range(20):
        os.mkdir(f'{a}/todo/{job}')
        held = job % 2 and os.open(f'{a}/todo/{job}', os.O_PATH)
        os.rename(f'{b}/todo/{job}', f'{b}/running/{job}')
        os.rename(f'{a}/running/{job}', f'{a}/done/{job}')
      say(len(os.listdir(b + '/done')), *os.listdir(a + '/todo'), *os.listdir(a + '/running'))`;
    assert.equal(await python(script, [mounts.a, mounts.b]), '20\n');
  });

  it('gives the errors of a local disk for a directory that another node has moved', async () => {
    const script = `
      a, b = args
      for path in ('from/full/inner', 'from/outer/inner', 'from/made', 'to', 'empty'): os.makedirs(f'{a}/{path}')
      for name in ('full', 'outer', 'made'): os.rename(f'{b}/from/{name}', f'{b}/to/{name}')
      say(error_of(os.rename, a + '/empty', a + '/to/full'), error_of(os.rename, a + '/to/outer', a + '/to/outer/inner/x'))
      say(error_of(os.mkdir, a + '/to/made'))`;
    assert.equal(await python(script, [mounts.a, mounts.b]), 'ENOTEMPTY EINVAL\nEEXIST\n');
  });

  it('opens a file for writing that a program has just replaced in its store', async () => {
    const script = `
      a, b, store = args
      def write(path, mode, text):
        with open(path, mode) as file: file.write(text)
      for mount in (a, b):
        for look in (os.stat, open):
          name = f'/{mount == a}-{look.__name__}'
          write(a + name, 'w', 'old'); held = look(mount + name)
          write(store + '/next', 'w', 'new'); os.rename(store + '/next', store + name)
          write(mount + name, 'a', ' and more')
          say(open(store + name).read())`;
    const store = mounts.cluster.node('a').dir + mounts.path;
    assert.equal(await python(script, [mounts.a, mounts.b, store]), 'new and more\n'.repeat(4));
  });

  it('opens a file anew through /proc after another node has removed it', async () => {
    const script = `
      a, b = args
      for home in (a, b):
        with open(home + '/file', 'w') as file: file.write('old')
        fd = os.open(a + '/file', os.O_RDONLY); os.unlink(b + '/file')
        with open(f'/proc/self/fd/{fd}', 'a') as file: file.write(' and new')
        os.truncate(f'/proc/self/fd/{fd}', 7)
        say(os.pread(fd, 20, 0).decode(), error_of(os.listxattr, fd) == errno.errorcode[errno.ENOTSUP])`;
    assert.equal(await python(script, [mounts.a, mounts.b]), 'old and True\n'.repeat(2));
  });
});

for (const config of [{}, { replicas: 2 }]) {
  describe(`a call by path on a file that another node keeps changing, with ${JSON.stringify(config)} @slow`, () => {
    const mounts = useMounts({ config });
    const OPEN_OR_CREATE = ['os.O_RDWR | os.O_CREAT', 'os.O_WRONLY | os.O_CREAT | os.O_TRUNC'].map(
      (flags) => `os.close(os.open(here, ${flags}))`,
    );

    it('never fails while it is replaced', async () => {
      const calls = [
        ...OPEN_OR_CREATE,
        'os.utime(here)',
        'os.truncate(here, 1)',
        'os.stat(here)',
        'os.listxattr(here)',
      ];
      assert.equal(await python(whileChanging('replace()', calls), [mounts.a, mounts.b]), '\n');
    });

    it('never fails to open or create it while it is removed', async () => {
      const change = 'replace(); error_of(os.unlink, there)';
      assert.equal(await python(whileChanging(change, OPEN_OR_CREATE), [mounts.a, mounts.b]), '\n');
    });
  });
}

describe('a call in a working directory that another node keeps swapping with a second @slow', () => {
  const mounts = useMounts();

  it('never reaches the second', async () => {
    const script = `
      a, b = args
      os.mkdir(b + '/mine'); os.mkdir(b + '/other')
      other = os.open(b + '/other', os.O_RDONLY)
      os.chdir(a + '/mine')
      swapper = os.fork()
      while not swapper:
        for old, new in (('mine', 'aside'), ('other', 'mine'), ('aside', 'other')): os.rename(f'{b}/{old}', f'{b}/{new}')
      try:
        for name in range(100): os.mknod(str(name)); os.chmod('.', 0o700 + name % 8)
      finally: os.kill(swapper, signal.SIGKILL); os.wait()
      say(len(os.listdir()), os.listdir(other), os.fstat(other).st_mode & 0o070 != 0)`;
    assert.equal(await python(script, [mounts.a, mounts.b]), '100 [] True\n');
  });
});
