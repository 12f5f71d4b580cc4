// Covers every row of the message table, present and to come: it finds the rows, and their codecs make the values.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import fc from 'fast-check';
import { systemClock, systemRandom } from '#dist/base/clock.js';
import { FsError } from '#dist/base/errors.js';
import { silentLog } from '#dist/base/log.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { decode, encodeFrame, failure, FrameKind, stamp } from '#dist/net/rpc/frames.js';
import { Malformed, WireReader, WireWriter } from '#dist/net/rpc/wire.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { echo, SECRET } from '../rpc/messages.mjs';

const SEED = Number(process.env.FEDFS_FUZZ_SEED ?? 6);
const RUNS = Number(process.env.FEDFS_FUZZ_RUNS ?? 100);
const MAX_REDRAWS = 2000;

/** `[name, message]` of each row. */
async function messageTable() {
  const files = fs.readdirSync(new URL('../../../src/net/rpc/messages', import.meta.url));
  const modules = await Promise.all(files.map((file) => import(`#dist/net/rpc/messages/${file.replace(/ts$/, 'js')}`)));
  const rowsIn = ([name, value]) => {
    if (typeof value !== 'object' || value === null) return [];
    return 'retry' in value ? [[name, value]] : Object.entries(value).flatMap(rowsIn);
  };
  return modules.flatMap((module) => Object.entries(module.default).flatMap(rowsIn));
}

/** @returns a function that picks one of its arguments, by xorshift. */
function pickerOf(seed) {
  let state = seed | 1;
  return (...choices) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return choices[(state >>> 8) % choices.length];
  };
}

/** A value of the codec's type. The codec reads it from a reader that makes up each answer; one it rejects is redrawn. */
function valueOf(codec, seed) {
  const pick = pickerOf(seed);
  const inventions = {
    byte: () => pick(0, 1, 0xff),
    varint: (max = Number.MAX_SAFE_INTEGER) => Math.min(max, pick(0, 1, 2, 3, 5, 127, 128, 2 ** 32, max)),
    count: () => pick(0, 1, 1, 3),
    int64: () => pick(0n, -1n, 2n ** 63n - 1n, -(2n ** 63n)),
    float64: () => pick(0, -0, 1.5, 1000, NaN, Infinity),
    string: () => pick('', 'name', '/', '/a/b', '/caf\xe9', 'x'.repeat(255), 'ENOENT', '..', '/../x'),
    blob: () => Buffer.alloc(pick(0, 1, 32), pick(0, 0xff)),
    takeData: () => Buffer.alloc(pick(0, 100), 7),
  };
  const answers = [];
  for (let redraws = 0; ; redraws++) {
    let position = 0;
    const methods = Object.entries(inventions).map(([name, invent]) => [
      name,
      (...args) => (answers[position++] ??= invent(...args)),
    ]);
    try {
      return codec.read(Object.fromEntries(methods));
    } catch (error) {
      if (!isRejection(error) || redraws === MAX_REDRAWS) throw error;
      // A check may be about several fields.
      answers.length = Math.max(0, position - pick(1, 1, 1, 2, 8));
    }
  }
}

const isRejection = (error) => error instanceof Malformed || error instanceof FsError;

function encode(codec, value) {
  const writer = new WireWriter();
  codec.write(writer.begin(), value);
  return { header: writer.finish(), data: writer.data };
}

const read = (codec, { header, data }) => decode(codec, new WireReader(header, data));

/** Each replaces up to two bytes with up to nine. */
const damages = fc.array(
  fc.tuple(
    fc.nat(),
    fc.nat(2),
    fc.array(fc.oneof(fc.nat(0xff), fc.constantFrom(0, 0x2e, 0x2f, 0xff)), { maxLength: 9 }),
  ),
  { minLength: 1, maxLength: 3 },
);

function damaged(header, damage) {
  const bytes = [...header];
  for (const [at, count, inserted] of damage) bytes.splice(at % (bytes.length + 1), count, ...inserted);
  return Buffer.from(bytes);
}

