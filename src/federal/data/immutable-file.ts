import { FsError } from '../../base/errors';
import { type Attributes, MAX_IO_BYTES } from '../../base/files/attributes';
import type { Context } from '../../cluster/context';
import { leaseMsOf } from '../../cluster/timing';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';
import { holdSlab } from '../../net/transport/slabs';
import type { FileCache } from '../cache/file-cache';
import type { PermanentFile } from '../cache/path-cache';
import type { CacheableAttributes, FileLock, OpenFile } from '../file-system';
import { readOnly } from '../names/immutable';
import type { Retrier } from '../names/retrier';
import type { FederalFile, OpenResult } from './open-file';

export interface ImmutableOpenResult {
  readonly attributes: Attributes;
  /** Absent for a local file, and for one that may change through another name. */
  readonly permanent: PermanentFile | undefined;
  readonly near: NodeId;
  /** As last known. */
  readonly home: NodeId;
  /** A handle, or the way to get one. */
  readonly opening: OpenResult | (() => Promise<OpenResult>);
}

/** A file at an immutable path. It cannot lose its name, so it takes a handle only when the cache will not do. */
export class ImmutableFile implements OpenFile {
  readonly attributes: Attributes;
  readonly home: NodeId;
  readonly created = false;
  /** Nothing was written that a home could lose. */
  readonly homeIncarnation = 0;
  readonly write = notOpenToWrite;
  readonly writeMasked = notOpenToWrite;
  readonly allocate = notOpenToWrite;
  readonly copyFrom = notOpenToWrite;
  private handle: Promise<FederalFile> | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock'>,
    private readonly cache: FileCache,
    private readonly retrier: Retrier,
    private readonly adopt: (opening: OpenResult) => FederalFile,
    private readonly source: ImmutableOpenResult,
  ) {
    ({ attributes: this.attributes, home: this.home } = source);
    if (typeof source.opening !== 'function') this.handle = Promise.resolve(this.adopt(source.opening));
  }

  get contents(): Uint8Array | undefined {
    const { permanent } = this.source;
    const { size } = this.attributes;
    return permanent && size <= INLINE_BYTES ? this.cache.assemble(permanent, 0, size) : undefined;
  }

  async read(offset: number, wanted: number, isBrief = false): Promise<Uint8Array> {
    const { cache, context } = this;
    const { permanent, near } = this.source;
    await this.begin();
    const length = Math.min(wanted, MAX_IO_BYTES);
    if (permanent && !this.handle) {
      const cached = cache.assemble(permanent, offset, length);
      if (cached && !isBrief) holdSlab(cached);
      const data = cached ?? (await cache.readNearCopy(permanent, near, offset, length));
      if (data) return data;
    }
    const file = await this.open();
    const { attributes } = file;
    if (permanent && !cache.valid(attributes.ino)) {
      // It cannot have changed, so this process renews the token itself.
      const token = { attributes, validMs: leaseMsOf(context.config), secondaries: permanent.secondaries };
      cache.admit(token, cache.moment, file.home);
    }
    return file.read(offset, length, isBrief);
  }

  async stat(): Promise<CacheableAttributes> {
    const { clock, config } = this.context;
    await this.begin();
    // A local copy may stand in for the file, and has attributes of its own.
    const own = this.source.permanent ? undefined : await (await this.open()).stat();
    if (own?.attributes.ino === this.attributes.ino) return own;
    return { attributes: this.attributes, attributesUntilMs: clock.nowMs() + leaseMsOf(config) };
  }

  setAttributes(): Promise<Attributes> {
    return Promise.reject(this.isClosed ? new FsError('EBADF') : readOnly());
  }

  async flush(): Promise<void> {
    await this.begin();
  }

  async sync(dataOnly: boolean): Promise<void> {
    await (await this.open()).sync(dataOnly);
  }

  async seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    return (await this.open()).seek(offset, target);
  }

  async lock(lock: FileLock, wait?: AbortSignal): Promise<void> {
    await (await this.open()).lock(lock, wait);
  }

  async testLock(lock: FileLock): Promise<FileLock | undefined> {
    return (await this.open()).testLock(lock);
  }

  /** Nothing can write to it anyway. */
  reserve(): Promise<void> {
    return Promise.resolve();
  }

  async passThrough(): Promise<number | undefined> {
    return (await this.handle)?.passThrough();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await (await this.handle?.catch(() => undefined))?.close();
  }

  private begin(): Promise<void> | undefined {
    if (this.isClosed) throw new FsError('EBADF');
    return this.retrier.pace();
  }

  private open(): Promise<FederalFile> {
    if (this.isClosed) throw new FsError('EBADF');
    const { opening } = this.source;
    const get = async () => this.adopt(typeof opening === 'function' ? await opening() : opening);
    return (this.handle ??= get().catch((error: unknown) => {
      this.handle = undefined;
      throw error;
    }));
  }
}

function notOpenToWrite(): Promise<never> {
  return Promise.reject(new FsError('EBADF'));
}
