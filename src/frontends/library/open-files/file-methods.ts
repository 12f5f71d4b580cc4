// This folder has the library's open files. On the program's thread, a `FederationFileHandle` or a stream uses a
// `FileDescriptor`, which keeps the offset. Its number names an `OpenDescription` beside the `FileSystem`. This file has the
// methods of `fs` that open files.
import { createReadStream, createWriteStream, type PathLike } from 'node:fs';
import { MAX_IO_BYTES } from '../../../base/files/attributes';
import {
  booleanOption,
  contentsArgument,
  flagsArgument,
  type Options,
  optionsArgument,
  pathArgument,
  sizeArgument,
} from '../arguments';
import { asBuffer, type Backend } from '../backend';
import { failedIn, throwIfAborted, wrongType } from '../errors';
import { closingAfter } from './description';
import { FileDescriptor, fileToCreate } from './descriptor';
import { FederationFileHandle } from './file-handle';
import { streamOptions, type StreamSource } from './streams';

export function fileMethods(backend: Backend) {
  /** For streams, which take a handle's number in its place. */
  const handles = new Map<unknown, FederationFileHandle>();

  async function write(given: unknown, data: unknown, options: Options, defaultFlag: string): Promise<void> {
    const sync = options.flush != null && booleanOption(options, 'flush');
    if (given instanceof FederationFileHandle) return given.writeFile(data, options);
    const contents = contentsArgument(data, options.encoding);
    throwIfAborted(options.signal);
    const path = pathArgument(given);
    const flags = flagsArgument(options.flag || defaultFlag);
    if (contents instanceof Uint8Array && contents.length <= MAX_IO_BYTES) {
      const create = fileToCreate(flags, options.mode);
      return backend.call('writeFile', path, flags, create, contents, sync).catch(failedIn('open', path));
    }
    const file = await FileDescriptor.open(backend, path, flags, options.mode);
    const writing = file.writeAll(contents, options).then(() => (sync ? file.sync(false) : undefined));
    await closingAfter(writing, () => file.close());
  }

  function handleOf({ fd }: Options): FederationFileHandle | undefined {
    const handle = fd instanceof FederationFileHandle ? fd : handles.get(fd);
    if (fd != null && !handle) throw wrongType('options.fd', 'an open FileHandle of this federation, or its fd', fd);
    return handle;
  }

  function optionsAt(given: unknown, options: Options): object {
    const path = pathArgument(given);
    const source: StreamSource = {
      file: (flags, mode) => FileDescriptor.open(backend, path, flagsArgument(flags), mode),
      close: (file) => file.close(),
    };
    return streamOptions(source, options);
  }

  return {
    async open(path: unknown, flags?: unknown, mode?: unknown): Promise<FederationFileHandle> {
      const file = await FileDescriptor.open(backend, pathArgument(path), flagsArgument(flags), mode);
      const handle = new FederationFileHandle(file);
      handles.set(file.fd, handle);
      return handle.once('close', () => handles.delete(file.fd));
    },

    async readFile(given: unknown, givenOptions?: unknown): Promise<string | Buffer> {
      if (given instanceof FederationFileHandle) return given.readFile(givenOptions);
      const options = optionsArgument(givenOptions);
      throwIfAborted(options.signal);
      const path = pathArgument(given);
      const flags = flagsArgument(options.flag || 'r');
      const result = await backend
        .call('readFile', path, flags, fileToCreate(flags, undefined))
        .catch(failedIn('open', path));
      if (typeof result === 'number') {
        const file = new FileDescriptor(backend, result, flags);
        return closingAfter(file.readToEnd(options), () => file.close());
      }
      throwIfAborted(options.signal);
      return options.encoding ? asBuffer(result).toString(options.encoding as BufferEncoding) : backend.keep(result);
    },

    async writeFile(path: unknown, data: unknown, options?: unknown): Promise<void> {
      await write(path, data, optionsArgument(options), 'w');
    },

    async appendFile(path: unknown, data: unknown, options?: unknown): Promise<void> {
      await write(path, data, optionsArgument(options), 'a');
    },

    async truncate(given: unknown, length?: unknown): Promise<void> {
      const path = pathArgument(given);
      await backend.call('truncate', path, sizeArgument(length)).catch(failedIn('open', path));
    },

    createReadStream(path: PathLike, givenOptions?: unknown) {
      const options = optionsArgument(givenOptions);
      return handleOf(options)?.createReadStream(options) ?? createReadStream(path, optionsAt(path, options));
    },

    createWriteStream(path: PathLike, givenOptions?: unknown) {
      const options = optionsArgument(givenOptions);
      return handleOf(options)?.createWriteStream(options) ?? createWriteStream(path, optionsAt(path, options));
    },
  };
}
