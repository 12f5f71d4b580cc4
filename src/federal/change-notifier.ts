import { type Awaitable, lastly } from '../base/awaitable';
import { succeedsWithin } from '../base/clock';
import { type AttributeChanges, type Attributes, SET_GID, SET_UID, typeOf } from '../base/files/attributes';
import type { Context } from '../cluster/context';
import { leaseMsOf } from '../cluster/timing';
import { subscriptions } from '../net/rpc/messages/subscriptions';
import type { NodeId } from '../net/rpc/rpc';
import type { CallOrigin, Tell, Watchers } from './cache/watchers';
import type { OpenFileListeners } from './data/open-file-listeners';
import type { OpenFileListener, Watcher } from './file-system';

/**
 * Whether `changes` have set what a kernel goes by without renewing its attributes: the owner and group (`setattr_prepare`
 * in fs/attr.c), and the set-ID bits that a write clears (`file_remove_privs` in fs/inode.c).
 */
export function setsRights({ uid, gid, mode = 0 }: AttributeChanges, file: Attributes): boolean {
  return (uid ?? gid) !== undefined || ((mode & (SET_UID | SET_GID)) !== 0 && typeOf(file.mode) === 'file');
}

/** Tells a process's other front ends of the changes that one of them makes, which no manager or home recalls from them. */
export class ChangeNotifier {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc'>,
    readonly origin: CallOrigin,
    private readonly watchers: Watchers,
    readonly listeners: OpenFileListeners,
  ) {}

  watch(watcher: Watcher): () => void {
    return this.watchers.add(this.origin, watcher);
  }

  listen(listener: OpenFileListener): () => void {
    return this.listeners.add(this.origin, listener);
  }

  changing<T>(tell: Tell, work: () => Promise<T>): Promise<T>;
  changing<T>(tell: Tell, work: () => Awaitable<T>): Awaitable<T>;
  changing<T>(tell: Tell, work: () => Awaitable<T>): Awaitable<T> {
    return this.watchers.changing(this.origin, tell, work);
  }

  /** For a change to a file's data or attributes. */
  changingFile<T>(ino: number, work: () => Promise<T>): Promise<T>;
  changingFile<T>(ino: number, work: () => Awaitable<T>): Awaitable<T>;
  changingFile<T>(ino: number, work: () => Awaitable<T>): Awaitable<T> {
    const changing = this.changing((watcher) => watcher.file(ino), work);
    if (!this.listeners.hasMountBeside(this.origin)) return changing;
    return lastly(changing, () => this.listeners.announceChange(this.origin, ino));
  }

  /** Call with no lock or token in use. The change has been made, so this does not fail. */
  async announceRights(ino: number, home: NodeId): Promise<void> {
    const { rpc, clock, config } = this.context;
    const here = this.watchers.announce((watcher) => watcher.rightsChanged?.(ino), this.origin);
    const elsewhere = rpc.call(home, subscriptions.announceRights, { ino });
    await Promise.allSettled([elsewhere, here && succeedsWithin(clock, leaseMsOf(config), here)]);
  }
}
