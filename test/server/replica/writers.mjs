// Programs that work in one directory, round after round, until they are stopped. None may see an error. In each round a
// writer makes a directory with a file, renames a new file over its last, makes and removes a file, and extends a file of
// its own. All but an NFS client also append to one log and raise one counter under a lock, and their own file has no name.
import assert from 'node:assert/strict';
import { outputOf, startPython } from '../../frontends/fuse/mounts.mjs';
import { eventually } from '../../support/cluster.mjs';

const range = (count) => Array.from({ length: count }, (_, index) => index);
const lines = (count, prefix = '') => range(count).map((round) => `${prefix}${round}\n`);

/** The longest lease, which is the time that a holder has to reclaim its lock from a new primary. */
export const LONG_LEASE = { revalidate: '2s' };

/** What must be in the directory before the writers of these names start. */
export function startingTree(directory, names) {
  const own = names.flatMap((name) => [`${name}.own`, `${name}.latest`]);
  return Object.fromEntries(['log', 'counter', ...own].map((name) => [`${directory}/${name}`, '']));
}

/** @param work Gets an iterable of round numbers, which ends when the writer is stopped. */
function startLoop(name, work) {
  let isStopped = false;
  const writer = { name, rounds: 0 };
  function* rounds() {
    for (; !isStopped; writer.rounds++) yield writer.rounds;
  }
  writer.ended = work(rounds());
  writer.ended.catch(() => undefined);
  writer.stop = () => ((isStopped = true), writer.ended);
  return writer;
}

export function libraryWriter(name, fs, directory) {
  const mine = `${directory}/${name}`;
  return startLoop(name, async (rounds) => {
    const log = await fs.open(`${directory}/log`, 'a');
    const counter = await fs.open(`${directory}/counter`, 'r+');
    const own = await fs.open(`${mine}.own`, 'a+');
    const readAll = async (file) => {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(1 << 16), { position: 0 });
      return buffer.toString('utf8', 0, bytesRead);
    };
    await fs.unlink(`${mine}.own`);
    for (const round of rounds) {
      await fs.mkdir(`${mine}-${round}`);
      await fs.writeFile(`${mine}-${round}/file`, `${round}`, { flag: 'wx' });
      await fs.writeFile(`${mine}.new`, `${round}`, { flag: 'wx' });
      await fs.rename(`${mine}.new`, `${mine}.latest`);
      await fs.writeFile(`${mine}.gone`, 'gone', { flag: 'wx' });
      await fs.unlink(`${mine}.gone`);
      await own.write(`${round}\n`);
      assert.equal(await readAll(own), lines(round + 1).join(''));
      await log.write(`${name} ${round}\n`);
      await counter.lock('exclusive');
      await counter.write(`${Number(await readAll(counter)) + 1}`, 0);
      await counter.unlock();
    }
    await Promise.all([log, counter, own].map((file) => file.close()));
  });
}

const MOUNT_WRITER = `
  name, directory = args
  os.chdir(directory)
  signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
  def create(path, text):
    with open(path, 'x') as file: file.write(text)
  log, counter = os.open('log', os.O_WRONLY | os.O_APPEND), os.open('counter', os.O_RDWR)
  own = os.open(f'{name}.own', os.O_RDWR | os.O_APPEND)
  os.unlink(f'{name}.own')
  round = 0
  while signal.SIGTERM not in signal.sigpending():
    os.mkdir(f'{name}-{round}')
    create(f'{name}-{round}/file', f'{round}')
    create(f'{name}.new', f'{round}')
    os.rename(f'{name}.new', f'{name}.latest')
    create(f'{name}.gone', 'gone')
    os.unlink(f'{name}.gone')
    os.write(own, b'%d\\n' % round)
    assert os.pread(own, 1 << 16, 0) == b''.join(b'%d\\n' % each for each in range(round + 1))
    os.write(log, f'{name} {round}\\n'.encode())
    fcntl.flock(counter, fcntl.LOCK_EX)
    os.pwrite(counter, b'%d' % (int(os.pread(counter, 20, 0) or 0) + 1), 0)
    fcntl.flock(counter, fcntl.LOCK_UN)
    say(round)
    round += 1
  for file in log, counter, own: os.close(file)`;

export function mountWriter(name, directory) {
  const program = startPython(MOUNT_WRITER, [name, directory]);
  const ended = outputOf(program);
  ended.catch(() => undefined);
  return {
    name,
    ended,
    get rounds() {
      return program.stdout.split('\n').length - 1;
    },
    stop: () => (program.child.kill('SIGTERM'), ended),
  };
}

/** It gets the handles of the directory and of its own file once. */
export function nfsWriter(name, client, directory) {
  // JUKEBOX is how a server asks a client to wait and send a call again.
  const ok = async (procedure, args) => {
    const reply = await eventually(async () => {
      const answer = await client.call(procedure, args);
      return answer.status !== 'JUKEBOX' && answer;
    });
    assert.equal(reply.status, 'OK', `${procedure} ${args.name ?? ''} gave ${reply.status}`);
    return reply;
  };
  const write = (handle, text, offset = 0) =>
    ok('write', { handle, offset, count: text.length, stability: 'FILE_SYNC', data: Buffer.from(text) });
  const create = async (place, text) => write((await ok('create', { ...place, how: 'GUARDED' })).handle, text);
  const writer = startLoop(name, async (rounds) => {
    const [handle, own] = [await client.find(directory), await client.find(`${directory}/${name}.own`)];
    const mine = (suffix) => ({ handle, name: name + suffix });
    for (const round of rounds) {
      await create({ handle: (await ok('mkdir', mine(`-${round}`))).handle, name: 'file' }, `${round}`);
      await create(mine('.new'), `${round}`);
      await ok('rename', { ...mine('.new'), to: mine('.latest') });
      await create(mine('.gone'), 'gone');
      await ok('remove', mine('.gone'));
      await write(own, `${round}\n`, lines(round).join('').length);
      assert.equal(`${(await ok('read', { handle: own, count: 1 << 16 })).data}`, lines(round + 1).join(''));
    }
    await ok('remove', mine('.own'));
  });
  return Object.assign(writer, { isNfs: true });
}

/** Waits until each writer has done a whole round that began after this call. */
export async function advance(writers, limitMs) {
  const goals = writers.map(({ rounds }) => rounds + 2);
  let isOver = false;
  const reached = eventually(() => isOver || writers.every(({ rounds }, index) => rounds >= goals[index]), limitMs);
  await Promise.race([reached, ...writers.map(({ ended }) => ended)]).finally(() => (isOver = true));
}

/** `tree` is exactly what the stopped `writers` were told they had written. */
export function assertWritten(tree, directory, writers) {
  const sharers = writers.filter(({ isNfs }) => !isNfs);
  const total = sharers.reduce((sum, { rounds }) => sum + rounds, 0);
  const log = tree[`${directory}/log`];
  const expected = { [`${directory}/log`]: log, [`${directory}/counter`]: `${total}` };
  for (const { name, rounds } of writers) {
    expected[`${directory}/${name}.latest`] = `${rounds - 1}`;
    for (const round of range(rounds)) expected[`${directory}/${name}-${round}/file`] = `${round}`;
  }
  assert.deepEqual(tree, expected);
  const byWriter = {};
  for (const line of log.split(/^/m)) (byWriter[line.split(' ')[0]] ??= []).push(line);
  assert.deepEqual(byWriter, Object.fromEntries(sharers.map(({ name, rounds }) => [name, lines(rounds, `${name} `)])));
}
