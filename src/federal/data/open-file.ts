// This folder opens files, and reads and writes through them. This file is an open file: a handle at the file's home
// (home-link.ts), with reads through the cache and writes held back under a write token (write-behind.ts). A cached file
// that is only read does without the handle (cached-open.ts).
import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  type Identity,
  MAX_IO_BYTES,
  NO_DATA,
  type Rights,
  type ShareReservation,
  type Sharing,
  type SyncMode,
} from '../../base/files/attributes';
import type { ByteMask } from '../../base/files/byte-mask';
import type { Piece } from '../../base/files/pieces';
import type { Stripe } from '../../base/files/stripe';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { blocks } from '../../net/rpc/messages/blocks';
import type { OpenedAt } from '../../net/rpc/messages/copy-locks';
import { toHomeFiles, type WriteToken } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { holdSlab, releaseSlab } from '../../net/transport/slabs';
import type { BlockExchange } from '../cache/block-exchange';
import { CachedReader } from '../cache/cached-reader';
import type { FileCache } from '../cache/file-cache';
import type { CachedFile, LeasedAttributes } from '../cache/file-records';
import { type ChangeNotifier, setsRights } from '../change-notifier';
import { type CacheableAttributes, checkWriteRange, type FileLock, type OpenFile, type Validity } from '../file-system';
import { readOnly } from '../names/immutable';
import type { Retrier } from '../names/retrier';
import type { CachedOpen } from './cached-open';
import { HomeLink, type HomeLinks, type LinkedFile, type RemoteHandle } from './home-link';
import type { WriteBehind, WriteTarget } from './write-behind';

export interface OpenResult {
  readonly contents?: Uint8Array | undefined;
  /** It has one of these two. */
  readonly remoteHandle?: RemoteHandle;
  readonly cachedOpen?: CachedOpen | undefined;
  readonly attributes: Attributes;
  readonly isImmutable?: boolean;
  /** It is a local file that is equal to this immutable one, whose attributes it shows. */
  readonly standsFor?: Attributes;
  readonly access: AccessMode;
  readonly created: boolean;
  /** The home has truncated it. To do so again would drop what others have appended since. */
  readonly isEmptied?: boolean;
  readonly validity?: Validity | undefined;
  /** The node that counts as local. */
  readonly near: NodeId;
  /**
   * The rest is for a file whose name is on several nodes. This changes the attributes of all of those files.
   * @returns `undefined` if it has lost the name.
   */
  readonly changeCopies?: ((changes: AttributeChanges) => Promise<Attributes | undefined>) | undefined;
  /** Where the other files are, on which another federation may hold locks. */
  readonly openedAt?: OpenedAt | undefined;
  /** Makes each of the other files a copy that follows this one's changes, or else a conflict. */
  readonly beforeWriting?: (() => Promise<void>) | undefined;
}

