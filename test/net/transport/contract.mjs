import assert from 'node:assert/strict';
import { SetupError } from '#dist/base/errors.js';
import { MAX_DATA_BYTES, MAX_HEADER_BYTES } from '#dist/net/transport/transport.js';
import { bytesOf, CONNECT_MS, Inbox, MiB } from './support.mjs';

/** Long enough for something that should not happen to show itself. */
const QUIET_MS = 50;
/** More than any transport holds for a receiver that has stopped. */
const FLOOD_MIB = 48;
const text = (words) => Buffer.from(words);

async function assertArrive(inbox, messages) {
  for (const [index, { header, data }] of messages.entries()) {
    const [got] = await inbox.take(1);
    assert(got.header.equals(header) && got.data.equals(data), `message ${index} of ${header.length}+${data.length}`);
  }
}

function sendAll(connection, sizes) {
  return sizes.map(([headerBytes, dataBytes], index) => {
    const message = { header: bytesOf(headerBytes, 2 * index), data: bytesOf(dataBytes, 2 * index + 1) };
    connection.send(message.header, message.data);
    return message;
  });
}

const flood = (connection) => sendAll(connection, Array(FLOOD_MIB).fill([8, MiB]));

/** What every `Transport` promises. `makeWorld` gives a fresh `World`. */
export function keepsTheContract(kind, makeWorld) {
  const test = (title, body) => it(title, () => makeWorld().run(body));

  test('carries messages of every size both ways at once, whole and in order', async (world) => {
    const { near, far } = await world.pair();
    assert.deepEqual([near.kind, far.kind], [kind, kind]);
    const edges = [0, 1, 65, 992, 993, 4096, 4097, 16384, 16385, 65537, 262145];
    const sizes = edges.flatMap((headerBytes) => edges.map((dataBytes) => [headerBytes, dataBytes]));
    sizes.push([MAX_HEADER_BYTES, MAX_DATA_BYTES], [1, 0]);
    await Promise.all([
      assertArrive(new Inbox(far), sendAll(near, sizes)),
      assertArrive(new Inbox(near), sendAll(far, sizes.toReversed())),
    ]);
  });

  test('keeps the order of thousands of small messages, whose buffers stay the receiver’s', async (world) => {
    const { near, far } = await world.pair();
    const inbox = new Inbox(near);
    new Inbox(far, (header, data) => far.send(header, data));
    const sizes = Array.from({ length: 2000 }, (_, index) => [index % 200, index % 7 === 0 ? index : 0]);
    const sent = sendAll(near, sizes);
    assert.deepEqual(await inbox.take(sent.length), sent);
  });

  test('takes a plain Uint8Array, and gives empty data where none was sent', async (world) => {
    const { near, far } = await world.pair();
    near.send(Uint8Array.of(9, 1, 2).subarray(1));
    assert.deepEqual(await new Inbox(far).take(1), [{ header: Buffer.of(1, 2), data: Buffer.alloc(0) }]);
  });

  test('keeps many connections apart', async (world) => {
    const [server, client] = [await world.listen(), world.transport()];
    const nears = await Promise.all(Array.from({ length: 12 }, () => client.connect(server.address, CONNECT_MS)));
    const echoes = nears.map(async (near, index) => {
      await assertArrive(new Inbox(near), sendAll(near, Array(8).fill([index, 70_000 + index])));
    });
    for (let count = 0; count < nears.length; count++) {
      const far = await server.next();
      new Inbox(far, (header, data) => far.send(header, data));
    }
    await Promise.all(echoes);
  });

  test('delivers nothing before or within start, not even the end', async (world) => {
    const { near, far } = await world.pair();
    near.send(text('early'));
    near.close();
    await world.sleep(QUIET_MS);
    const inbox = new Inbox(far);
    assert.deepEqual([inbox.texts, inbox.closeCount], [[], 0]);
    assert.equal(await inbox.ended, undefined);
    assert.deepEqual(inbox.texts, ['early']);
  });

  test('holds connections until they are accepted', async (world) => {
    const listener = await world.transport().listen({ host: world.host, port: 0 });
    (await world.transport().connect(listener.address, CONNECT_MS)).send(text('waiting'));
    await world.sleep(QUIET_MS);
    const far = await new Promise((resolve) => listener.accept(resolve));
    assert.equal(String((await new Inbox(far).take(1))[0].header), 'waiting');
  });

  test('stops at the very message that pauses, and loses nothing', async (world) => {
    const { near, far } = await world.pair();
    const inbox = new Inbox(far, () => far.pause());
    const sent = sendAll(near, [[5, 100_000], ...Array(4).fill([5, 0])]);
    near.close();
    for (const message of sent) {
      await world.until(() => inbox.messages.length > 0);
      await world.sleep(QUIET_MS / 5);
      assert.deepEqual(inbox.messages.splice(0), [message]);
      far.resume();
    }
    assert.equal(await inbox.ended, undefined);
  });

  test('holds a sender back while the receiver is paused, and serves others meanwhile', async (world) => {
    const { near, far, server, client } = await world.pair();
    const inbox = new Inbox(far);
    far.pause();
    const sent = flood(near);
    let isDrained = false;
    const drained = near.drained().then(() => (isDrained = true));

    const other = await world.pair(server, client);
    await assertArrive(new Inbox(other.far), sendAll(other.near, [[8, MiB]]));
    assert(near.backlogBytes > 0 && !isDrained && inbox.messages.length === 0);

    far.resume();
    await Promise.all([assertArrive(inbox, sent), drained]);
    assert.equal(near.backlogBytes, 0);
  });

  test('delivers the backlog before an orderly close, and tells each side once', async (world) => {
    const { near, far } = await world.pair();
    const [nearInbox, farInbox] = [new Inbox(near), new Inbox(far)];
    const sent = sendAll(near, Array(6).fill([8, MiB]));
    near.close();
    near.send(text('too late'));
    assert.deepEqual(await Promise.all([nearInbox.ended, farInbox.ended]), [undefined, undefined]);
    await assertArrive(farInbox, sent);
    for (const end of [near, far]) {
      end.close();
      end.abort();
      end.send(text('after the end'));
      await end.drained();
    }
    await world.sleep(QUIET_MS);
    assert.deepEqual([farInbox.texts, nearInbox.closeCount, farInbox.closeCount], [[], 1, 1]);
  });

  test('ends when both sides close at once', async (world) => {
    const { near, far } = await world.pair();
    const inboxes = [near, far].map((end) => new Inbox(end));
    for (const end of [near, far]) {
      sendAll(end, [[8, 1000]]);
      end.close();
    }
    assert.deepEqual(await Promise.all(inboxes.map(({ ended }) => ended)), [undefined, undefined]);
  });

  test('gives up closing when the peer takes nothing', async (world) => {
    const { near } = await world.pair();
    const inbox = new Inbox(near);
    flood(near);
    near.close();
    assert((await inbox.ended) instanceof Error);
    assert.equal(near.backlogBytes, 0);
  });

  test('reports an abort to the peer as an error, and frees whoever waits', async (world) => {
    const { near, far } = await world.pair();
    const inbox = new Inbox(near);
    flood(near);
    const drained = near.drained();
    far.abort();
    assert((await inbox.ended) instanceof Error);
    await drained;
  });

  test('delivers nothing more after a close from within a delivery', async (world) => {
    const { near, far } = await world.pair();
    for (const word of ['one', 'two', 'three']) near.send(text(word));
    await near.drained();
    const inbox = new Inbox(far, () => far.close());
    await inbox.ended;
    assert.deepEqual(inbox.texts, ['one']);
  });

  test('closes the connection that brings too large a message, and no other', async (world) => {
    const { near, far, server, client } = await world.pair();
    const other = await world.pair(server, client);
    far.maxMessageBytes = 100;
    const inbox = new Inbox(far);
    const [fitting] = sendAll(near, [
      [60, 40],
      [60, 41],
      [1, 0],
    ]);
    assert.equal((await inbox.ended).code, 'EMSGSIZE');
    assert.deepEqual(inbox.messages, [fitting]);
    await new Inbox(near).ended;
    await assertArrive(new Inbox(other.far), sendAll(other.near, [[60, 41]]));
  });

  test('applies a limit that one message raises to the next', async (world) => {
    const { near, far } = await world.pair();
    far.maxMessageBytes = 100;
    const sent = sendAll(near, [
      [50, 50],
      [50, 5000],
    ]);
    await world.sleep(QUIET_MS);
    await assertArrive(new Inbox(far, () => (far.maxMessageBytes = MiB)), sent);
  });

  test('refuses connections once its listener is closed, and keeps those it has', async (world) => {
    const { near, far, server, client } = await world.pair();
    await server.listener.close();
    await assert.rejects(client.connect(server.address, CONNECT_MS), { code: 'ECONNREFUSED' });
    await assertArrive(new Inbox(far), sendAll(near, [[4, 4]]));
  });

  test('says so when a port is taken, and frees it on close', async (world) => {
    const { transport, address } = await world.listen();
    const second = world.transport();
    await assert.rejects(second.listen(address), (error) => {
      assert(error instanceof SetupError);
      assert.match(error.message, new RegExp(`${address.port}.* in use; .*another port\\.$`));
      return true;
    });
    await transport.close();
    assert.deepEqual((await second.listen(address)).address, address);
  });

  test('ends its connections and attempts when it closes', async (world) => {
    const { near, far, server, client } = await world.pair();
    const inboxes = [near, far].map((end) => new Inbox(end));
    const attempt = assert.rejects(client.connect(server.address, CONNECT_MS));
    await client.close();
    await Promise.all([attempt, ...inboxes.map(({ ended }) => ended)]);
    await assert.rejects(client.connect(server.address, CONNECT_MS));
  });
}
