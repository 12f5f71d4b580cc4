// The `StoreWatcher` contract on a `MemoryDisk`, with inotify's limits.
import { msOf } from '#dist/base/clock.js';
import { typeOf } from '#dist/base/files/attributes.js';
import { OVERFLOW } from '#dist/store/store.js';

const DIRTY_MS = 60_000;

/** One inotify instance, in which an inode has at most one watch. */
class Queue {
  #events = [];
  #idsByInode = new Map();
  #stops = new Map();

  constructor(disk, overflowId, newId) {
    Object.assign(this, { disk, overflowId, newId });
  }

  /** @param react Given the watch's id, the event and its name. @returns `undefined` if there are no watches left. */
  watch(inode, react) {
    if (this.#idsByInode.has(inode)) return this.#idsByInode.get(inode);
    if (this.disk.watching.watchesLeft <= 0) return undefined;
    this.disk.watching.watchesLeft--;
    const id = this.newId();
    const watcher = (event, name) => react(id, event, name);
    inode.watchers.add(watcher);
    this.#idsByInode.set(inode, id);
    this.#stops.set(id, () => inode.watchers.delete(watcher) && this.#idsByInode.delete(inode));
    return id;
  }

  unwatch(id) {
    if (!this.#stops.get(id)?.()) return;
    this.#stops.delete(id);
    this.disk.watching.watchesLeft++;
    this.push(id);
  }

  push(id, name) {
    const isFull = this.#events.length >= this.disk.watching.maxEvents;
    if (!isFull) this.#events.push([id, name]);
    else if (this.#events.at(-1)?.[0] !== this.overflowId) this.#events.push([this.overflowId, undefined]);
  }

  take(listener) {
    while (this.#events.length > 0) for (const [id, name] of this.#events.splice(0)) listener(id, name);
  }

  close() {
    for (const id of [...this.#stops.keys()]) this.unwatch(id);
  }
}

/** Its `inspect` is synchronous, for the store to make a call of. */
export function memoryWatcher(disk) {
  let lastId = 0;
  const queues = [OVERFLOW.once, OVERFLOW.lasting].map((id) => new Queue(disk, id, () => ++lastId));
  const [onceQueue, lastingQueue] = queues;

  function arm(inode) {
    const isDirectory = inode.type === 'directory';
    const onName = (id, event, name) => (event === 'name' || event === 'self') && lastingQueue.push(id, name);
    const lasting = isDirectory ? lastingQueue.watch(inode, onName) : undefined;
    if (isDirectory && lasting === undefined) return { isRefused: true };
    const isHeard = (event) => !isDirectory || event === 'change';
    const once = onceQueue.watch(inode, (id, event) => isHeard(event) && onceQueue.unwatch(id));
    if (once === undefined) lastingQueue.unwatch(lasting);
    return once === undefined ? { isRefused: true } : { once, lasting };
  }

  return {
    limit: () => disk.watching.maxWatches,
    inspect(path, wantsWatches) {
      const inode = disk.get(path);
      if (inode.type === 'file') inode.tell('open');
      const unwatched = { once: undefined, lasting: undefined, isRefused: false };
      return { ...unwatched, ...(wantsWatches && arm(inode)), stat: inode.stat(), hasWriter: inode.writers > 0 };
    },
    hasWriter: (_, stat) => disk.inodeOf(stat)?.writers > 0,
    isShared: (_, stat) => disk.inodeOf(stat)?.opens > 1,
    isInMemory: () => false,
    mayHideStores: ({ mode, ctimeNs }) => typeOf(mode) === 'file' && msOf(ctimeNs) + DIRTY_MS > disk.clock.wallMs(),
    unwatch: (id) => queues.forEach((queue) => queue.unwatch(id)),
    takeEvents: (listener) => queues.forEach((queue) => queue.take(listener)),
    close: () => queues.forEach((queue) => queue.close()),
  };
}
