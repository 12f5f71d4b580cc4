import { EventEmitter } from 'node:events';
import { createReadStream, createWriteStream, type PathLike, type ReadStream, type WriteStream } from 'node:fs';
import { createInterface, type Interface } from 'node:readline';
import { finished } from 'node:stream';
import {
  bytesOf,
  contentsArgument,
  dataArgument,
  type Fields,
  integerArgument,
  modeChange,
  objectArgument,
  optionsArgument,
  ownerChange,
  sizeArgument,
  timesChange,
  viewsArgument,
} from '../arguments';
import { withCode, wrongType, wrongValue } from '../errors';
import { toStats } from '../stats';
import type { FileDescriptor } from './descriptor';
import { streamOptions } from './streams';

const DEFAULT_READ_BYTES = 16 * 1024;
const WEB_STREAM_CHUNK_BYTES = 64 * 1024;

function positionArgument(value: unknown): number | null {
  const position = typeof value === 'bigint' ? Number(value) : value;
  return Number.isSafeInteger(position) && (position as number) >= 0 ? (position as number) : null;
}

/** The part of `view` that `offset` and `length` mean. */
function rangeOf(view: ArrayBufferView, { offset, length }: Fields): Uint8Array {
  const start = integerArgument(offset ?? 0, 'offset', 0, view.byteLength);
  const room = view.byteLength - start;
  return bytesOf(view).subarray(start, start + integerArgument(length ?? room, 'length', 0, room));
}

/** `read` and `write` take these three one by one, or in an object. */
function transferArguments(offset: unknown, length: unknown, position: unknown): Fields {
  return typeof offset === 'object' && offset !== null ? (offset as Fields) : { offset, length, position };
}

function closedHandleError(syscall: string): Error {
  return Object.assign(new Error('file closed'), { code: 'EBADF', syscall });
}

/** Node's `FileHandle`, with locks. */
export class FederationFileHandle extends EventEmitter {
  readonly #descriptor: FileDescriptor;
  /** The calls and streams that `close` waits for. */
  #users = 0;
  #whenUnused: (() => void) | undefined;
  #closing: Promise<void> | undefined;
  #isClosed = false;
  #lockWaits: AbortController | undefined;
  #hasWebStream = false;

  constructor(descriptor: FileDescriptor) {
    super();
    this.#descriptor = descriptor;
  }

  get fd(): number {
    return this.#isClosed ? -1 : this.#descriptor.fd;
  }

