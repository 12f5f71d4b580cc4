import assert from 'node:assert/strict';
import fs from 'node:fs';
import fc from 'fast-check';
import { RecordReader } from '#dist/frontends/nfs/rpc/records.js';
import { readCallHeader } from '#dist/frontends/nfs/rpc/rpc.js';
import { XdrError, XdrReader } from '#dist/frontends/nfs/rpc/xdr.js';
import { decodeReply, encodeCall, fragment, nextXid } from './client.mjs';
import { PROCEDURES } from './protocol.mjs';
import { useServers } from './servers.mjs';

// NFS_FUZZ_SEED and NFS_FUZZ_RUNS explore further. A failure prints its seed.
const settings = {
  seed: Number(process.env.NFS_FUZZ_SEED ?? 1813),
  numRuns: Number(process.env.NFS_FUZZ_RUNS ?? 4000),
};
const EDGES = [0, 1, 2, 3, 4, 16, 17, 64, 65, 255, 256, 400, 401, 2 ** 20, 2 ** 21, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];

const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));
const word = fc.oneof(fc.constantFrom(...EDGES), fc.nat(2 ** 32 - 1));
const evenly = fc.noBias(fc.nat(9999));
const damage = fc.record({
  words: fc.array(fc.tuple(evenly, word), { maxLength: 3 }),
  cut: fc.oneof({ arbitrary: fc.constant(0), weight: 4 }, evenly),
  tail: fc.oneof({ arbitrary: fc.constant(Buffer.alloc(0)), weight: 4 }, bytes(40)),
});

/** Leaves the call's id, so that its reply can be found. */
function damaged(record, { words, cut, tail }) {
  for (const [place, value] of words) record.writeUInt32BE(value, 4 + 4 * (place % (record.length / 4 - 1)));
  return Buffer.concat([record.subarray(0, record.length - (cut % (record.length - 4))), tail]);
}

function cutAt(buffer, places) {
  const ends = [...places.map((place) => place % (buffer.length + 1)).sort((a, b) => a - b), buffer.length];
  return ends.map((end, index) => buffer.subarray(ends[index - 1] ?? 0, end));
}

function readRecords(chunks) {
  const reader = new RecordReader();
  const records = [];
  for (const chunk of chunks) {
    reader.push(chunk);
    for (let record; (record = reader.next());) records.push(record);
  }
  return records;
}

function unlessXdrError(decode) {
  try {
    return decode();
  } catch (error) {
    if (!(error instanceof XdrError)) throw error;
    return 'refused';
  }
}

describe('fuzzing the decoders of NFS', () => {
  const places = fc.array(fc.nat(), { maxLength: 6 });

  it('finds the same records however they are fragmented and the stream is cut', () => {
    const property = fc.property(fc.array(fc.tuple(bytes(50), places), { maxLength: 4 }), places, (sent, cuts) => {
      const fragments = sent.flatMap(([record, at]) =>
        cutAt(record, at).map((piece, index) => fragment(piece, index === at.length)),
      );
      assert.deepEqual(
        readRecords(cutAt(Buffer.concat(fragments), cuts)),
        sent.map(([record]) => record),
      );
    });
    fc.assert(property, { ...settings, numRuns: settings.numRuns / 10 });
  });

  it('reads or refuses a damaged stream alike however it is cut', () => {
    const property = fc.property(damage, places, (harm, cuts) => {
      const stream = damaged(Buffer.concat([0, 1, 2].map(() => fragment(Buffer.alloc(8)))), harm);
      const [whole, inPieces] = [[stream], cutAt(stream, cuts)].map((chunks) =>
        unlessXdrError(() => readRecords(chunks)),
      );
      assert.deepEqual(inPieces, whole);
    });
    fc.assert(property, { ...settings, numRuns: settings.numRuns / 10 });
  });

  it('reads or refuses any header within its record', () => {
    const header = damage.map((harm) => damaged(encodeCall('null', {}, { user: { uid: 1, groups: [2, 3] } }), harm));
    const property = fc.property(fc.oneof(header, bytes(100)), (record) => {
      const input = new XdrReader(record);
      const read = unlessXdrError(() => readCallHeader(input));
      assert(input.offset <= record.length);
      assert((read.credentials?.groups?.length ?? 0) <= 16);
    });
    fc.assert(property, settings);
  });
});

describe('fuzzing a running NFS server @slow', () => {
  const servers = useServers({ a: { '/play/file': 'text', '/play/link': { link: 'file' } }, b: { '/kept': 'safe' } });

  it('answers each damaged call properly or closes its connection, and serves on', async () => {
    let client = servers.a;
    const [directory, file, link] = await Promise.all(
      ['', '/file', '/link'].map((name) => client.find(`/play${name}`)),
    );
    const outside = fs.readdirSync(servers.cluster.root);
    const statuses = new Set();
    const call = fc.record({
      procedure: fc.noBias(fc.constantFrom(...Object.keys(PROCEDURES))),
      handle: fc.constantFrom(directory, directory, file, link),
      name: fc.constantFrom('one', 'two', '..', '../../escaped'),
      how: fc.constantFrom('UNCHECKED', 'GUARDED', 'EXCLUSIVE'),
    });

    const property = fc.asyncProperty(call, damage, async ({ procedure, ...chosen }, harm) => {
      const set = { mode: 0o755, size: 9, mtime: { seconds: 1 }, atime: 'now' };
      const rest = { set, to: { handle: directory, name: 'two' }, type: 'fifo', target: 'x', path: '/play' };
      const xid = nextXid();
      const amount = procedure === 'write' ? { count: 4, data: Buffer.from('data') } : { count: 1024 };
      const record = damaged(encodeCall(procedure, { ...chosen, ...rest, ...amount }, { xid }), harm);
      client.socket.write(fragment(record));
      const reply = await client.replyTo(xid);
      if (reply === undefined) {
        assert(record.length < 24 || record.readUInt32BE(4) !== 0, 'a call with a whole header got no reply');
        client = await servers.connect('a');
        // As a new mount does. Otherwise its calls could be those that a dead server left unanswered.
        await client.ok('null', {});
        return;
      }
      const [program, number] = [record.readUInt32BE(12), record.readUInt32BE(20)];
      const row = Object.values(PROCEDURES).find((row) => row.program === program && row.procedure === number);
      const { status } = decodeReply(row, reply);
      assert(status !== 'SERVERFAULT' && status !== 'IO', status);
      statuses.add(status);
    });
    await fc.assert(property, { ...settings, endOnFailure: true });

    for (const status of ['OK', 'GARBAGE_ARGS', 'AUTH_BADCRED', 'BADHANDLE', 'STALE'])
      assert(statuses.has(status), status);
    assert.equal(await client.readText(await client.find('/kept')), 'safe');
    assert.deepEqual(fs.readdirSync(servers.cluster.root), outside);
  });

  it('survives random streams', async () => {
    const property = fc.asyncProperty(bytes(300), fc.boolean(), async (noise, isMarked) => {
      const client = await servers.connect('b');
      client.socket.end(isMarked ? fragment(noise) : noise);
      await client.closed;
    });
    await fc.assert(property, { ...settings, numRuns: settings.numRuns / 20 });
    assert.equal(await servers.b.readText(await servers.b.find('/kept')), 'safe');
  });
});
