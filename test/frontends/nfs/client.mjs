// A strict NFS client for exact cases: `await client.call('lookup', { handle, name })` gives `{ status, ...results }`.
import assert from 'node:assert/strict';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { array, Input, opaque, PROCEDURES, STATUS_NAMES, string, struct, u32 } from './protocol.mjs';

const LAST_FRAGMENT = 2 ** 31;
const ACCEPTED = ['SUCCESS', 'PROG_UNAVAIL', 'PROG_MISMATCH', 'PROC_UNAVAIL', 'GARBAGE_ARGS'];
const AUTH_FAILURES = { 1: 'AUTH_BADCRED', 5: 'AUTH_TOOWEAK' };
const SELF = { uid: process.getuid(), gid: process.getgid() };

const auth = struct({ flavor: u32, body: opaque });
const NO_AUTH = { flavor: 0, body: Buffer.alloc(0) };
const authSys = struct({ stamp: u32, machine: string, uid: u32, gid: u32, groups: array(u32) });
const version = { rpcVersion: u32, program: u32, version: u32, procedure: u32 };
const callHeader = struct({ xid: u32, type: u32, ...version, credentials: auth, verifier: auth });
const versionRange = struct({ low: u32, high: u32 });

let lastXid = randomInt(2 ** 31);
export const nextXid = () => ++lastXid;

export function fragment(body, isLast = true) {
  return Buffer.concat([u32.encode(body.length + (isLast ? LAST_FRAGMENT : 0)), body]);
}

/** @param options `user` is `{ uid, gid, groups }`, or `null` for AUTH_NONE. The rest replaces fields of the header. */
export function encodeCall(name, args, { user = SELF, ...header } = {}) {
  const row = PROCEDURES[name];
  const body = user && authSys.encode({ machine: 'test', gid: user.uid, groups: [], ...user });
  const credentials = body ? { flavor: 1, body } : NO_AUTH;
  const fields = { xid: nextXid(), rpcVersion: 2, version: 3, ...row, credentials, verifier: NO_AUTH, ...header };
  return Buffer.concat([callHeader.encode(fields), Buffer.isBuffer(args) ? args : row.args.encode(args)]);
}

function decodeBody(row, input) {
  const isDenied = u32.decode(input) === 1;
  if (isDenied && u32.decode(input) === 0) return { status: 'RPC_MISMATCH', ...versionRange.decode(input) };
  if (isDenied) return { status: AUTH_FAILURES[u32.decode(input)] };
  assert.deepEqual(auth.decode(input), NO_AUTH);
  const accepted = ACCEPTED[u32.decode(input)];
  if (accepted === 'PROG_MISMATCH') return { status: accepted, ...versionRange.decode(input) };
  if (accepted !== 'SUCCESS') return { status: accepted };
  const number = row.failure ? u32.decode(input) : 0;
  return { status: STATUS_NAMES[number] ?? number, ...(number === 0 ? row.results : row.failure).decode(input) };
}

export function decodeReply(row, record) {
  const input = new Input(record);
  input.take(4);
  assert.equal(u32.decode(input), 1, 'not a reply');
  const reply = decodeBody(row, input);
  assert.equal(input.offset, record.length, 'the reply goes on after its results');
  return Object.defineProperty(reply, 'record', { value: record });
}

export class Client {
  #waiting = new Map();
  #received = Buffer.alloc(0);

  /** @param options As for `net.connect`. */
  static async connect(port, options = {}) {
    const socket = net.connect({ host: '127.0.0.1', port, noDelay: true, ...options });
    const client = new Client(socket);
    await once(socket, 'connect');
    return client;
  }

  constructor(socket) {
    this.socket = socket.on('data', (chunk) => this.#receive(chunk)).on('error', () => undefined);
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => {
      for (const waiters of this.#waiting.values()) for (const resolve of waiters) resolve(undefined);
    });
  }

  /** The record that answers `xid`, or `undefined` if the connection closes first. */
  replyTo(xid) {
    if (this.socket.destroyed) return Promise.resolve(undefined);
    return new Promise((resolve) => this.#waiting.set(xid, [...(this.#waiting.get(xid) ?? []), resolve]));
  }

  async call(name, args, options) {
    const record = encodeCall(name, args, options);
    this.socket.write(fragment(record));
    const reply = await this.replyTo(record.readUInt32BE());
    return reply ? decodeReply(PROCEDURES[name], reply) : { status: 'CLOSED' };
  }

  async status(name, args, options) {
    return (await this.call(name, args, options)).status;
  }

  /** A call that must succeed. */
  async ok(name, args, options) {
    const reply = await this.call(name, args, options);
    assert.equal(reply.status, 'OK', `${name} ${args?.name ?? ''} gave ${reply.status}`);
    return reply;
  }

  /** The handle of a path. */
  async find(path) {
    let { handle } = await this.ok('mnt', { path: '/' });
    for (const name of path.split('/').filter(Boolean)) ({ handle } = await this.ok('lookup', { handle, name }));
    return handle;
  }

  /** The `{ handle, name }` of a path, which need not exist. */
  async place(path) {
    const slash = path.lastIndexOf('/');
    return { handle: await this.find(path.slice(0, slash)), name: path.slice(slash + 1) };
  }

  async stat(handle) {
    return (await this.ok('getattr', { handle })).attributes;
  }

  async readText(handle, options) {
    return (await this.ok('read', { handle, count: 1 << 20 }, options)).data.toString();
  }

  write(handle, contents, { offset = 0, stability = 'FILE_SYNC', ...options } = {}) {
    const data = Buffer.from(contents);
    return this.call('write', { handle, offset, count: data.length, stability, data }, options);
  }

  /** Each reply of a listing. */
  async *pages(handle, { procedure = 'readdir', count = 4096, ...options } = {}) {
    for (let cookie = 0, eof = false; !eof;) {
      const page = await this.ok(procedure, { handle, cookie, count, hint: count }, options);
      yield page;
      cookie = page.entries.at(-1)?.cookie;
      eof = page.eof;
    }
  }

  async list(handle, options) {
    const entries = [];
    for await (const page of this.pages(handle, options)) entries.push(...page.entries);
    return entries;
  }

  /** Sorted, without `.` and `..`. */
  async names(handle, options) {
    const names = (await this.list(handle, options)).map(({ name }) => name);
    return names.filter((name) => name !== '.' && name !== '..').sort();
  }

  close() {
    this.socket.destroy();
    return this.closed;
  }

  #receive(chunk) {
    this.#received = Buffer.concat([this.#received, chunk]);
    while (this.#received.length >= 4) {
      const end = 4 + this.#received.readUInt32BE() - LAST_FRAGMENT;
      if (this.#received.length < end) return;
      const record = this.#received.subarray(4, end);
      this.#received = this.#received.subarray(end);
      this.#waiting.get(record.readUInt32BE())?.shift()?.(record);
    }
  }
}