describe('the message table, fuzzed', () => {
  let table;
  before(async () => {
    table = await messageTable();
    assert(table.length > 40, `only ${table.length} messages were found`);
  });

  function checkEachCodec(arbitraries, check) {
    const codecs = table.flatMap(([name, row]) => ['request', 'reply'].map((way) => [`${name}.${way}`, row[way]]));
    for (const [index, [name, codec]] of [...codecs, ['failure', failure]].entries()) {
      const holds = (seed, ...rest) => check(codec, encode(codec, valueOf(codec, seed)), ...rest);
      const outcome = fc.check(fc.property(fc.integer(), ...arbitraries, holds), { seed: SEED + index, numRuns: RUNS });
      if (outcome.failed) assert.fail(`${name}: ${fc.defaultReportMessage(outcome)}\n${outcome.errorInstance?.stack}`);
    }
  }

  it('reads back each message that it writes, and rejects it cut short or lengthened', () => {
    checkEachCodec([fc.nat()], (codec, frame, cut) => {
      const { header, data } = frame;
      assert.deepEqual(encode(codec, read(codec, frame)), frame);
      assert.throws(() => read(codec, { header: Buffer.of(...header, 0), data }), Malformed);
      if (header.length === 0) return;
      assert.throws(() => read(codec, { header: header.subarray(0, cut % header.length), data }), Malformed);
    });
  });

  it('reads a damaged message as one that it could have written, or rejects it cleanly', () => {
    const counts = { read: 0, rejected: 0 };
    checkEachCodec([damages], (codec, { header, data }, damage) => {
      let value;
      try {
        value = read(codec, { header: damaged(header, damage), data });
      } catch (error) {
        assert(isRejection(error), error);
        counts.rejected++;
        return;
      }
      counts.read++;
      assert.deepEqual(read(codec, encode(codec, value)), value);
    });
    assert(counts.read > RUNS && counts.rejected > RUNS, JSON.stringify(counts));
  });

  it('lets no damaged frame harm a node, or another member’s connection', async () => {
    const transport = createTransport('tcp', silentLog);
    const listener = await transport.listen({ host: '127.0.0.1', port: 0 });
    const bugs = [];
    const options = {
      ...{ federation: 'test', secret: SECRET, nodes: [{ id: 1, name: 'a', address: listener.address }], transport },
      ...{ clock: systemClock, random: systemRandom, failureTimeoutMs: 600_000 },
      log: (level, message) => level === 'error' && bugs.push(message),
    };
    const tapped = (connections) => {
      const connect = async (...target) => connections[connections.push(await transport.connect(...target)) - 1];
      return createRpc({ ...options, transport: { connect } });
    };
    const server = createRpc({ ...options, self: 1, listener });
    server.handle(echo, (request) => request);
    // A batch of calls is served by the handler of a single one.
    for (const [, row] of table) if (!row.singleId) server.handle(row, () => valueOf(row.reply, SEED));
    const bystanders = [];
    const bystander = tapped(bystanders);

    const frames = fc.tuple(fc.nat(table.length - 1), fc.integer(), fc.nat(10), fc.nat(3), fc.option(damages));
    const survives = async (plans) => {
      const connections = [];
      const client = tapped(connections);
      try {
        await client.call(1, echo, { value: 1 });
        const [connection] = connections;
        for (const [index, seed, kind, slot, damage] of plans) {
          const [, row] = table[index];
          const frame = encodeFrame(kind || FrameKind.request, row.request, valueOf(row.request, seed), row.id);
          const { header, data } = stamp(frame, slot, 2 + (seed & 3));
          connection.send(damaged(header, damage ?? []), data);
        }
        // The node hangs up only when it has read them all, or has had enough.
        const closed = new Promise((resolve) => connection.socket.once('close', resolve));
        connection.close();
        await closed;
      } finally {
        await client.close();
      }
      assert.deepEqual(await bystander.call(1, echo, { value: 2 }), { value: 2 });
    };
    try {
      const property = fc.asyncProperty(fc.array(frames, { minLength: 1, maxLength: 4 }), survives);
      await fc.assert(property, { seed: SEED, numRuns: 3 * RUNS });
      assert.deepEqual([bugs, bystanders.length], [[], 1]);
    } finally {
      await Promise.all([bystander.close(), server.close()]);
      await transport.close();
    }
  });
});
