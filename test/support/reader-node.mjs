// A node in a process of its own, which reads a file whenever it is told to.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { startNode } from 'fedfs';

const PROGRAM = fileURLToPath(import.meta.url);

export const digestOf = (contents) => createHash('md5').update(contents).digest('hex');

export class ReaderNode {
  constructor(cluster, name) {
    this.child = fork(PROGRAM, [cluster.configFile, name], { execArgv: [] });
    this.ended = once(this.child, 'exit');
    this.ready = this.#answer();
    this.ready.catch(() => undefined);
  }

  /** Reads all of the file, and checks it. */
  async reads(path, expected) {
    await this.ready;
    this.child.send(path);
    assert.equal(await this.#answer(), typeof expected === 'string' ? expected : digestOf(expected));
  }

  async kill() {
    this.child.kill('SIGKILL');
    await this.ended;
  }

  async #answer() {
    const failure = this.ended.then(([status, signal]) => assert.fail(`The reader ended with ${status ?? signal}.`));
    return (await Promise.race([once(this.child, 'message'), failure]))[0];
  }
}

if (process.argv[1] === PROGRAM) {
  const [config, name] = process.argv.slice(2);
  process.on('disconnect', () => process.exit(1));
  const { fs } = await startNode({ config, name, inline: true });
  process.on('message', async (path) => {
    const hash = createHash('md5');
    for await (const data of fs.createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(data);
    process.send(hash.digest('hex'));
  });
  process.send('ready');
}
