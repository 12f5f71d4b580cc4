import { FsError } from '../base/errors';

/** Keeps a descriptor open while calls use it: once it is closed, its number soon names another file. */
export class Descriptor {
  private callsUnderWay = 0;
  private onIdle: (() => void) | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    readonly fd: number,
    private readonly release: (fd: number) => Promise<void> | void,
  ) {}

  /** @throws EBADF after `close`. */
  async use<T>(call: (fd: number) => Promise<T>): Promise<T> {
    if (this.closing) throw new FsError('EBADF');
    this.callsUnderWay++;
    try {
      return await call(this.fd);
    } finally {
      if (--this.callsUnderWay === 0) this.onIdle?.();
    }
  }

  close(): Promise<void> {
    return (this.closing ??= this.releaseWhenIdle());
  }

  private async releaseWhenIdle(): Promise<void> {
    if (this.callsUnderWay > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
    await this.release(this.fd);
  }
}
