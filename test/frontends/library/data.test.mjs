import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import nodeFs from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { MIB, outcomeOf, startFederation } from './federation.mjs';

const GIB = 1024 * MIB;

describe('files in the library @slow', () => {
  const large = randomBytes(5 * MIB + 17);
  let federation, a, b, client;

  before(async () => {
    federation = await startFederation(2);
    [a, b, client] = federation.everyFs;
  });
  after(() => federation?.close());

  const stored = (node, path) => federation.cluster.node(node).dir + path;

  it('cross in pieces when they are large, whole and through streams', async () => {
    for (const [writer, reader] of [
      [a, client],
      [client, a],
    ]) {
      await writer.writeFile('/large', large);
      assert.ok(large.equals(await reader.readFile('/large')));
      await pipeline(reader.createReadStream('/large'), writer.createWriteStream('/streamed'));
      const part = await buffer(reader.createReadStream('/streamed', { start: 3, end: 4 * MIB }));
      assert.ok(large.subarray(3, 4 * MIB + 1).equals(part));
    }
  });

  it('leave the buffers of the program to the program', async () => {
    for (const fs of [a, b]) {
      const data = Buffer.from(new ArrayBuffer(9)).fill('123456789');
      await fs.writeFile('/own', data.subarray(3, 6));
      assert.equal(data.toString(), '123456789');
      data.fill(0);
      (await fs.readFile('/own')).fill(0);
      assert.equal(await fs.readFile('/own', 'utf8'), '456');
    }
  });

  it('all arrive when more is written at once than crosses the thread at once', async () => {
    await b.mkdir('/burst');
    const contents = (index) => large.subarray(index, index + MIB);
    await Promise.all(Array.from({ length: 48 }, (_, index) => b.writeFile(`/burst/${index}`, contents(index))));
    for (let index = 0; index < 48; index++) assert.ok(contents(index).equals(await b.readFile(`/burst/${index}`)));
    await b.rm('/burst', { recursive: true });
  });

  it('keep apart the bytes of many large reads and writes at once', async () => {
    const pieces = Array.from({ length: 20 }, (_, index) => large.subarray(index * (MIB / 4), (index + 1) * (MIB / 4)));
    const file = await b.open('/many-at-once', 'w+');
    await Promise.all(pieces.map((piece) => file.write(piece, 0, piece.length, piece.byteOffset - large.byteOffset)));
    const read = (_, index) => file.read(Buffer.alloc(MIB / 4), 0, MIB / 4, index * (MIB / 4));
    for (const [index, { buffer }] of (await Promise.all(pieces.map(read))).entries())
      assert.ok(buffer.equals(pieces[index]));
    const last = await file.read(Buffer.alloc(MIB, '-'), 0, MIB, 5 * MIB - 3);
    assert.deepEqual([last.bytesRead, last.buffer.subarray(3).equals(Buffer.alloc(MIB - 3, '-'))], [3, true]);
    await file.close();
  });

  it('may be above 4 GiB, and keep their holes when copied', async () => {
    const file = await a.open('/sparse', 'w');
    await file.write('head');
    await file.write('across', 4 * GIB - 3);
    await file.truncate(5 * GIB);
    await file.close();
    await b.copyFile('/sparse', '/sparse-copy');
    await client.cp('/sparse-copy', '/sparse-cp');

    assert.equal((await a.stat('/sparse-cp', { bigint: true })).size, BigInt(5 * GIB));
    const middle = await buffer(a.createReadStream('/sparse-cp', { start: 4 * GIB - 4, end: 4 * GIB + 3 }));
    assert.equal(middle.toString(), '\0across\0');
    assert.equal((await buffer(a.createReadStream('/sparse-cp', { end: 4 }))).toString(), 'head\0');
    assert.ok(nodeFs.statSync(stored('b', '/sparse-cp')).blocks * 512 < 16 * MIB);
    assert.equal(await outcomeOf(b.readFile('/sparse')), 'ERR_FS_FILE_TOO_LARGE');
  });

  it('are read only a little ahead of a stream that has stopped', async () => {
    await a.writeFile('/endless', '');
    await a.truncate('/endless', GIB);
    const bytesRead = async () =>
      Object.values((await federation.a.stats()).nodes).reduce((sum, node) => sum + node.bytesRead, 0);
    const before = await bytesRead();
    for await (const chunk of b.createReadStream('/endless', { highWaterMark: MIB })) {
      assert.equal(chunk.length, MIB);
      if ((await bytesRead()) - before > 8 * MIB) break;
    }
    const readMiB = ((await bytesRead()) - before) / MIB;
    assert.ok(readMiB > 8 && readMiB < 64, `${readMiB} MiB were read`);
  });

  it('give a stream the changes to what it has yet to read', async () => {
    await a.writeFile('/changing', Buffer.alloc(8 * MIB, 'o'));
    const chunks = [];
    for await (const chunk of b.createReadStream('/changing')) {
      if (chunks.push(chunk) === 32) await a.writeFile('/changing', Buffer.alloc(8 * MIB, 'n'), { flag: 'r+' });
    }
    // Node's stream holds a chunk, and has the next on its way.
    assert.equal(Buffer.concat(chunks.slice(35)).indexOf('o'), -1);
  });

  it('outlive an unlink and a replacement from another node while open', async () => {
    for (const remove of [
      () => b.unlink('/doomed'),
      () => b.writeFile('/heir', '').then(() => b.rename('/heir', '/doomed')),
    ]) {
      await a.writeFile('/doomed', 'still');
      const handles = [await a.open('/doomed', 'r'), await client.open('/doomed', 'a')];
      await remove();
      await handles[1].write(' here');

      assert.equal(await handles[0].readFile('utf8'), 'still here');
      assert.equal((await handles[1].stat()).nlink, 0);
      await Promise.all(handles.map((handle) => handle.close()));
    }
  });

  it('take the writes of one handle in the order of the calls, and before its close', async () => {
    const handle = await client.open('/ordered', 'w');
    const lines = Array.from({ length: 100 }, (_, index) => `${index}\n`);
    await Promise.all([...lines.map((line) => handle.write(line)), handle.close()]);
    assert.equal(await a.readFile('/ordered', 'utf8'), lines.join(''));
  });

  it('get what a stream still holds when its handle is closed', async () => {
    for (const autoClose of [true, false]) {
      const handle = await b.open('/held', 'w');
      const stream = b.createWriteStream('', { fd: handle.fd, autoClose });
      for (const word of ['one ', 'two ', 'three']) stream.write(word);
      await handle.close();
      assert.equal(await a.readFile('/held', 'utf8'), 'one two three');
    }
  });

  it('can be closed after a stream without autoClose has finished', async () => {
    const handle = await b.open('/kept-open', 'w');
    await once(handle.createWriteStream({ autoClose: false }).end('first'), 'finish');
    await b.writeFile(handle, ', second');
    await handle.close();
    assert.equal(await a.readFile('/kept-open', 'utf8'), 'first, second');
  });

  it('have descriptors that node:fs cannot mistake for its own', async () => {
    const handle = await a.open('/numbered', 'w');
    assert.throws(() => nodeFs.writeSync(handle.fd, 'astray'), { code: 'EBADF' });
    await handle.close();
  });

  it('stop being written when the signal aborts', async () => {
    const controller = new AbortController();
    function* chunks() {
      yield 'kept';
      controller.abort();
      yield 'dropped';
    }
    await assert.rejects(b.writeFile('/aborted', chunks(), { signal: controller.signal }), { name: 'AbortError' });
    assert.equal(await a.readFile('/aborted', 'utf8'), 'kept');
  });

  it('survive a copy onto themselves, and a failed copy onto them', async () => {
    await a.writeFile('/precious', 'results');
    await a.link('/precious', '/alias');
    await b.copyFile('/alias', '/precious');
    assert.equal(await outcomeOf(b.copyFile('/', '/precious')), 'EISDIR');
    assert.equal(await outcomeOf(b.copyFile('/large', '/precious', b.constants.COPYFILE_FICLONE_FORCE)), 'ENOTSUP');
    assert.equal(await b.readFile('/precious', 'utf8'), 'results');
  });

  it('are copied by cp as its filter says, with their times', async () => {
    await a.mkdir('/project/skipped', { recursive: true });
    await a.writeFile('/project/main', 'text');
    await a.utimes('/project/main', 1000, 2000.5);
    const filter = async (from) => !from.endsWith('skipped');
    await b.cp('/project', '/backup/project', { recursive: true, preserveTimestamps: true, filter });

    assert.deepEqual(await a.readdir('/backup/project'), ['main']);
    assert.equal((await a.stat('/backup/project/main')).mtimeMs, 2_000_500);
  });

  it('are not copied by cp into their own tree through a link', async () => {
    await a.mkdir('/nest/inner', { recursive: true });
    await a.symlink('nest/inner', '/shortcut');
    for (const target of ['/shortcut/copy', 'shortcut/new/copy'])
      assert.equal(await outcomeOf(b.cp('/nest', target, { recursive: true })), 'ERR_FS_CP_EINVAL');
    assert.deepEqual(await a.readdir('/nest/inner'), []);
  });

  it('are made under the umask of the moment', async () => {
    const old = process.umask(0o027);
    try {
      await b.writeFile('/masked', '');
      process.umask(0);
      await b.mkdir('/unmasked');
    } finally {
      process.umask(old);
    }
    assert.equal(nodeFs.statSync(stored('b', '/masked')).mode & 0o777, 0o640);
    assert.equal(nodeFs.statSync(stored('b', '/unmasked')).mode & 0o777, 0o777);
  });

  it('are all listed and removed in a directory of many pages', async () => {
    const names = Array.from({ length: 5000 }, (_, index) => `${index}`.padStart(200, 'n'));
    await a.mkdir('/crowd');
    for (const name of names) await a.writeFile(`/crowd/${name}`, '');
    const listed = [];
    for await (const { name } of await client.opendir('/crowd')) listed.push(name);

    assert.deepEqual(listed.sort(), names.sort());
    assert.deepEqual(await b.readdir('/crowd'), names);
    await a.rm('/crowd', { recursive: true });
    assert.equal(nodeFs.existsSync(stored('a', '/crowd')), false);
  });

  it('are listed by a Dir through callbacks too, until it is closed', async () => {
    await a.mkdir('/single/entry', { recursive: true });
    const dir = await b.opendir('/single');
    const entry = await new Promise((resolve) => dir.read((_, result) => resolve(result)));
    assert.deepEqual([dir.path, entry.name, await dir.read()], ['/single', 'entry', null]);
    await dir.close();
    assert.deepEqual([await outcomeOf(dir.read()), await outcomeOf(dir.close())], ['ERR_DIR_CLOSED', 'ERR_DIR_CLOSED']);
  });
});
