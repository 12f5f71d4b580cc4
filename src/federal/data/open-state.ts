import { andThen, type Awaitable } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import type { Context } from '../../cluster/context';
import type { NodeId } from '../../net/rpc/rpc';
import type { FileCache } from '../cache/file-cache';
import type { CachedFile } from '../cache/file-records';
import type { Retrier } from '../names/retrier';
import type { CachedOpen } from './cached-open';
import type { HomeLink } from './home-link';
import type { OpenResult } from './open-result';
import type { WriteBehind } from './write-behind';

/** How a file is open: under its read token alone, with a handle at its home, or no longer. */
export class OpenState {
  readonly ino: number;
  /** It has one of these two. */
  homeLink: HomeLink | undefined;
  cachedOpen: CachedOpen | undefined;
  /** Present if its handle is attached to the cache. A remote file's always is. */
  writeBehind: WriteBehind | undefined;
  isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases' | 'membership'>,
    private readonly cache: FileCache,
    private readonly retrier: Pick<Retrier, 'pace'>,
    public opening: OpenResult,
  ) {
    this.ino = opening.attributes.ino;
    this.cachedOpen = opening.cachedOpen;
  }

  get home(): NodeId {
    return this.cachedOpen?.home ?? this.link.remoteHandle.home;
  }

  /** For the calls that cannot be made without a handle, and have seen to it that there is one. */
  get link(): HomeLink {
    if (this.homeLink) return this.homeLink;
    throw this.isClosed
      ? new FsError('EBADF')
      : new FsError('EIO', 'another program has removed the file from its store');
  }

  /** Comes first in each call. */
  begin(needs?: 'read' | 'write'): Promise<void> | undefined {
    const { access } = this.opening;
    if (this.isClosed || (needs && access !== needs && access !== 'read-write'))
      return Promise.reject(new FsError('EBADF'));
    // Another handle may have followed the file to a new primary first, and hold writes back already.
    if (!this.writeBehind && this.homeLink && this.cache.isAttached(this.ino)) this.attachIfRemote();
    if (needs && this.context.membership.isCutOff) return this.awaitMajority();
    return this.retrier.pace();
  }

  /** Begins a call that must see all earlier writes at the home. */
  drained(): Awaitable<void> {
    return andThen(this.begin(), () => (this.writeBehind?.isDirty ? this.writeBehind.drain() : undefined));
  }

  /** Begins a call that needs a handle. */
  async linked(): Promise<HomeLink> {
    await this.begin();
    await this.takeHandle();
    return this.link;
  }

  /** @returns false if another program has removed the file, so that there is none to be had. */
  async takeHandle(): Promise<boolean> {
    await this.cachedOpen?.takeHandle();
    return !this.cachedOpen?.isRemoved;
  }

  adopt(link: HomeLink): void {
    // The contents were held for want of a handle, and count against a bound only as long.
    if (this.cachedOpen) this.opening = { ...this.opening, cachedOpen: undefined, contents: undefined };
    this.cachedOpen = undefined;
    this.homeLink = link;
    this.attachIfRemote();
  }

  usableToken({ file, isRemoved }: CachedOpen): Awaitable<CachedFile | undefined> {
    const { clock, leases } = this.context;
    if (isRemoved || !file.isHeld) return undefined;
    const ifUsable = () => (clock.nowMs() < file.untilMs ? file : undefined);
    return ifUsable() ?? leases.renew(file.home).then(ifUsable, ifUsable);
  }

  attachIfRemote(): void {
    const { link, ino, cache, opening } = this;
    if (this.writeBehind || this.isClosed) return;
    // A local file is written behind too if it has copies, since each write would wait for another node. Once one
    // handle of this process does so, all must, since the home recalls nothing between them.
    const hasCopiesToWrite = opening.access !== 'read' && link.remoteHandle.secondaries.length > 0;
    if (!link.isLocal || hasCopiesToWrite || cache.isAttached(ino)) this.writeBehind = cache.attach(ino);
  }

  /** That this process is cut off may be a heartbeat out of date, so it is checked, as for a call by path. */
  private async awaitMajority(): Promise<void> {
    const { membership } = this.context;
    await membership.recover(membership.view.epoch).catch(ignoring('EIO'));
    if (membership.isCutOff) throw new FsError('EIO', 'no majority of the nodes is in reach');
    await this.begin();
  }
}
