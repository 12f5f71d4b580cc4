// Node's own stream classes take their system calls as an option; these are the federation's.
import type { Fields, Options } from '../arguments';
import type { FileDescriptor } from './descriptor';

type Position = number | undefined;
type Callback<T = void> = (error: unknown, result?: T, buffer?: unknown) => void;

/** `fs.read` or `fs.write`, as a stream calls it. */
type Transfer = (fd: number, data: Buffer, at: 0, size: number, position: Position, done: Callback<number>) => void;

/** Where a stream gets its file, and how it gives it back. */
export interface StreamSource {
  /** Open already, or the way to open it. */
  readonly file: FileDescriptor | ((flags: unknown, mode: unknown) => Promise<FileDescriptor>);
  close(descriptor: FileDescriptor): Promise<void>;
}

/** Calls back outside the promise, so that an exception from a stream's listener is an uncaught one, as usual. */
export function callBack<T>(work: Promise<T>, callback: Callback<T>, buffer?: unknown): void {
  work.then(
    (result) => process.nextTick(callback, null, result, buffer),
    (error: unknown) => process.nextTick(callback, error),
  );
}

/** For node:fs's `createReadStream` and `createWriteStream`. */
export function streamOptions(source: StreamSource, options: Options): object {
  // A stream makes no other call before `open` has succeeded.
  let descriptor = source.file as FileDescriptor;
  const fs: Record<'read' | 'write', Transfer> & Fields = {
    open(_path: unknown, flags: unknown, mode: unknown, callback: Callback<number>) {
      const open = async () =>
        (descriptor = typeof source.file === 'function' ? await source.file(flags, mode) : source.file).fd;
      callBack(open(), callback);
    },
    read(_fd, buffer, _at, _length, position, callback) {
      callBack(descriptor.read([buffer], position ?? null), callback, buffer);
    },
    write(_fd, buffer, _at, _length, position, callback) {
      const writing = buffer.length === 0 ? Promise.resolve(0) : descriptor.write([buffer], position ?? null);
      callBack(writing, callback, buffer);
    },
    writev(_fd: number, buffers: Buffer[], position: Position, callback: Callback<number>) {
      callBack(descriptor.write(buffers, position ?? null), callback, buffers);
    },
    fsync: (_fd: number, callback: Callback) => callBack(descriptor.sync(false), callback),
    close: (_fd: number, callback: Callback) => callBack(source.close(descriptor), callback),
  };
  return { ...options, fd: typeof source.file === 'function' ? undefined : source.file.fd, fs };
}
