// MOUNT and NFS version 3 as a client sees them (RFC 1813). It shares no code with the server.
import assert from 'node:assert/strict';

export class Input {
  offset = 0;

  constructor(buffer) {
    this.buffer = buffer;
  }

  take(length) {
    assert(this.offset + length <= this.buffer.length, 'the reply ends early');
    return this.buffer.subarray(this.offset, (this.offset += length));
  }
}

// A type is `{ encode(value): Buffer, decode(input): value }`.

export const u32 = {
  encode: (value = 0) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex'),
  decode: (input) => input.take(4).readUInt32BE(),
};
const u64 = {
  encode: (value = 0) => Buffer.from(BigInt(value).toString(16).padStart(16, '0'), 'hex'),
  decode: (input) => Number(input.take(8).readBigUInt64BE()),
};
const mapped = (type, to, from) => ({
  encode: (value) => type.encode(to(value)),
  decode: (input) => from(type.decode(input)),
});
function oneOf(names) {
  const to = (name) => (typeof name === 'number' ? name : name === undefined ? 0 : names.indexOf(name));
  return mapped(u32, to, (number) => names[number] ?? assert.fail(`${number} is not one of ${names}`));
}
const boolean = oneOf([false, true]);
const eightBytes = { encode: (value = Buffer.alloc(8)) => value, decode: (input) => input.take(8) };
export const opaque = {
  encode: (data) => Buffer.concat([u32.encode(data.length), data, Buffer.alloc(-data.length & 3)]),
  decode(input) {
    const data = input.take(u32.decode(input));
    assert(!input.take(-data.length & 3).some(Boolean), 'padding is not zero');
    return data;
  },
};
/** One byte to a character. */
export const string = mapped(
  opaque,
  (text) => Buffer.from(text, 'latin1'),
  (data) => data.toString('latin1'),
);
export const struct = (fields) => ({
  encode: (value = {}) => Buffer.concat(Object.entries(fields).map(([name, type]) => type.encode(value[name]))),
  decode: (input) => Object.fromEntries(Object.entries(fields).map(([name, type]) => [name, type.decode(input)])),
});
const optional = (type) => ({
  encode: (value) => (value === undefined ? u32.encode(0) : Buffer.concat([u32.encode(1), type.encode(value)])),
  decode: (input) => (boolean.decode(input) ? type.decode(input) : undefined),
});
export const array = (type) => ({
  encode: (values) => Buffer.concat([u32.encode(values.length), ...values.map(type.encode)]),
  decode: (input) => Array.from({ length: u32.decode(input) }, () => type.decode(input)),
});
const chain = (type) => ({
  decode(input) {
    const values = [];
    while (boolean.decode(input)) values.push(type.decode(input));
    return values;
  },
});
const byValue = (choose) => ({ encode: (value) => choose(value).encode(value) });

const time = struct({ seconds: u32, nanoseconds: u32 });
const type = oneOf([undefined, 'file', 'directory', 'block', 'character', 'symlink', 'socket', 'fifo']);
const device = struct({ major: u32, minor: u32 });
const times = { atime: time, mtime: time, ctime: time };
const owner = { mode: u32, nlink: u32, uid: u32, gid: u32 };
const fullAttributes = struct({ type, ...owner, size: u64, used: u64, device, fsid: u64, fileid: u64, ...times });
const attributes = optional(fullAttributes);
const change = struct({ before: optional(struct({ size: u64, mtime: time, ctime: time })), after: attributes });
const newTime = {
  encode: (value) => (value?.seconds >= 0 ? Buffer.concat([u32.encode(2), time.encode(value)]) : u32.encode(+!!value)),
};
const set = struct({
  mode: optional(u32),
  uid: optional(u32),
  gid: optional(u32),
  size: optional(u64),
  atime: newTime,
  mtime: newTime,
});
const stability = oneOf(['UNSTABLE', 'DATA_SYNC', 'FILE_SYNC']);
const how = oneOf(['UNCHECKED', 'GUARDED', 'EXCLUSIVE']);
const handle = opaque;
const place = { handle, name: string };
const range = { handle, offset: u64, count: u32 };
const entry = { fileid: u64, name: string, cookie: u64 };
const cursor = { handle, cookie: u64, verifier: eightBytes };
const listing = (fields) => ({ attributes, verifier: eightBytes, entries: chain(struct(fields)), eof: boolean });
const made = { handle: optional(handle), attributes, change };
const numbers = (kind, names) => Object.fromEntries(names.split(' ').map((name) => [name, kind]));