  read(first?: unknown, offset?: unknown, length?: unknown, position?: unknown) {
    return this.#use('read', async (file) => {
      const isView = ArrayBuffer.isView(first);
      const fields = isView ? transferArguments(offset, length, position) : objectArgument(first ?? undefined);
      const buffer = isView ? first : (fields.buffer ?? Buffer.alloc(DEFAULT_READ_BYTES));
      if (!ArrayBuffer.isView(buffer)) throw wrongType('buffer', 'a Buffer, TypedArray, or DataView', buffer);
      if (buffer.byteLength === 0 && fields.length)
        throw wrongValue('buffer', 'is empty and cannot be written', buffer);
      const target = rangeOf(buffer, fields);
      return { bytesRead: target.length && (await file.read([target], positionArgument(fields.position))), buffer };
    });
  }

  readv(buffers: unknown, position?: unknown) {
    return this.#use('readv', async (file) => ({
      bytesRead: await file.read(viewsArgument(buffers), positionArgument(position)),
      buffers,
    }));
  }

  readFile(options?: unknown) {
    return this.#use('readFile', (file) => file.readToEnd(optionsArgument(options)));
  }

  /** Text comes as `write(text, position, encoding)`. */
  write(buffer: unknown, second?: unknown, third?: unknown, fourth?: unknown) {
    return this.#use('write', async (file) => {
      if (!ArrayBuffer.isView(buffer)) {
        const data = dataArgument(buffer, Buffer.isEncoding(third as string) && third, 'buffer');
        return { bytesWritten: await file.write([data], positionArgument(second)), buffer };
      }
      if (buffer.byteLength === 0) return { bytesWritten: 0, buffer };
      const fields = transferArguments(second, third, fourth);
      return { bytesWritten: await file.write([rangeOf(buffer, fields)], positionArgument(fields.position)), buffer };
    });
  }

  writev(buffers: unknown, position?: unknown) {
    return this.#use('writev', async (file) => {
      const parts = viewsArgument(buffers);
      return { bytesWritten: parts.length && (await file.write(parts, positionArgument(position))), buffers };
    });
  }

  writeFile(data: unknown, options?: unknown) {
    return this.#use('writeFile', async (file) => {
      const checked = optionsArgument(options);
      await file.writeAll(contentsArgument(data, checked.encoding), checked);
      if (checked.flush === true) await file.sync(false);
    });
  }

  /** As in Node, the flags that the file was opened with decide where the data goes. */
  appendFile(data: unknown, options?: unknown) {
    return this.writeFile(data, options);
  }

  stat(options?: unknown) {
    return this.#use('fstat', async (file) => toStats(await file.stat(), options));
  }

  truncate(length?: unknown) {
    return this.#use('ftruncate', (file) => file.change('ftruncate', { size: sizeArgument(length) }));
  }

  chmod(mode: unknown) {
    return this.#use('fchmod', (file) => file.change('fchmod', modeChange(mode)));
  }

  chown(uid: unknown, gid: unknown) {
    return this.#use('fchown', (file) => file.change('fchown', ownerChange(uid, gid)));
  }

  utimes(atime: unknown, mtime: unknown) {
    return this.#use('futimes', (file) => file.change('futime', timesChange(atime, mtime)));
  }

  sync() {
    return this.#use('fsync', (file) => file.sync(false));
  }

  datasync() {
    return this.#use('fdatasync', (file) => file.sync(true));
  }

  lock(type: unknown, options?: unknown) {
    return this.#use('flock', (file) => {
      if (type !== 'shared' && type !== 'exclusive') throw wrongValue('type', "must be 'shared' or 'exclusive'", type);
      const { signal } = optionsArgument(objectArgument(options));
      if (this.#closing) throw closedHandleError('flock');
      this.#lockWaits ??= new AbortController();
      return file.lock(type, signal ? [signal, this.#lockWaits.signal] : [this.#lockWaits.signal]);
    });
  }

  unlock() {
    return this.#use('flock', (file) => file.lock('none', []));
  }

  createReadStream(options?: unknown): ReadStream {
    return this.#stream(createReadStream, options);
  }

  createWriteStream(options?: unknown): WriteStream {
    return this.#stream(createWriteStream, options);
  }

  readLines(options?: unknown): Interface {
    return createInterface({ input: this.createReadStream(options), crlfDelay: Infinity });
  }

  readableWebStream(): ReadableStream<Uint8Array> {
    if (this.#closing || this.#hasWebStream) {
      const state = this.#closing ? 'closed' : 'locked';
      throw withCode('ERR_INVALID_STATE', new Error(`Invalid state: The FileHandle is ${state}`));
    }
    this.#hasWebStream = true;
    return new ReadableStream({
      type: 'bytes',
      autoAllocateChunkSize: WEB_STREAM_CHUNK_BYTES,
      pull: async (controller) => {
        // With `autoAllocateChunkSize` there always is a request.
        const request = controller.byobRequest as unknown as { view: Uint8Array; respond(count: number): void };
        const count = this.#closing ? 0 : (await this.read(request.view)).bytesRead;
        if (count === 0) controller.close();
        request.respond(count);
      },
    });
  }

  /** Bound, as in Node. */
  readonly close = (): Promise<void> => {
    if (this.#closing) return this.#isClosed ? this.#closing.catch(() => undefined) : this.#closing;
    this.#closing = this.#closeWhenUnused();
    this.#lockWaits?.abort(closedHandleError('flock'));
    this.emit('close');
    return this.#closing;
  };

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #closeWhenUnused(): Promise<void> {
    while (this.#users > 0) await new Promise<void>((resolve) => (this.#whenUnused = resolve));
    this.#isClosed = true;
    await this.#descriptor.close();
  }

  async #use<T>(syscall: string, work: (file: FileDescriptor) => Promise<T>): Promise<T> {
    if (this.#isClosed) throw closedHandleError(syscall);
    this.#users++;
    try {
      return await work(this.#descriptor);
    } finally {
      this.#release();
    }
  }

  #release(): void {
    if (--this.#users === 0) this.#whenUnused?.();
  }

  /** Closing either the stream or the handle closes the other, once the stream has written what it holds. */
  #stream<T extends ReadStream | WriteStream>(create: (path: PathLike, options: object) => T, options: unknown): T {
    integerArgument(this.fd, 'fd', 0);
    const close = () => {
      this.#release();
      return this.close();
    };
    // A stream that is given a descriptor ignores the path.
    const stream = create('', streamOptions({ file: this.#descriptor, close }, optionsArgument(options)));
    this.#users++;
    const finish = () => {
      // Without `autoClose`, a stream that has finished or failed would wait for ever to finish again.
      finished(stream, () => stream.destroy());
      stream.close();
    };
    if (this.#closing) finish();
    else this.once('close', finish);
    return stream;
  }
}
