import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { outcomeOf, startFederation } from './federation.mjs';

const ROUNDS = 150;

describe('library calls by path, while another node changes the names @slow', () => {
  let federation;
  before(async () => (federation = await startFederation(3)));
  after(() => federation?.close());

  /** The outcomes of each of `calls` on node a and on the client, while node b repeats `change`. */
  async function outcomesDuring(change, calls) {
    const { a, b, client } = federation;
    const outcomes = new Set();
    const repeat = async (fs, [name, call]) => {
      for (let round = 0; round < ROUNDS; round++) outcomes.add(`${name}: ${await outcomeOf(call(fs))}`);
    };
    let isOver = false;
    const changeAll = async () => {
      while (!isOver) await change(b.fs);
    };
    const callers = [a.fs, client.fs].flatMap((fs) => Object.entries(calls).map((call) => repeat(fs, call)));
    await Promise.all([changeAll(), Promise.all(callers).finally(() => (isOver = true))]);
    return [...outcomes].filter((outcome) => !outcome.endsWith(': ok')).sort();
  }

  it('never fail on a name that is a file and a symbolic link in turn', async () => {
    for (const path of ['/name', '/target']) await federation.b.fs.writeFile(path, 'text');
    const change = async (fs) => {
      await fs.symlink('target', '/next');
      await fs.rename('/next', '/name');
      await fs.writeFile('/next', 'text');
      await fs.rename('/next', '/name');
    };
    const calls = {
      open: (fs) => fs.open('/name', constants.O_RDWR | constants.O_CREAT).then((file) => file.close()),
      readFile: (fs) => fs.readFile('/name'),
      stat: (fs) => fs.stat('/name'),
      utimes: (fs) => fs.utimes('/name', 1, 1),
      chmod: (fs) => fs.chmod('/name', 0o644),
    };
    assert.deepEqual(await outcomesDuring(change, calls), []);
  });

  it('give at most ENOENT beneath a directory that moves to and fro', async () => {
    for (const path of ['/todo/job', '/running']) await federation.a.fs.mkdir(path, { recursive: true });
    const change = async (fs) => {
      await fs.rename('/todo/job', '/running/job');
      await fs.rename('/running/job', '/todo/job');
    };
    const calls = {
      appendFile: (fs) => fs.appendFile('/todo/job/log', 'x'),
      readdir: (fs) => fs.readdir('/running/job'),
    };
    const outcomes = await outcomesDuring(change, calls);
    assert.deepEqual(
      outcomes.filter((outcome) => !outcome.endsWith(': ENOENT')),
      [],
    );
  });
});
