import { FsError, hasCode } from '../../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  MAX_IO_BYTES,
  type ShareReservation,
} from '../../../base/files/attributes';
import { type ByteMask, runsOf } from '../../../base/files/byte-mask';
import { type CacheableAttributes, checkWriteRange, type FileLock, type OpenFile } from '../../../federal/file-system';
import type { ReplyOf } from '../../../net/rpc/message';
import { toPartitionLeader } from '../../../net/rpc/messages/branch';
import type { NodeId, Rpc } from '../../../net/rpc/rpc';

/**
 * Lock offsets that stand for reservations, far beyond any real file. Only even ones are used, since adjacent locks
 * merge.
 */
const RESERVING_BYTES = { start: 2 ** 52, count: 2 ** 32 };

/** A handle at a side's leader. Nothing is cached or written behind. Calls give ESTALE once the partition is over. */
export class SideFile implements OpenFile {
  readonly attributes: Attributes;
  readonly created: boolean;
  readonly homeIncarnation: number;
  /** A leader does not say who else has a file open. */
  readonly sharing = 'seen';
  private readonly handle: number;
  private readonly release: () => void;

  constructor(
    private readonly rpc: Rpc,
    private readonly leader: NodeId,
    opened: ReplyOf<typeof toPartitionLeader.open>,
  ) {
    ({
      attributes: this.attributes,
      created: this.created,
      incarnation: this.homeIncarnation,
      handle: this.handle,
    } = opened);
    this.release = rpc.retain(leader);
  }

  get home(): number {
    return this.leader;
  }

  /** After ESTALE: asks where the replay has put the file. */
  follow(): Promise<ReplyOf<typeof toPartitionLeader.follow>> {
    return this.rpc.call(this.leader, toPartitionLeader.follow, { handle: this.handle });
  }

  async read(offset: number, wanted: number): Promise<Uint8Array> {
    const length = Math.min(wanted, MAX_IO_BYTES);
    return (await this.rpc.call(this.leader, toPartitionLeader.read, { handle: this.handle, offset, length })).data;
  }

  async write(data: Uint8Array, at: number | 'end'): Promise<void> {
    checkWriteRange(data, at);
    await this.rpc.call(this.leader, toPartitionLeader.write, {
      handle: this.handle,
      offset: at === 'end' ? undefined : at,
      data,
    });
  }

  async writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    for (const [start, end] of runsOf(mask, data.length)) await this.write(data.subarray(start, end), offset + start);
  }

  flush(): Promise<void> {
    return Promise.resolve();
  }

  async sync(): Promise<void> {
    await this.rpc.call(this.leader, toPartitionLeader.sync, { handle: this.handle });
  }

  async stat(): Promise<CacheableAttributes> {
    const { attributes } = await this.rpc.call(this.leader, toPartitionLeader.fstat, { handle: this.handle });
    return { attributes, attributesUntilMs: -Infinity };
  }

  async setAttributes(changes: AttributeChanges): Promise<Attributes> {
    return (await this.rpc.call(this.leader, toPartitionLeader.fsetAttributes, { handle: this.handle, changes }))
      .attributes;
  }

  async allocate(offset: number, length: number, mode: number): Promise<void> {
    await this.rpc.call(this.leader, toPartitionLeader.allocate, { handle: this.handle, offset, length, mode });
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
    const { rpc, leader, handle } = this;
    for (;;) {
      try {
        await rpc.call(leader, toPartitionLeader.lock, { handle, lock });
        return;
      } catch (error) {
        if (!wait || !hasCode(error, 'EAGAIN')) throw error;
      }
      await rpc.call(leader, toPartitionLeader.testLock, { handle, lock, wait: true });
      if (wait.aborted) throw new FsError('EINTR');
    }
  }

  async testLock(lock: FileLock): Promise<FileLock | undefined> {
    return (await this.rpc.call(this.leader, toPartitionLeader.testLock, { handle: this.handle, lock, wait: false }))
      .conflict;
  }

  /** A leader cannot ask a mount to finish its closes, so it does not keep writers from a program that runs. */
  async reserve(use: ShareReservation): Promise<void> {
    if (use === 'execute') return;
    // Each handle locks a byte of its own under one owner, so a lock in the way of them all is another process's.
    const all = { family: 'range', owner: use, start: RESERVING_BYTES.start, end: Infinity, pid: 0 } as const;
    const start = RESERVING_BYTES.start + 2 * (this.handle % RESERVING_BYTES.count);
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
    await this.rpc.call(this.leader, toPartitionLeader.close, { handle: this.handle }).finally(this.release);
  }
}
