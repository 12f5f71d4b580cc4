import type { Context } from '../../cluster/context';
import { patiently } from '../../cluster/timing';
import { toOpener } from '../../net/rpc/messages/holder';
import type { FileCache } from '../cache/file-cache';
import type { CallOrigin } from '../cache/watchers';
import type { OpenFileListener } from '../file-system';

/** Passes on to this process's front ends what happens to the files that they have open. */
export class OpenFileListeners {
  /** Whether one of the listeners is a mount. */
  hasMount = false;
  private all: readonly { readonly frontEnd: CallOrigin; readonly listener: OpenFileListener }[] = [];

  constructor(context: Pick<Context, 'config' | 'clock' | 'rpc'>, cache: FileCache) {
    const { rpc } = context;

    rpc.handle(toOpener.changed, async ({ ino, size }) => {
      // The next read must go to the home, which then knows that this process has pages to drop again.
      cache.invalidate(ino);
      const wishes = await Promise.all(this.all.flatMap(({ listener }) => listener.changed?.(ino, size) ?? []));
      return { wantsAll: wishes.includes(true) };
    });

    rpc.handle(toOpener.shared, ({ ino }) => {
      for (const { listener } of this.all) listener.shared?.(ino);
    });

    rpc.handle(toOpener.finishCloses, async ({ ino }, { progress }) => {
      await patiently(context, progress, Promise.all(this.all.map(({ listener }) => listener.finishCloses(ino))));
    });
  }

  add(frontEnd: CallOrigin, listener: OpenFileListener): () => void {
    this.replace([...this.all, { frontEnd, listener }]);
    return () => this.replace(this.all.filter((other) => other.listener !== listener));
  }

  hasMountBeside(origin: CallOrigin): boolean {
    if (!this.hasMount || origin.isUnseen) return false;
    return this.all.some(({ frontEnd, listener }) => frontEnd !== origin && listener.changed !== undefined);
  }

  /** For a change made in this process, which no home announces to it. */
  announceChange(origin: CallOrigin, ino: number): Promise<unknown> | undefined {
    const others = this.all.filter(({ frontEnd }) => frontEnd !== origin);
    const told = others.flatMap(({ listener }) => listener.changed?.(ino, undefined) ?? []);
    return told.length === 0 ? undefined : Promise.allSettled(told);
  }

  private replace(all: OpenFileListeners['all']): void {
    this.all = all;
    this.hasMount = all.some(({ listener }) => listener.changed !== undefined);
  }
}
