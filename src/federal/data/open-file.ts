// This folder opens files, and reads and writes through them. This file is an open file: a handle at the file's home
// (home-link.ts), with reads through the cache (file-reads.ts) and writes (file-writes.ts) that are held back under a
// write token (write-behind.ts). A cached file that is only read does without the handle (cached-open.ts).
import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import type {
  AccessMode,
  AttributeChanges,
  Attributes,
  Identity,
  Rights,
  ShareReservation,
  Sharing,
  SyncMode,
} from '../../base/files/attributes';
import type { ByteMask } from '../../base/files/byte-mask';
import type { Stripe } from '../../base/files/stripe';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { OpenedAt } from '../../net/rpc/messages/copy-locks';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { BlockExchange } from '../cache/block-exchange';
import type { FileCache } from '../cache/file-cache';
import { type ChangeNotifier, setsRights } from '../change-notifier';
import type { CacheableAttributes, FileLock, OpenFile, ReadUse, Validity } from '../file-system';
import { readOnly } from '../names/immutable';
import type { Retrier } from '../names/retrier';
import { FileReads } from './file-reads';
import { FileWrites } from './file-writes';
import { HomeLink, type HomeLinks, type LinkedFile } from './home-link';
import type { OpenResult } from './open-result';
import { OpenState } from './open-state';

