import { MAX_IO_BYTES } from '../../base/files/attributes';

const MAX_BUFFERS = 8;
/** Below this, a fresh copy costs no more. */
const MIN_BYTES = 64 << 10;

const shared = new WeakSet<ArrayBufferLike>();

export function isSharedBuffer(data: Uint8Array): boolean {
  return shared.has(data.buffer);
}

/** Memory that both threads see. Bulk data crosses in it, since fresh buffers cost page faults and pile up as garbage. */
export class SharedBuffers {
  private readonly free: ArrayBufferLike[] = [];
  private count = 0;

  /** @returns `undefined`, without running `work`, if none fits or is free. */
  using<T>(bytes: number, work: (shared: Uint8Array) => Promise<T>): Promise<T> | undefined {
    if (bytes < MIN_BYTES || bytes > MAX_IO_BYTES || this.count - this.free.length >= MAX_BUFFERS) return undefined;
    return this.lend(this.free.pop() ?? this.make(), bytes, work);
  }

  private make(): ArrayBufferLike {
    const memory = new SharedArrayBuffer(MAX_IO_BYTES);
    shared.add(memory);
    this.count++;
    return memory;
  }

  private async lend<T>(memory: ArrayBufferLike, bytes: number, work: (shared: Uint8Array) => Promise<T>): Promise<T> {
    try {
      const result = await work(new Uint8Array(memory, 0, bytes));
      this.free.push(memory);
      return result;
    } catch (error) {
      // The buffer is not reused, since a write that was given up may still read it.
      this.count--;
      throw error;
    }
  }
}