const createArguments = byValue((value) =>
  struct({ ...place, how, ...(value.how === 'EXCLUSIVE' ? { verifier: eightBytes } : { set }) }),
);
const mknodArguments = byValue((value) => struct({ ...place, type, set, ...(value.device && { device }) }));
const transferSizes = numbers(u32, 'rtmax rtpref rtmult wtmax wtpref wtmult dtpref');
const pathTraits = numbers(boolean, 'noTrunc chownRestricted caseInsensitive casePreserving');

// In the order of their numbers: arguments, results, and results of a failure where there is a status.
const NFS = {
  null: [{}, {}],
  getattr: [{ handle }, { attributes: fullAttributes }, {}],
  setattr: [{ handle, set, guard: optional(time) }, { change }, { change }],
  lookup: [place, { handle, attributes, directory: attributes }, { directory: attributes }],
  access: [{ handle, rights: u32 }, { attributes, rights: u32 }, { attributes }],
  readlink: [{ handle }, { attributes, target: string }, { attributes }],
  read: [range, { attributes, count: u32, eof: boolean, data: opaque }, { attributes }],
  write: [{ ...range, stability, data: opaque }, { change, count: u32, stability, verifier: eightBytes }, { change }],
  create: [createArguments, made, { change }],
  mkdir: [{ ...place, set }, made, { change }],
  symlink: [{ ...place, set, target: string }, made, { change }],
  mknod: [mknodArguments, made, { change }],
  remove: [place, { change }, { change }],
  rmdir: [place, { change }, { change }],
  rename: [
    { ...place, to: struct(place) },
    { from: change, to: change },
    { from: change, to: change },
  ],
  link: [
    { handle, to: struct(place) },
    { attributes, change },
    { attributes, change },
  ],
  readdir: [{ ...cursor, count: u32 }, listing(entry), { attributes }],
  readdirplus: [
    { ...cursor, hint: u32, count: u32 },
    listing({ ...entry, attributes, handle: optional(handle) }),
    { attributes },
  ],
  fsstat: [
    { handle },
    { attributes, ...numbers(u64, 'tbytes fbytes abytes tfiles ffiles afiles'), invarsec: u32 },
    { attributes },
  ],
  fsinfo: [{ handle }, { attributes, ...transferSizes, maxSize: u64, timeStep: time, properties: u32 }, { attributes }],
  pathconf: [{ handle }, { attributes, linkMax: u32, nameMax: u32, ...pathTraits }, { attributes }],
  commit: [range, { change, verifier: eightBytes }, { change }],
};
const MOUNT = {
  mountNull: [{}, {}],
  mnt: [{ path: string }, { handle, flavors: array(u32) }, {}],
  dump: [{}, { mounts: chain(struct({ host: string, path: string })) }],
  umnt: [{ path: string }, {}],
  umntall: [{}, {}],
  export: [{}, { exports: chain(struct({ path: string, groups: chain(string) })) }],
};

const rowsOf = (program, table) =>
  Object.entries(table).map(([name, types], procedure) => {
    const [args, results, failure] = types.map((fields) => (fields.encode ? fields : struct(fields)));
    return [name, { program, procedure, args, results, failure }];
  });
export const PROCEDURES = Object.fromEntries([...rowsOf(100003, NFS), ...rowsOf(100005, MOUNT)]);

export const STATUS_NAMES = {
  0: 'OK',
  1: 'PERM',
  2: 'NOENT',
  5: 'IO',
  6: 'NXIO',
  13: 'ACCES',
  17: 'EXIST',
  20: 'NOTDIR',
  21: 'ISDIR',
  22: 'INVAL',
  27: 'FBIG',
  28: 'NOSPC',
  30: 'ROFS',
  63: 'NAMETOOLONG',
  66: 'NOTEMPTY',
  70: 'STALE',
  10001: 'BADHANDLE',
  10002: 'NOT_SYNC',
  10005: 'TOOSMALL',
  10006: 'SERVERFAULT',
  10007: 'BADTYPE',
  10008: 'JUKEBOX',
};
