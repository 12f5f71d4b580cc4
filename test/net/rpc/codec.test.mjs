import assert from 'node:assert/strict';
import fc from 'fast-check';
import { FsError } from '#dist/base/errors.js';
import * as c from '#dist/net/rpc/codec.js';
import { decode } from '#dist/net/rpc/frames.js';
import { message } from '#dist/net/rpc/message.js';
import { Malformed, WireReader, WireWriter } from '#dist/net/rpc/wire.js';
import { echo } from './messages.mjs';

const SEEDED = { seed: 20, numRuns: 500 };
const writer = new WireWriter();

function encode(codec, value) {
  codec.write(writer.begin(), value);
  return writer.finish();
}

const read = (codec, header, data) => decode(codec, new WireReader(Buffer.from(header), data));

const buffers = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
const latin1 = buffers({ maxLength: 100, size: 'max' }).map((buffer) => buffer.toString('latin1'));
const names = latin1.filter((bytes) => !/^\.{0,2}$|[/\0]/.test(bytes));

/** A codec, with the values that it holds. */
const { shape } = fc.letrec((tie) => ({
  leaf: fc.constantFrom(
    [c.u8, fc.nat(0xff)],
    [c.u16, fc.nat(0xffff)],
    [c.u32, fc.nat(0xffff_ffff)],
    [c.u53, fc.maxSafeNat()],
    [c.i64, fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)],
    [c.f64, fc.double()],
    [c.bool, fc.boolean()],
    [c.text, fc.string({ unit: 'binary' })],
    [c.bytes, latin1],
    [c.name, names],
    [c.path, fc.array(names, { maxLength: 3 }).map((parts) => `/${parts.join('/')}`)],
    [c.blob, buffers()],
    [c.oneOf(['x', 'y']), fc.constantFrom('x', 'y')],
    [c.mapped(c.u8, Number, String), fc.nat(0xff).map(String)],
  ),
  list: tie('shape').map(([codec, values]) => [c.list(codec), fc.array(values, { maxLength: 4 })]),
  struct: fc
    .tuple(tie('shape'), tie('shape'))
    .map(([[x, xs], [y, ys]]) => [
      c.struct({ x, y: c.optional(y) }),
      fc.record({ x: xs, y: ys }, { requiredKeys: ['x'], noNullPrototype: true }),
    ]),
  shape: fc.oneof({ maxDepth: 3 }, tie('leaf'), tie('list'), tie('struct')),
}));
const samples = shape.chain(([codec, values]) => values.map((value) => ({ codec, value })));

describe('the codec', () => {
  it('gives back what it was given', () => {
    const roundTrips = ({ codec, value }) => assert.deepEqual(read(codec, encode(codec, value)), value);
    fc.assert(fc.property(samples, roundTrips), SEEDED);
  });

  it('rejects every truncated or lengthened message', () => {
    const rejects = ({ codec, value }, cut) => {
      const header = encode(codec, value);
      assert.throws(() => read(codec, header.subarray(0, cut % header.length)), Malformed);
      assert.throws(() => read(codec, [...header, 0]), Malformed);
    };
    fc.assert(fc.property(samples, fc.nat(), rejects), SEEDED);
  });

  it('reads damaged bytes as a value of the type, or rejects them cleanly', () => {
    const survives = ({ codec, value }, damage) => {
      const header = Buffer.from(encode(codec, value));
      for (const [at, byte] of damage) header[at % header.length] = byte;
      let result;
      try {
        result = read(codec, header);
      } catch (error) {
        return assert(error instanceof Malformed || error instanceof FsError, error);
      }
      assert.deepEqual(read(codec, encode(codec, result)), result);
    };
    const damages = fc.array(fc.tuple(fc.nat(), fc.nat(0xff)), { minLength: 1 });
    fc.assert(fc.property(samples, damages, survives), SEEDED);
  });

  it('believes no length beyond the message', () => {
    for (const codec of [c.list(c.u8), c.list(c.struct({})), c.blob, c.text]) {
      assert.throws(() => read(codec, encode(c.u53, 2 ** 40)), Malformed);
    }
    assert.throws(() => read(c.u53, Buffer.alloc(200, 0x80)), Malformed);
  });

  it('rejects names and paths that could leave a store', () => {
    for (const bytes of ['', '..', 'a/b', 'a\0']) assert.throws(() => read(c.name, encode(c.bytes, bytes)), FsError);
    for (const bytes of ['a', '/..', '/a/../b', '//'])
      assert.throws(() => read(c.path, encode(c.bytes, bytes)), FsError);
  });

  it('refuses to write a number that would arrive as another', () => {
    for (const [codec, value] of [
      [c.u8, 256],
      [c.u32, -1],
      [c.u32, 0.5],
      [c.u53, 2 ** 53],
      [c.u53, NaN],
      [c.i64, 2n ** 63n],
    ]) {
      assert.throws(() => encode(codec, value), { code: 'EOVERFLOW' });
    }
  });

  it('leaves earlier headers alone as it outgrows its memory', () => {
    const values = [10, 9000, 9000, 100_000, 10, 16_380, 10].map((size, index) => Buffer.alloc(size, index));
    const headers = values.map((value) => encode(c.blob, value));
    assert.deepEqual(
      headers.map((header) => read(c.blob, header)),
      values,
    );
  });

  it('carries a payload uncopied, and leaves extra fields behind', () => {
    const codec = c.struct({ data: c.payload, size: c.u8 });
    const data = Buffer.from('contents');
    const header = encode(codec, { data, size: 8, extra: true });
    assert.equal(writer.data, data);
    assert.deepEqual([[...header], read(codec, header, data)], [[8], { data, size: 8 }]);
    assert.throws(() => read(c.u8, header, data), Malformed);
  });

  it('catches a table with a repeated id or two payloads', () => {
    assert.throws(() => message.safe(echo.id, { request: {}, reply: {} }), /used once/);
    assert.throws(() => message.safe(9100, { request: { a: c.payload, b: c.payload }, reply: {} }), /payload/);
  });
});