/** A remote file is read through the cache and written behind. A local one is written behind if it has copies. */
export class FederalFile implements OpenFile, WriteTarget, LinkedFile {
  attributes: Attributes;
  readonly created: boolean;
  readonly access: AccessMode;
  readonly near: NodeId;
  readonly identity: Identity & Rights;
  readonly validity: Validity | undefined;
  contents: Uint8Array | undefined;
  readonly sharing: Sharing | undefined;
  private readonly ino: number;
  /** Absent while the file is open under its read token alone. */
  private homeLink: HomeLink | undefined;
  private cachedOpen: CachedOpen | undefined;
  private cached: { writeBehind: WriteBehind; reader: CachedReader } | undefined;
  private failure: { error: unknown } | undefined;
  private isUnited: boolean;
  private uniting: Promise<void> | undefined;
  private hasLocked = false;
  private isPassthroughWriter = false;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases' | 'rpc' | 'membership'>,
    private readonly links: HomeLinks,
    private readonly cache: FileCache,
    private readonly exchange: BlockExchange,
    private readonly retrier: Retrier,
    private readonly notifier: ChangeNotifier,
    private opening: OpenResult,
    private readonly path?: Path,
  ) {
    this.attributes = opening.standsFor ?? opening.attributes;
    ({ created: this.created, access: this.access, near: this.near } = opening);
    this.identity = opening.attributes;
    this.validity = opening.validity;
    this.contents = opening.contents;
    this.sharing = opening.remoteHandle?.sharing;
    this.isUnited = opening.beforeWriting === undefined;
    this.ino = opening.attributes.ino;
    this.cachedOpen = opening.cachedOpen;
    if (opening.cachedOpen) opening.cachedOpen.onHandle = (remoteHandle) => this.adopt(remoteHandle);
    if (opening.remoteHandle) this.adopt(opening.remoteHandle);
  }

  get homeIncarnation(): number {
    return this.homeLink?.remoteHandle.incarnation ?? 0;
  }

  get home(): NodeId {
    return this.cachedOpen?.home ?? this.link.remoteHandle.home;
  }

  get isMounted(): boolean {
    return this.notifier.listeners.hasMount;
  }

  claimedStripes(): readonly Stripe[] {
    return this.access === 'read' || !this.cached ? [] : this.cached.writeBehind.claim;
  }

  moved(): void {
    if (!this.isClosed) this.attachIfRemote();
  }

  noteVersion(version: number | undefined): void {
    if ((version ?? NaN) !== this.cache.valid(this.ino)?.attributes.version) this.cache.invalidate(this.ino);
  }

  read(offset: number, wanted: number, isBrief = false): Awaitable<Uint8Array> {
    return runSteps(this.reading(offset, wanted, isBrief));
  }

  private *reading(offset: number, wanted: number, isBrief: boolean): Steps<Uint8Array> {
    yield* wait(this.begin('read'));
    const length = Math.min(wanted, MAX_IO_BYTES, Number.MAX_SAFE_INTEGER - offset);
    if (length <= 0) return NO_DATA;
    const held =
      this.cachedOpen && (yield* wait(runSteps(this.readUnderToken(this.cachedOpen, offset, length, isBrief))));
    if (held) return held;
    const { cached } = this;
    if (cached?.writeBehind.isDirty) yield* wait(cached.writeBehind.drain());
    if (!cached || this.link.isLocal) {
      const { data } = yield* wait(this.link.call(toHomeFiles.read, { offset, length, wantsToken: false }));
      if (isBrief) releaseSlab(data);
      return data;
    }
    const near = this.hasNearCopy() ? yield* wait(this.readNear(offset, length)) : undefined;
    if (near) return near;
    const data = yield* wait(cached.reader.read(offset, length));
    if (!isBrief) holdSlab(data);
    return data;
  }

  write(data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    const write = () => {
      const { cached } = this;
      return cached ? cached.writeBehind.write(this, data, offset) : andThen(this.send(data, offset), () => undefined);
    };
    return andThen(this.begin('write'), () => {
      this.reportFailure();
      checkWriteRange(data, offset);
      if (data.length === 0) return;
      return andThen(this.isUnited ? undefined : this.unite(), () => this.notifier.changingFile(this.ino, write));
    });
  }

  writeThrough(data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes> {
    return runSteps(this.writingThrough(data, offset, sync));
  }

  private *writingThrough(data: Uint8Array, offset: number, sync: SyncMode): Steps<Attributes> {
    yield* wait(this.begin('write'));
    this.reportFailure();
    checkWriteRange(data, offset);
    const request = { operation: this.retrier.newOperation(), offset, sync, data };
    const { attributes } = yield* wait(this.changing(() => this.link.call(toHomeFiles.writeThrough, request)));
    this.reportFailure();
    return attributes;
  }

  async writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    await this.begin('write');
    this.reportFailure();
    const operation = this.retrier.newOperation();
    await this.changing(() => this.link.call(toHomeFiles.writeMasked, { operation, offset, mask, data }));
  }

  send(data: Uint8Array, offset: number | 'end', wantedStripe?: Stripe): Awaitable<WriteToken> {
    const operation = this.retrier.newOperation();
    const at = offset === 'end' ? undefined : offset;
    return this.link.call(toHomeFiles.write, { operation, offset: at, wantedStripe, data });
  }

  sendPieces(data: Uint8Array, pieces: readonly Piece[], within: Stripe, wantedStripe?: Stripe): Awaitable<WriteToken> {
    const operation = this.retrier.newOperation();
    return this.link.call(toHomeFiles.writePieces, { operation, pieces, within, wantedStripe, data });
  }

  fail(error: unknown): void {
    this.failure ??= { error };
  }

  flush(): Awaitable<void> {
    const report = () => (this.isPassthroughWriter ? this.link.call(toHomeFiles.reportWrites, {}) : undefined);
    return andThen(andThen(this.drained(), report), () => this.reportFailure());
  }

  async sync(dataOnly: boolean): Promise<void> {
    await this.flush();
    if (this.cachedOpen && !(await this.takeHandle())) return;
    await this.link.call(toHomeFiles.sync, { dataOnly });
  }

  stat(): Awaitable<CacheableAttributes> {
    return runSteps(this.examine());
  }

  private *examine(): Steps<CacheableAttributes> {
    const { cache, context, opening } = this;
    yield* wait(this.drained());
    if (opening.standsFor)
      return { attributes: opening.standsFor, attributesUntilMs: context.leases.untilMs(this.home) };
    const { moment: originMoment } = this.notifier.origin;
    let known: LeasedAttributes | undefined = this.cachedOpen && (yield* wait(this.usableToken(this.cachedOpen)));
    if (!known && this.cachedOpen && !(yield* wait(this.takeHandle())))
      return { attributes: { ...this.attributes, nlink: 0 }, attributesUntilMs: -Infinity };
    known ??= cache.valid(this.ino);
    if (!known) {
      const { moment } = cache;
      const reply = yield* wait(this.link.call(toHomeFiles.fstat, {}));
      known = { attributes: reply.attributes, untilMs: cache.admit(reply, moment, this.home).untilMs };
    }
    const attributesUntilMs = this.notifier.origin.isUndisturbedSince(originMoment) ? known.untilMs : -Infinity;
    return { attributes: known.attributes, attributesUntilMs };
  }

  async setAttributes(changes: AttributeChanges): Promise<Attributes> {
    const { changeCopies, isImmutable } = this.opening;
    if (isImmutable && !this.isClosed) throw readOnly();
    if (changeCopies && changes.size === undefined) {
      await this.begin();
      const attributes = await changeCopies(changes);
      if (attributes) return attributes;
    }
    const operation = this.retrier.newOperation();
    const change = () => this.link.call(toHomeFiles.fsetAttributes, { operation, changes });
    const { attributes } = await this.changing(change);
    if (setsRights(changes, attributes)) await this.notifier.announceRights(this.ino, this.home);
    return attributes;
  }

  async allocate(offset: number, length: number, mode: number): Promise<void> {
    const operation = this.retrier.newOperation();
    await this.changing(() => this.link.call(toHomeFiles.allocate, { operation, offset, length, mode }));
  }

  async copyFrom(source: OpenFile, offset: number, length: number): Promise<number> {
    if (!(source instanceof FederalFile) || source.home !== this.home) throw new FsError('EXDEV');
    await source.linked();
    const operation = this.retrier.newOperation();
    const request = { source: source.link.remoteHandle.handle, operation, offset, length };
    // Not through the link, which would take the source's loss for this file's own.
    const copy = () =>
      this.context.rpc.call(this.home, toHomeFiles.copyRange, { handle: this.link.remoteHandle.handle, ...request });
    return (await this.changing(copy)).count;
  }

  async seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    await this.drained();
    if (this.cachedOpen && !(await this.takeHandle())) {
      if (offset >= this.attributes.size) throw new FsError('ENXIO');
      return target === 'data' ? offset : this.attributes.size;
    }
    return (await this.link.call(toHomeFiles.seek, { offset, target })).offset;
  }

  get openedAt(): OpenedAt | undefined {
    return this.opening.openedAt ?? (this.path && { path: this.path });
  }

  async lock(lock: FileLock, signal?: AbortSignal): Promise<void> {
    this.hasLocked = true;
    if (this.cachedOpen) await this.linked();
    for (;;) {
      // The next holder may be a program in the store, which cannot recall what is held back here.
      await this.drained();
      try {
        await this.link.lock(lock, signal !== undefined);
        return;
      } catch (error) {
        if (!signal || !hasCode(error, 'EAGAIN')) throw error;
      }
      await unlessAborted(signal, Promise.resolve(this.link.call(toHomeFiles.testLock, { lock, wait: true })));
    }
  }

  async testLock(lock: FileLock): Promise<FileLock | undefined> {
    return (await this.linked()).testLock(lock);
  }

  async reserve(use: ShareReservation): Promise<void> {
    await this.begin();
    // Nothing can write to an immutable file, or to one that is gone.
    if (this.opening.isImmutable ?? (this.cachedOpen && !(await this.takeHandle()))) return;
    this.hasLocked = true;
    await this.link.reserve(use);
  }

  passThrough(): Awaitable<number | undefined> {
    const ask = () => ((this.cached ?? this.cachedOpen) ? undefined : this.link.call(toHomeFiles.passThrough, {}));
    return andThen(andThen(this.begin(), ask), (reply) => {
      this.isPassthroughWriter = reply?.fd !== undefined && this.access !== 'read';
      return reply?.fd;
    });
  }

  async reopen(access: AccessMode): Promise<OpenFile | undefined> {
    if (this.cachedOpen && !(await this.takeHandle())) return undefined;
    const { file } = await this.link.call(toHomeFiles.openNameless, { access });
    if (!file) return undefined;
    const { context, links, cache, exchange, retrier, notifier } = this;
    const { home, epoch } = this.link.remoteHandle;
    const remoteHandle = { home, epoch, ...file.opened };
    const opening = { remoteHandle, attributes: file.attributes, access, created: false, near: this.near };
    return new FederalFile(context, links, cache, exchange, retrier, notifier, opening);
  }

  close(): Awaitable<void> {
    return runSteps(this.closing());
  }

  private *closing(): Steps<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    const { cached, cachedOpen, cache, access } = this;
    cachedOpen?.end();
    if (cachedOpen) return;
    if (cached) {
      yield* wait(cached.writeBehind.giveUp());
      cache.detach(this.ino);
    }
    // Nothing that anyone can see depends on when a reader's close arrives.
    const mayWait = !this.link.isLocal && access === 'read' && !this.hasLocked;
    const closed = this.link.close(mayWait);
    if (mayWait) void orElse(closed, () => undefined);
    else yield* wait(orElse(closed, (error) => this.fail(error)));
    this.reportFailure();
  }

  /** For the calls that cannot be made without a handle, and have seen to it that there is one. */
  private get link(): HomeLink {
    if (this.homeLink) return this.homeLink;
    throw this.isClosed
      ? new FsError('EBADF')
      : new FsError('EIO', 'another program has removed the file from its store');
  }

  private async linked(): Promise<HomeLink> {
    await this.begin();
    await this.takeHandle();
    return this.link;
  }

  /** @returns false if another program has removed the file, so that there is none to be had. */
  private async takeHandle(): Promise<boolean> {
    await this.cachedOpen?.takeHandle();
    return !this.cachedOpen?.isRemoved;
  }

  private adopt(remoteHandle: RemoteHandle): void {
    // The contents were held for want of a handle, and count against a bound only as long.
    if (this.cachedOpen) this.opening = { ...this.opening, cachedOpen: undefined, contents: undefined };
    if (this.cachedOpen) this.cachedOpen = this.contents = undefined;
    this.homeLink = new HomeLink(this.links, this, remoteHandle);
    this.attachIfRemote();
  }

  private usableToken({ file, isRemoved }: CachedOpen): Awaitable<CachedFile | undefined> {
    const { clock, leases } = this.context;
    if (isRemoved || !file.isHeld) return undefined;
    const ifUsable = () => (clock.nowMs() < file.untilMs ? file : undefined);
    return ifUsable() ?? leases.renew(file.home).then(ifUsable, ifUsable);
  }

  /** @returns `undefined` once the file has a handle to be read through. */
  private *readUnderToken(
    open: CachedOpen,
    offset: number,
    length: number,
    isBrief: boolean,
  ): Steps<Uint8Array | undefined> {
    const { cache, context } = this;
    const file = context.clock.nowMs() < open.file.untilMs ? open.file : yield* wait(this.usableToken(open));
    if (file && !open.contents) {
      const cached = cache.data.assemble(file, offset, length);
      if (cached && !isBrief) holdSlab(cached);
      const data = cached ?? (yield* wait(cache.readNearCopy(file, this.near, offset, length)));
      if (data) return data;
    }
    const isHeld = (file !== undefined && open.contents !== undefined) || !(yield* wait(this.takeHandle()));
    return isHeld ? open.contents?.subarray(offset, offset + length) : undefined;
  }

  private begin(needs?: 'read' | 'write'): Promise<void> | undefined {
    if (this.isClosed || (needs && this.access !== needs && this.access !== 'read-write'))
      return Promise.reject(new FsError('EBADF'));
    // Another handle may have followed the file to a new primary first, and hold writes back already.
    if (!this.cached && this.homeLink && this.cache.isAttached(this.ino)) this.attachIfRemote();
    if (needs && this.context.membership.isCutOff) return this.awaitMajority();
    return this.retrier.pace();
  }

  /** That this process is cut off may be a heartbeat out of date, so it is checked, as for a call by path. */
  private async awaitMajority(): Promise<void> {
    const { membership } = this.context;
    await membership.recover(membership.view.epoch).catch(ignoring('EIO'));
    if (membership.isCutOff) throw new FsError('EIO', 'no majority of the nodes is in reach');
    await this.begin();
  }

  private async unite(): Promise<void> {
    this.uniting ??= this.opening.beforeWriting?.().finally(() => (this.uniting = undefined));
    await this.uniting;
    this.isUnited = true;
    this.moved();
  }

  private drained(): Awaitable<void> {
    return andThen(this.begin(), () =>
      this.cached?.writeBehind.isDirty ? this.cached.writeBehind.drain() : undefined,
    );
  }

  private changing<T>(work: () => Awaitable<T>): Awaitable<T> {
    const begun = this.cachedOpen ? this.linked().then(() => undefined) : this.begin();
    const united = andThen(begun, () => (this.isUnited ? undefined : this.unite()));
    return andThen(united, () =>
      this.notifier.changingFile(this.ino, () => this.cached?.writeBehind.changing(work) ?? work()),
    );
  }

  private reportFailure(): void {
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure.error;
  }

  private attachIfRemote(): void {
    const { link, ino, cache, exchange } = this;
    // A local file is written behind too if it has copies, since each write would wait for another node. Once one
    // handle of this process does so, all must, since the home recalls nothing between them.
    const mayHoldBack = (this.access !== 'read' && link.remoteHandle.secondaries.length > 0) || cache.isAttached(ino);
    if (this.cached || (link.isLocal && !mayHoldBack)) return;
    const reader = new CachedReader(cache, exchange, this.attributes, {
      fetch: (request) => link.call(blocks.fetch, request),
      read: (offset, length, wantsToken) => link.call(toHomeFiles.read, { offset, length, wantsToken }),
      renew: () => this.stat(),
      home: () => link.remoteHandle.home,
    });
    this.cached = { writeBehind: cache.attach(ino), reader };
  }

  private hasNearCopy(): boolean {
    return (this.cache.valid(this.ino) ?? this.link.remoteHandle).secondaries?.includes(this.near) === true;
  }

  private async readNear(offset: number, length: number): Promise<Uint8Array | undefined> {
    const { cache } = this;
    if (!cache.valid(this.ino)) await this.stat();
    const file = cache.valid(this.ino);
    return file && cache.readNearCopy(file, this.near, offset, length);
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
