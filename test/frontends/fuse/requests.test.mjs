import assert from 'node:assert/strict';
import fc from 'fast-check';
import { FsError, isErrorCode } from '#dist/base/errors.js';
import { decodeArguments, decodeHeader, HEADER_BYTES, OPERATIONS } from '#dist/frontends/fuse/requests.js';

const SEEDED = { seed: 7, numRuns: 300 };

const u32 = (value) => Buffer.from(Uint32Array.of(value).buffer);
const u64 = (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer);
const text = (value) => Buffer.from(`${value}\0`, 'latin1');

function request(opcode, ...fields) {
  const body = Buffer.concat(fields);
  return Buffer.concat([
    u32(HEADER_BYTES + body.length),
    u32(opcode),
    u64(2 ** 40),
    u64(5),
    u32(6),
    u32(7),
    u64(8),
    body,
  ]);
}

/** With `leftovers` behind it, as earlier requests leave them in the buffer. */
function decode(bytes, leftovers = Buffer.alloc(0)) {
  const buffer = Buffer.concat([bytes, leftovers]);
  try {
    return decodeArguments(decodeHeader(buffer, bytes.length).operation, buffer, bytes.length);
  } catch (error) {
    assert(error instanceof FsError, error);
    return error.code;
  }
}

describe('the decoder of FUSE requests', () => {
  const field = fc.oneof(
    fc.nat(4).map(u32),
    fc.nat(4).map(u64),
    fc.bigInt(0n, 2n ** 64n - 1n).map(u64),
    fc.constantFrom('name', '', '..', 'a/b', 'x'.repeat(256)).map(text),
    fc.uint8Array({ maxLength: 9 }).map(Buffer.from),
  );

  it('reads any body of any operation, or refuses it, and never looks beyond its end', () => {
    for (const [name, [opcode]] of Object.entries(OPERATIONS)) {
      let readCount = 0;
      const property = fc.property(fc.array(field, { maxLength: 16, size: 'max' }), (fields) => {
        const bytes = request(opcode, ...fields);
        const decoded = decode(bytes, Buffer.alloc(128, 0));
        assert.deepEqual(decoded, decode(bytes, Buffer.alloc(128, 0x61)));
        if (!isErrorCode(decoded)) readCount++;
      });
      fc.assert(property, SEEDED);
      assert(readCount > 0, `no body got through the decoder of ${name}`);
    }
  });

  it('takes a header only from a request of the length that it states', () => {
    const bytes = request(1, text('name'));
    assert.deepEqual(decodeHeader(bytes, bytes.length), {
      operation: 'lookup',
      unique: 2 ** 40,
      nodeId: 5,
      uid: 6,
      gid: 7,
      threadId: 8,
    });
    for (let length = -20; length < bytes.length; length++) assert.equal(decodeHeader(bytes, length), undefined);
    assert.equal(decodeHeader(request(4096), HEADER_BYTES).operation, undefined);
  });

  it('refuses names that could leave their directory', () => {
    for (const name of ['', '.', '..', 'a/b']) assert.equal(decode(request(1, text(name))), 'EINVAL');
    assert.equal(decode(request(1, text('x'.repeat(256)))), 'ENAMETOOLONG');
    assert.equal(decode(request(1, text('\xff\xfe'))), '\xff\xfe');
  });

  it('refuses a write that lacks its data, or lies beyond 2^53', () => {
    const write = (offset, size) => request(16, u64(1), u64(offset), u32(size), Buffer.alloc(20), Buffer.from('data'));
    assert.equal(decode(write(2 ** 53 - 5, 4)).data.toString(), 'data');
    assert.equal(decode(write(0, 5)), 'EINVAL');
    assert.equal(decode(write(2 ** 53, 4)), 'EFBIG');
  });

  it('makes the end of a lock exclusive', () => {
    const endOf = (last) => decode(request(32, u64(1), u64(2), u64(10), u64(last), u32(1), u32(99), u64(0))).lock.end;
    assert.equal(endOf(10), 11);
    assert.equal(endOf(2n ** 63n - 1n), Infinity);
  });
});
