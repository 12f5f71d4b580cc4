import { once } from 'node:events';
import { constants } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { systemClock, type Timer } from '../base/clock';
import { ConfigError, FsError, hasCode } from '../base/errors';

/**
 * Notices that a store's path no longer leads to the directory that the node opened, because that was removed, renamed,
 * unmounted or mounted over. The node works through a descriptor, so it would go on serving the wrong directory.
 */
export class StoreWatch {
  private readonly loss = new AbortController();
  private isClosed = false;
  private timer: Timer | undefined;
  /** Resolves when the directory has gone. */
  readonly lost = once(this.loss.signal, 'abort').then(() => undefined);

  /** @param held Keeps the directory's inode number from going to a new one. */
  private constructor(
    private readonly dir: string,
    private readonly held: FileHandle,
  ) {}

  static async start(dir: string, intervalMs: number): Promise<StoreWatch> {
    const watch = new StoreWatch(dir, await open(dir, constants.O_RDONLY | constants.O_DIRECTORY));
    watch.checkEvery(intervalMs);
    return watch;
  }

  get isLost(): boolean {
    return this.loss.signal.aborted;
  }

  /** @throws EIO if the directory has gone. */
  async check(): Promise<void> {
    if (!(await this.isInPlace())) throw new FsError('EIO', `the store ${this.dir} has gone`);
  }

  /** @throws ConfigError if the directory has gone, so that a service manager does not start the node on what is left. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.timer?.cancel();
    await this.held.close();
    this.loss.signal.throwIfAborted();
  }

  private checkEvery(intervalMs: number): void {
    this.timer = systemClock.after(intervalMs, () => {
      void this.isInPlace().then((isInPlace) => isInPlace && !this.isClosed && this.checkEvery(intervalMs));
    });
  }

  private async isInPlace(): Promise<boolean> {
    const isSame = await Promise.all([stat(this.dir, { bigint: true }), this.held.stat({ bigint: true })]).then(
      ([named, held]) => named.dev === held.dev && named.ino === held.ino,
      // A process that has given up its privileges may be unable to tell.
      (error: unknown) => this.isClosed || hasCode(error, 'EACCES'),
    );
    const cause = `The store ${this.dir} was removed, renamed, unmounted or mounted over, so its node has stopped`;
    const remedy = 'put the directory back, or make a new one, and start the node again';
    if (!isSame) this.loss.abort(new ConfigError(`${cause}; ${remedy}.`));
    return !this.isLost;
  }
}
