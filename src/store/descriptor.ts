import { andThen, type Awaitable, lastly, trying } from '../base/awaitable';
import { FsError } from '../base/errors';
import type { CallScheduler } from './call-scheduler';
import type { System } from './system';

/** Keeps a descriptor open while calls use it: once it is closed, its number soon names another file. */
export abstract class Descriptor {
  private callsUnderWay = 0;
  private onIdle: (() => void) | undefined;
  private isClosed = false;
  private closing: Awaitable<void> = undefined;

  constructor(
    protected readonly scheduler: CallScheduler,
    readonly fd: number,
  ) {}

  /** Gives `call` the descriptor, and the system for small calls. @throws EBADF after `close`. */
  protected use<T>(call: (fd: number, system: System) => Promise<T>): Promise<T>;
  protected use<T>(call: (fd: number, system: System) => Awaitable<T>): Awaitable<T>;
  protected use<T>(call: (fd: number, system: System) => Awaitable<T>): Awaitable<T> {
    if (this.isClosed) return Promise.reject(new FsError('EBADF'));
    this.callsUnderWay++;
    return lastly(
      trying(() => call(this.fd, this.scheduler.small)),
      this.endCall,
    );
  }

  close(): Awaitable<void> {
    if (this.isClosed) return this.closing;
    this.isClosed = true;
    const idle = this.callsUnderWay > 0 ? new Promise<void>((resolve) => (this.onIdle = resolve)) : undefined;
    return (this.closing = andThen(idle, () => this.release()));
  }

  protected abstract release(): Awaitable<void>;

  private readonly endCall = (): void => {
    if (--this.callsUnderWay === 0) this.onIdle?.();
  };
}
