import type { NodeId } from '../net/rpc/rpc';
import type { CallOrigin, Tell, Watchers } from './cache/watchers';
import type { OpenFileListeners } from './data/open-file-listeners';
import type { OpenFileListener, Watcher } from './file-system';
import type { Subscriptions } from './names/subscriptions';

/** Tells a process's other front ends of the changes that one of them makes, which no manager or home recalls from them. */
export class ChangeNotifier {
  constructor(
    readonly origin: CallOrigin,
    private readonly watchers: Watchers,
    private readonly listeners: OpenFileListeners,
    private readonly subscriptions: Subscriptions,
  ) {}

  /** Whether any front end of this process is a mount. */
  get hasMount(): boolean {
    return this.listeners.hasMount;
  }

  watch(watcher: Watcher): () => void {
    return this.watchers.add(this.origin, watcher);
  }

  listen(listener: OpenFileListener): () => void {
    return this.listeners.add(this.origin, listener);
  }

  changing<T>(tell: Tell, work: () => Promise<T>): Promise<T> {
    return this.watchers.changing(this.origin, tell, work);
  }

  /** For a change to a file's data or attributes. */
  changingFile<T>(ino: number, work: () => Promise<T>): Promise<T> {
    const { watchers, listeners } = this;
    const changing = watchers.changing(this.origin, (watcher) => watcher.file(ino), work);
    if (!listeners.hasMountBeside(this.origin)) return changing;
    return changing.finally(() => listeners.announceChange(this.origin, ino));
  }

  announceRights(ino: number, home: NodeId): Promise<void> {
    return this.subscriptions.announceRights(this.origin, ino, home);
  }
}
