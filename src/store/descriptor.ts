import { FsError } from '../base/errors';
import type { CallScheduler } from './call-scheduler';
import type { System } from './system';

/** Keeps a descriptor open while calls use it: once it is closed, its number soon names another file. */
export abstract class Descriptor {
  private callsUnderWay = 0;
  private onIdle: (() => void) | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    protected readonly scheduler: CallScheduler,
    readonly fd: number,
  ) {}

  /** Gives `call` the descriptor, and the system for small calls. @throws EBADF after `close`. */
  protected async use<T>(call: (fd: number, system: System) => Promise<T>): Promise<T> {
    if (this.closing) throw new FsError('EBADF');
    this.callsUnderWay++;
    try {
      return await call(this.fd, this.scheduler.small);
    } finally {
      if (--this.callsUnderWay === 0) this.onIdle?.();
    }
  }

  close(): Promise<void> {
    return (this.closing ??= this.releaseWhenIdle());
  }

  protected abstract release(): Promise<void> | void;

  private async releaseWhenIdle(): Promise<void> {
    if (this.callsUnderWay > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
    await this.release();
  }
}
