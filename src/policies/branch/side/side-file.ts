import { FsError, hasCode } from '../../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  MAX_IO_BYTES,
  type ShareReservation,
} from '../../../base/files/attributes';
import { type ByteMask, runsOf } from '../../../base/files/byte-mask';
import { type CacheableAttributes, checkWriteRange, type FileLock, type OpenFile } from '../../../federal/file-system';
import type { Message, ReplyOf } from '../../../net/rpc/message';
import { toPartitionLeader } from '../../../net/rpc/messages/branch';
import type { NodeId, Rpc } from '../../../net/rpc/rpc';

/** Lock offsets that stand for reservations, far beyond any real file. Only even ones are used: adjacent locks merge. */
const RESERVING_BYTES = { start: 2 ** 52, count: 2 ** 32 };

/** A handle at a side's leader. Nothing is cached or written behind. Calls give ESTALE once the partition is over. */
export class SideFile implements OpenFile {
  readonly attributes: Attributes;
  readonly created: boolean;
  readonly homeIncarnation: number;
  /** A leader does not say who else has a file open. */
  readonly sharing = 'seen';
  private readonly release: () => void;

  constructor(
    private readonly rpc: Rpc,
    readonly home: NodeId,
    private readonly opened: ReplyOf<typeof toPartitionLeader.open>,
  ) {
    this.attributes = opened.attributes;
    this.created = opened.created;
    this.homeIncarnation = opened.incarnation;
    this.release = rpc.retain(home);
  }

  /** After ESTALE: asks where the replay has put the file. */
  follow(): Promise<ReplyOf<typeof toPartitionLeader.follow>> {
    return this.call(toPartitionLeader.follow, {});
  }

  async read(offset: number, wanted: number): Promise<Uint8Array> {
    const length = Math.min(wanted, MAX_IO_BYTES);
    return (await this.call(toPartitionLeader.read, { offset, length })).data;
  }

  async write(data: Uint8Array, at: number | 'end'): Promise<void> {
    checkWriteRange(data, at);
    await this.call(toPartitionLeader.write, { offset: at === 'end' ? undefined : at, data });
  }

  async writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    for (const [start, end] of runsOf(mask, data.length)) await this.write(data.subarray(start, end), offset + start);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }

  async sync(): Promise<void> {
    await this.call(toPartitionLeader.sync, {});
  }

  async stat(): Promise<CacheableAttributes> {
    const { attributes } = await this.call(toPartitionLeader.fstat, {});
    return { attributes, attributesUntilMs: -Infinity };
  }

  async setAttributes(changes: AttributeChanges): Promise<Attributes> {
    return (await this.call(toPartitionLeader.fsetAttributes, { changes })).attributes;
  }

  async allocate(offset: number, length: number, mode: number): Promise<void> {
    await this.call(toPartitionLeader.allocate, { offset, length, mode });
  }

  copyFrom(): Promise<number> {
    return Promise.reject(new FsError('EXDEV'));
  }

  /** Reports no holes, as lseek(2) allows. */
  async seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    const { size } = (await this.stat()).attributes;
    if (offset >= size) throw new FsError('ENXIO');
    return target === 'data' ? offset : size;
  }

  async lock(lock: FileLock, wait?: AbortSignal): Promise<void> {
    for (;;) {
      try {
        await this.call(toPartitionLeader.lock, { lock });
        return;
      } catch (error) {
        if (!wait || !hasCode(error, 'EAGAIN')) throw error;
      }
      await this.call(toPartitionLeader.testLock, { lock, wait: true });
      if (wait.aborted) throw new FsError('EINTR');
    }
  }

  async testLock(lock: FileLock): Promise<FileLock | undefined> {
    return (await this.call(toPartitionLeader.testLock, { lock, wait: false })).conflict;
  }

  /** A leader cannot ask a mount to finish its closes, so it does not keep writers from a program that runs. */
  async reserve(use: ShareReservation): Promise<void> {
    if (use === 'execute') return;
    // Each handle locks a byte of its own under one owner, so a lock in the way of them all is another process's.
    const all = { family: 'range', owner: use, start: RESERVING_BYTES.start, end: Infinity, pid: 0 } as const;
    const start = RESERVING_BYTES.start + 2 * (this.opened.handle % RESERVING_BYTES.count);
    const own = { ...all, start, end: start + 1 };
    await this.lock({ ...own, type: 'shared' });
    if (!(await this.testLock({ ...all, type: 'exclusive' }))) return;
    await this.lock({ ...own, type: 'none' });
    throw new FsError('EBUSY', 'programs on another node use it as shared memory');
  }

  passThrough(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  async close(): Promise<void> {
    await this.call(toPartitionLeader.close, {}).finally(this.release);
  }

  private call<Request, Reply>(message: Message<Request, Reply>, fields: Omit<Request, 'handle'>): Promise<Reply> {
    return this.rpc.call(this.home, message, { handle: this.opened.handle, ...fields } as Request);
  }
}
