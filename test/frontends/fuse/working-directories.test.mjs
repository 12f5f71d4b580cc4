import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { eventually } from '../../support/cluster.mjs';
import { outputOf, python, startPython, useMounts } from './mounts.mjs';

/** Longer than a lease, after which the mount holds no token. */
const IDLE_S = 1.5;

describe('a working directory that another node moves @slow', () => {
  const mounts = useMounts();

  it('has its new path as soon as the rename has returned, wherever its homes are', async () => {
    const script = `
      a, b, c = args
      for round, (maker, mover) in enumerate((maker, mover) for maker in (a, b, c) for mover in (b, c)):
        os.makedirs(f'{maker}/{round}/old/work'); os.mkdir(f'{maker}/{round}/other')
        os.chdir(f'{a}/{round}/old/work')
        directory, file = os.open('.', os.O_PATH), os.open('file', os.O_CREAT)
        for old, new, now in (('old', 'new', 'new/work'), ('new', 'other/new', 'other/new/work'), ('other/new/work', 'top', 'top')):
          os.rename(f'{mover}/{round}/{old}', f'{mover}/{round}/{new}')
          seen = [os.getcwd(), os.readlink(f'/proc/self/fd/{directory}'), os.path.dirname(os.readlink(f'/proc/self/fd/{file}'))]
          assert seen == [f'{a}/{round}/{now}'] * 3, seen
          assert os.path.realpath('..') == os.path.dirname(seen[0]) and os.path.samefile('..', os.path.dirname(seen[0]))`;
    await python(script, [mounts.a, mounts.b, mounts.c]);
  });

  it('has it after a pause too, and does not write into the directory that has the old path', async () => {
    const script = `
      a, b = args
      os.makedirs(b + '/run/work'); os.chdir(a + '/run/work')
      time.sleep(${IDLE_S})
      os.rename(b + '/run', b + '/run.1'); os.makedirs(b + '/run/work')
      open(os.path.abspath('result'), 'w').close()
      say(os.listdir(b + '/run/work'), os.listdir(b + '/run.1/work'))`;
    assert.equal(await python(script, [mounts.a, mounts.b]), "[] ['result']\n");
  });

  it('has no path once it has been removed or replaced', async () => {
    const script = `
      a, b, c = args
      for maker in (a, b, c):
        for remove in (lambda: os.rmdir(b + '/work'), lambda: os.rename(b + '/other', b + '/work')):
          os.makedirs(maker + '/work', exist_ok=True); os.makedirs(b + '/other', exist_ok=True); os.chdir(a + '/work')
          remove()
          seen = (error_of(os.getcwd), error_of(os.chmod, '.', 0o700), os.stat('.').st_nlink)
          assert seen == ('ENOENT', None, 0), seen
        os.rmdir(b + '/work')`;
    await python(script, [mounts.a, mounts.b, mounts.c]);
  });

  it('keeps what is mounted beneath it', async () => {
    const script = `
      a, b = args
      libc = ctypes.CDLL(None)
      os.makedirs(b + '/old/scratch'); os.mkdir(b + '/other')
      assert libc.mount(b'none', f'{a}/old/scratch'.encode(), b'tmpfs', 0, None) == 0
      os.mknod(a + '/old/scratch/file')
      os.rename(b + '/old', b + '/other/new')
      say(*os.listdir(a + '/other/new/scratch'))
      libc.umount(f'{a}/other/new/scratch'.encode())`;
    assert.equal(await python(script, [mounts.a, mounts.b]), 'file\n');
  });

  it('has it for a program that enters by the new path during the rename', async () => {
    const script = `
      a, b = args
      os.mkdir(b + '/todo'); os.mkdir(b + '/running')
      for job in range(20):
        os.mkdir(f'{b}/todo/{job}')
        held = os.open(f'{a}/todo/{job}', os.O_PATH)
        if not os.fork(): os.rename(f'{b}/todo/{job}', f'{b}/running/{job}'); os._exit(0)
        while error := error_of(os.chdir, f'{a}/running/{job}'): assert error == 'ENOENT', error
        os.wait()
        assert os.readlink(f'/proc/self/fd/{held}') == f'{a}/running/{job}'
        assert os.getcwd() == f'{a}/running/{job}'`;
    await python(script, [mounts.a, mounts.b]);
  });

  it('does not deadlock when two nodes move what the other works in', async () => {
    const script = `
      mine, theirs = args
      os.chdir(theirs + '/0'); os.kill(os.getpid(), signal.SIGSTOP)
      for round in range(30): os.rename(f'{mine}/{round}', f'{mine}/{round + 1}')`;
    const { a, b } = mounts;
    for (const dir of [`${a}/one/0`, `${b}/two/0`]) fs.mkdirSync(dir, { recursive: true });
    const workers = [startPython(script, [`${a}/one`, `${a}/two`]), startPython(script, [`${b}/two`, `${b}/one`])];
    for (const { child } of workers)
      await eventually(() => /\) T/.test(fs.readFileSync(`/proc/${child.pid}/stat`, 'utf8')));
    for (const { child } of workers) child.kill('SIGCONT');
    await Promise.all(workers.map(outputOf));
    assert.deepEqual([fs.readdirSync(`${b}/one`), fs.readdirSync(`${a}/two`)], [['30'], ['30']]);
  });

  it("has it on a client's mount, after a rename by a command", async () => {
    const { cluster, a } = mounts;
    const mountPoint = path.join(cluster.root, 'mnt-client');
    const client = cluster.spawn(['mount', mountPoint]);
    await eventually(() => fs.existsSync(mountPoint + mounts.path));
    fs.mkdirSync(`${a}/old/work`, { recursive: true });
    const fd = fs.openSync(`${mountPoint}${mounts.path}/old/work`);
    await cluster.output(['mv', `${mounts.path}/old`, `${mounts.path}/new`]);
    const seen = fs.readlinkSync(`/proc/self/fd/${fd}`);
    fs.closeSync(fd);
    await client.stop();
    assert.equal(seen, `${mountPoint}${mounts.path}/new/work`);
  });

  it('has it after its home has restarted', async () => {
    const { cluster, a, b, c } = mounts;
    fs.mkdirSync(`${c}/old`);
    const fd = fs.openSync(`${a}/old`);
    await cluster.node('c').stop();
    await cluster.node('c').start();
    fs.renameSync(`${b}/old`, `${b}/new`);
    await eventually(() => fs.readlinkSync(`/proc/self/fd/${fd}`) === `${a}/new`).finally(() => fs.closeSync(fd));
  });
});