/** A remote file is read through the cache and written behind. A local one is written behind if it has copies. */
export class FederalFile implements OpenFile, LinkedFile {
  attributes: Attributes;
  readonly created: boolean;
  readonly access: AccessMode;
  readonly near: NodeId;
  readonly identity: Identity & Rights;
  readonly validity: Validity | undefined;
  readonly sharing: Sharing | undefined;
  private readonly state: OpenState;
  private readonly reads: FileReads;
  private readonly writes: FileWrites;
  private hasLocked = false;
  private isPassthroughWriter = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases' | 'rpc' | 'membership'>,
    private readonly links: HomeLinks,
    private readonly cache: FileCache,
    private readonly exchange: BlockExchange,
    private readonly retrier: Retrier,
    private readonly notifier: ChangeNotifier,
    opening: OpenResult,
    private readonly path?: Path,
  ) {
    this.attributes = opening.standsFor ?? opening.attributes;
    ({ created: this.created, access: this.access, near: this.near } = opening);
    this.identity = opening.attributes;
    this.validity = opening.validity;
    this.sharing = opening.remoteHandle?.sharing;
    const state = (this.state = new OpenState(context, cache, retrier, opening));
    this.reads = new FileReads(context, cache, exchange, notifier.origin, state);
    this.writes = new FileWrites(retrier, notifier, state);
    const { cachedOpen, remoteHandle } = opening;
    if (cachedOpen) cachedOpen.onHandle = (handle) => state.adopt(new HomeLink(links, this, handle));
    if (remoteHandle) state.adopt(new HomeLink(links, this, remoteHandle));
  }

  get contents(): Uint8Array | undefined {
    return this.state.opening.contents;
  }

  get homeIncarnation(): number {
    return this.state.homeLink?.remoteHandle.incarnation ?? 0;
  }

  get home(): NodeId {
    return this.state.home;
  }

  get isMounted(): boolean {
    return this.notifier.listeners.hasMount;
  }

  claimedStripes(): readonly Stripe[] {
    const { writeBehind } = this.state;
    return this.access === 'read' || !writeBehind ? [] : writeBehind.claim;
  }

  moved(): void {
    this.state.attachIfRemote();
  }

  noteVersion(version: number | undefined): void {
    const { ino } = this.state;
    if ((version ?? NaN) !== this.cache.valid(ino)?.attributes.version) this.cache.invalidate(ino);
  }

  read(offset: number, length: number, use?: ReadUse): Awaitable<Uint8Array> {
    return this.reads.read(offset, length, use);
  }

  write(data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    return this.writes.write(data, offset);
  }

  writeThrough(data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes> {
    return this.writes.writeThrough(data, offset, sync);
  }

  writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    return this.writes.writeMasked(data, offset, mask);
  }

  flush(): Awaitable<void> {
    const report = () => (this.isPassthroughWriter ? this.state.link.call(toHomeFiles.reportWrites, {}) : undefined);
    return andThen(andThen(this.writes.drained(), report), () => this.writes.reportFailure());
  }

  async sync(dataOnly: boolean): Promise<void> {
    await this.flush();
    if (this.state.cachedOpen && !(await this.state.takeHandle())) return;
    await this.state.link.call(toHomeFiles.sync, { dataOnly });
  }

  stat(): Awaitable<CacheableAttributes> {
    return this.reads.stat();
  }

  async setAttributes(changes: AttributeChanges, mayHold = false): Promise<Attributes> {
    const holding = mayHold ? this.writes.holdChanges(changes) : undefined;
    const expected = holding instanceof Promise ? await holding : holding;
    if (expected) return expected;
    const { changeCopies, isImmutable } = this.state.opening;
    if (isImmutable && !this.state.isClosed) throw readOnly();
    if (changeCopies && changes.size === undefined) {
      await this.state.begin();
      const attributes = await changeCopies(changes);
      if (attributes) return attributes;
    }
    const operation = this.retrier.newOperation();
    const change = () => this.state.link.call(toHomeFiles.fsetAttributes, { operation, changes });
    const { attributes } = await this.writes.changing(change);
    if (setsRights(changes, attributes)) await this.notifier.announceRights(this.state.ino, this.home);
    return attributes;
  }

  async allocate(offset: number, length: number, mode: number): Promise<void> {
    const operation = this.retrier.newOperation();
    await this.writes.changing(() => this.state.link.call(toHomeFiles.allocate, { operation, offset, length, mode }));
  }

  async copyFrom(source: OpenFile, offset: number, length: number): Promise<number> {
    if (!(source instanceof FederalFile) || source.home !== this.home) throw new FsError('EXDEV');
    await source.state.linked();
    const operation = this.retrier.newOperation();
    const request = { source: source.state.link.remoteHandle.handle, operation, offset, length };
    // Not through the link, which would take the source's loss for this file's own.
    const copy = () =>
      this.context.rpc.call(this.home, toHomeFiles.copyRange, {
        handle: this.state.link.remoteHandle.handle,
        ...request,
      });
    return (await this.writes.changing(copy)).count;
  }

  async seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    await this.state.drained();
    if (this.state.cachedOpen && !(await this.state.takeHandle())) {
      if (offset >= this.attributes.size) throw new FsError('ENXIO');
      return target === 'data' ? offset : this.attributes.size;
    }
    return (await this.state.link.call(toHomeFiles.seek, { offset, target })).offset;
  }

  get openedAt(): OpenedAt | undefined {
    return this.state.opening.openedAt ?? (this.path && { path: this.path });
  }

  async lock(lock: FileLock, signal?: AbortSignal): Promise<void> {
    this.hasLocked = true;
    if (this.state.cachedOpen) await this.state.linked();
    for (;;) {
      // The next holder may be a program in the store, which cannot recall what is held back here.
      await this.state.drained();
      try {
        await this.state.link.lock(lock, signal !== undefined);
        return;
      } catch (error) {
        if (!signal || !hasCode(error, 'EAGAIN')) throw error;
      }
      await unlessAborted(signal, Promise.resolve(this.state.link.call(toHomeFiles.testLock, { lock, wait: true })));
    }
  }

  async testLock(lock: FileLock): Promise<FileLock | undefined> {
    return (await this.state.linked()).testLock(lock);
  }

  async reserve(use: ShareReservation): Promise<void> {
    await this.state.begin();
    // Nothing can write to an immutable file, or to one that is gone.
    if (this.state.opening.isImmutable ?? (this.state.cachedOpen && !(await this.state.takeHandle()))) return;
    this.hasLocked = true;
    await this.state.link.reserve(use);
  }

  passThrough(): Awaitable<number | undefined> {
    const ask = () =>
      (this.state.writeBehind ?? this.state.cachedOpen) ? undefined : this.state.link.call(toHomeFiles.passThrough, {});
    return andThen(andThen(this.state.begin(), ask), (reply) => {
      this.isPassthroughWriter = reply?.fd !== undefined && this.access !== 'read';
      return reply?.fd;
    });
  }

  async reopen(access: AccessMode): Promise<OpenFile | undefined> {
    if (this.state.cachedOpen && !(await this.state.takeHandle())) return undefined;
    const { file } = await this.state.link.call(toHomeFiles.openNameless, { access });
    if (!file) return undefined;
    const { context, links, cache, exchange, retrier, notifier } = this;
    const { home, epoch } = this.state.link.remoteHandle;
    const remoteHandle = { home, epoch, ...file.opened };
    const opening = { remoteHandle, attributes: file.attributes, access, created: false, near: this.near };
    return new FederalFile(context, links, cache, exchange, retrier, notifier, opening);
  }

  close(): Awaitable<void> {
    return runSteps(this.closing());
  }

  private *closing(): Steps<void> {
    const { state, writes } = this;
    if (state.isClosed) return;
    state.isClosed = true;
    const { writeBehind, cachedOpen } = state;
    cachedOpen?.end();
    if (cachedOpen) return;
    if (writeBehind) {
      yield* wait(writeBehind.giveUp());
      this.cache.detach(state.ino);
    }
    // Nothing that anyone can see depends on when a reader's close arrives.
    const mayWait = !state.link.isLocal && this.access === 'read' && !this.hasLocked;
    const closed = state.link.close(mayWait);
    if (mayWait) void orElse(closed, () => undefined);
    else yield* wait(orElse(closed, (error) => writes.fail(error)));
    writes.reportFailure();
  }
}

/** @throws EINTR as soon as `signal` aborts. */
function unlessAborted(signal: AbortSignal, work: Promise<unknown>): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const interrupt = () => reject(new FsError('EINTR'));
    if (signal.aborted) interrupt();
    signal.addEventListener('abort', interrupt);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', interrupt));
  });
}
