import type { Context } from '../../cluster/context';
import { patiently } from '../../cluster/timing';
import { toOpener } from '../../net/rpc/messages/open-files';
import type { FileCache } from '../cache/file-cache';
import type { Opener } from '../file-system';
import type { FrontEnd } from '../cache/watchers';

/** Passes on to this process's front ends what happens to the files that they have open. */
export class Openers {
  /** Whether one of them is a kernel's. */
  hasMount = false;
  private all: readonly { readonly frontEnd: FrontEnd; readonly opener: Opener }[] = [];

  constructor(context: Context, cache: FileCache) {
    const { rpc } = context;

    rpc.handle(toOpener.changed, async ({ ino, size }) => {
      // The next read must ask the home, which learns from that that there are pages to drop again.
      cache.invalidate(ino);
      const wishes = await Promise.all(this.all.flatMap(({ opener }) => opener.changed?.(ino, size) ?? []));
      return { wantsAll: wishes.includes(true) };
    });

    rpc.handle(toOpener.shared, ({ ino }) => {
      for (const { opener } of this.all) opener.shared?.(ino);
      return {};
    });

    rpc.handle(toOpener.finishCloses, async ({ ino }, { progress }) => {
      await patiently(context, progress, Promise.all(this.all.map(({ opener }) => opener.finishCloses(ino))));
      return {};
    });
  }

  add(frontEnd: FrontEnd, opener: Opener): () => void {
    this.replace([...this.all, { frontEnd, opener }]);
    return () => this.replace(this.all.filter((other) => other.opener !== opener));
  }

  hasMountBeside(origin: FrontEnd): boolean {
    return (
      this.hasMount &&
      !origin.isUnseen &&
      this.all.some(({ frontEnd, opener }) => frontEnd !== origin && opener.changed !== undefined)
    );
  }

  /** For a change made in this process, which no home announces to it. */
  announceChange(origin: FrontEnd, ino: number): Promise<unknown> {
    const others = this.all.filter(({ frontEnd }) => frontEnd !== origin);
    return Promise.allSettled(others.flatMap(({ opener }) => opener.changed?.(ino, undefined) ?? []));
  }

  private replace(all: Openers['all']): void {
    this.all = all;
    this.hasMount = all.some(({ opener }) => opener.changed !== undefined);
  }
}
