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
        for round in range(150):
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

  it('never fails on a file that is replaced again and again', async () => {
    const calls = ['os.utime(here)', 'os.chmod(here, 0o755)', 'os.stat(here)', 'os.close(os.open(here, os.O_RDONLY))'];
    assert.equal(await python(whileChanging('replace()', calls), [mounts.a, mounts.b]), '\n');
  });
});
