import { constants } from 'node:fs';
import { hasCode } from '../../../base/errors';
import { type AttributeChanges, type Attributes, MAX_IO_BYTES, type NewFile } from '../../../base/files/attributes';
import { KeyedMutex } from '../../../base/locks';
import type { Bytes } from '../../../base/path';
import { type Chunks, dataArgument, MAX_INT32, modeArgument, type Options } from '../arguments';
import type { Backend } from '../backend';
import { newFileOfCaller } from '../caller';
import { failedIn, systemError, throwIfAborted, withCode } from '../errors';
import type { LockType } from './description';
import { readAhead } from './read-ahead';

const { O_APPEND, O_CREAT, O_RDWR } = constants;

/** What `open` creates with `flags`, if anything. */
export function fileToCreate(flags: number, mode: unknown): NewFile | undefined {
  const permissions = modeArgument(mode, 0o666);
  return flags & O_CREAT ? newFileOfCaller('file', permissions) : undefined;
}

/** Regroups `parts` into single writes. A part that fits in one is never split, so that it is appended atomically. */
function* writesOf(parts: readonly Uint8Array[]): Generator<Uint8Array> {
  let group: Uint8Array[] = [];
  let groupBytes = 0;
  const joined = () => (group.length === 1 ? (group[0] as Uint8Array) : Buffer.concat(group));
  for (const part of parts) {
    for (let start = 0; start < part.length; start += MAX_IO_BYTES) {
      const piece = part.subarray(start, start + MAX_IO_BYTES);
      if (groupBytes + piece.length > MAX_IO_BYTES) {
        yield joined();
        [group, groupBytes] = [[], 0];
      }
      group.push(piece);
      groupBytes += piece.length;
    }
  }
  yield joined();
}

/** The program's end of an open file: its offset, and transfers of any size. A `position` of `null` is that offset. */
export class FileDescriptor {
  private offset = 0;
  /** Calls that use the offset run one at a time, and so do changes of the lock. */
  private readonly mutex = new KeyedMutex<'offset' | 'lock'>();

  constructor(
    private readonly backend: Backend,
    readonly fd: number,
    private readonly flags: number,
  ) {}

  static async open(backend: Backend, path: Bytes, flags: number, mode: unknown): Promise<FileDescriptor> {
    const fd = await backend.call('open', path, flags, fileToCreate(flags, mode)).catch(failedIn('open', path));
    return new FileDescriptor(backend, fd, flags);
  }

  /** Lets `read` work from `position`, and moves the offset by the count of bytes that it returns. */
  from(position: number | null, read: (start: number) => Promise<number>): Promise<number> {
    if (position !== null) return read(position);
    return this.mutex.holding('offset', async () => {
      const count = await read(this.offset);
      this.offset += count;
      return count;
    });
  }

  read(targets: readonly Uint8Array[], position: number | null): Promise<number> {
    return this.from(position, async (start) => {
      let count = 0;
      for (const target of targets) {
        const filled = await this.fill(target, start + count);
        count += filled;
        if (filled < target.length) break;
      }
      return count;
    });
  }

  async readToEnd({ encoding, signal }: Options): Promise<string | Buffer> {
    throwIfAborted(signal);
    const { size } = await this.stat();
    if (size > MAX_INT32) {
      throw withCode('ERR_FS_FILE_TOO_LARGE', new RangeError(`File size (${size}) is greater than 2 GiB`));
    }
    let contents = Buffer.alloc(0);
    const count = await this.from(null, (start) => {
      contents = Buffer.allocUnsafeSlow(Math.max(0, size - start));
      return this.fill(contents, start, signal);
    });
    return encoding ? contents.toString(encoding as BufferEncoding, 0, count) : contents.subarray(0, count);
  }

  /** One piece after the other: a reader must not find a hole where an earlier piece has yet to land. */
  write(parts: readonly Uint8Array[], position: number | null, signal?: AbortSignal): Promise<number> {
    const isAppending = (this.flags & O_APPEND) !== 0;
    const writeFrom = async (start: number) => {
      let count = 0;
      for (const data of writesOf(parts)) {
        throwIfAborted(signal);
        await this.backend.call('write', this.fd, data, isAppending ? 'end' : start + count).catch(failedIn('write'));
        count += data.length;
      }
      return count;
    };
    if (!isAppending || position !== null) return this.from(position, writeFrom);
    return this.mutex.holding('offset', async () => {
      const count = await writeFrom(0);
      // Only a reader can tell where an append has left the offset.
      if (count > 0 && this.flags & O_RDWR) this.offset = (await this.stat()).size;
      return count;
    });
  }

  async writeAll(contents: Uint8Array | Chunks, { encoding, signal }: Options): Promise<void> {
    throwIfAborted(signal);
    for await (const chunk of contents instanceof Uint8Array ? [contents] : contents) {
      const data = dataArgument(chunk, encoding);
      if (data.length > 0) await this.write([data], null, signal);
      throwIfAborted(signal);
    }
  }

  stat(): Promise<Attributes> {
    return this.backend.call('fstat', this.fd).catch(failedIn('fstat'));
  }

  async change(syscall: string, changes: AttributeChanges): Promise<void> {
    await this.backend.call('fsetAttributes', this.fd, changes).catch(failedIn(syscall));
  }

  sync(dataOnly: boolean): Promise<void> {
    return this.backend.call('sync', this.fd, dataOnly).catch(failedIn(dataOnly ? 'fdatasync' : 'fsync'));
  }

  /** A wait ends with an `AbortError` when one of `signals` aborts. */
  lock(type: LockType, signals: readonly AbortSignal[]): Promise<void> {
    const interrupt = () => void this.backend.call('interrupt', this.fd).catch(() => undefined);
    return this.mutex.holding('lock', async () => {
      signals.forEach(throwIfAborted);
      for (const signal of signals) signal.addEventListener('abort', interrupt);
      try {
        await this.backend.call('lock', this.fd, type);
      } catch (error) {
        if (hasCode(error, 'EINTR')) signals.forEach(throwIfAborted);
        throw systemError(error, 'flock');
      } finally {
        for (const signal of signals) signal.removeEventListener('abort', interrupt);
      }
    });
  }

  async close(): Promise<void> {
    try {
      await this.backend.call('close', this.fd);
    } catch (error) {
      // Closing the federation closes its files, and reports their failures.
      if (!hasCode(error, 'ENOTCONN')) throw systemError(error, 'close');
    }
  }

  private async fill(target: Uint8Array, start: number, signal?: AbortSignal): Promise<number> {
    if (target.length <= MAX_IO_BYTES) return this.readInto(target, start);
    const readPiece = async (offset: number, length: number) => {
      const piece = target.subarray(offset - start, offset - start + length);
      return piece.subarray(0, await this.readInto(piece, offset));
    };
    let count = 0;
    for await (const { length } of readAhead(readPiece, start, start + target.length)) {
      throwIfAborted(signal);
      count += length;
    }
    return count;
  }

  private readInto(target: Uint8Array, offset: number): Promise<number> {
    return this.backend.call('readInto', this.fd, offset, target).catch(failedIn('read'));
  }
}
