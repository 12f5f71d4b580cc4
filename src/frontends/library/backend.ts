import { Pacer, systemClock } from '../../base/clock';
import { FsError } from '../../base/errors';
import type { Operations } from './operations';

type Table<T> = Record<keyof T, (...args: never[]) => unknown>;

/** Runs operations, on this thread or another. They start in the order of the calls, and fail with `FsError`. */
export interface Backend<T extends Table<T> = Operations> {
  call<K extends keyof T & string>(name: K, ...args: Parameters<T[K]>): Promise<Awaited<ReturnType<T[K]>>>;
  /** The bytes that an operation returned, as a buffer that the program may keep and change. */
  keep(data: Uint8Array): Buffer;
}

export function closedError(): FsError {
  return new FsError('ENOTCONN', 'the federation has been closed');
}

export function asBuffer(data: ArrayBufferView): Buffer {
  return Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}

export class InlineBackend<T extends Table<T>> implements Backend<T> {
  private readonly pacer = new Pacer(systemClock);
  private running = 0;
  private whenIdle: (() => void) | undefined;

  constructor(private readonly operations: T) {}

  async call<K extends keyof T & string>(name: K, ...args: Parameters<T[K]>): Promise<Awaited<ReturnType<T[K]>>> {
    if (this.whenIdle) throw closedError();
    this.running++;
    try {
      return (await this.operations[name](...args)) as Awaited<ReturnType<T[K]>>;
    } finally {
      // Local operations never leave the microtask queue, so a loop of them would keep the node from its peers.
      if (this.pacer.isDue()) await this.pacer.rest();
      this.finishOne();
    }
  }

  keep(data: Uint8Array): Buffer {
    return Buffer.from(data);
  }

  /** Refuses further calls, and waits for those under way. Call it once. */
  drain(): Promise<void> {
    return new Promise((resolve) => {
      this.whenIdle = resolve;
      if (this.running === 0) resolve();
    });
  }

  private finishOne(): void {
    if (--this.running === 0) this.whenIdle?.();
  }
}
