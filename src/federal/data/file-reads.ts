import { type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { MAX_IO_BYTES, NO_DATA } from '../../base/files/attributes';
import type { Context } from '../../cluster/context';
import { blocks } from '../../net/rpc/messages/blocks';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { holdSlab, releaseSlab } from '../../base/files/slabs';
import type { BlockExchange } from '../cache/block-exchange';
import { CachedReader } from '../cache/cached-reader';
import type { FileCache } from '../cache/file-cache';
import type { LeasedAttributes } from '../cache/file-records';
import type { CallOrigin } from '../cache/watchers';
import type { CacheableAttributes, ReadUse } from '../file-system';
import type { CachedOpen } from './cached-open';
import type { OpenState } from './open-state';

/** Gets an open file's bytes and attributes from the nearest place that has them: the cache, a local copy, or the home. */
export class FileReads {
  private reader: CachedReader | undefined;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases'>,
    private readonly cache: FileCache,
    private readonly exchange: BlockExchange,
    private readonly origin: CallOrigin,
    private readonly state: OpenState,
  ) {}

  read(offset: number, wanted: number, use: ReadUse | undefined): Awaitable<Uint8Array> {
    return runSteps(this.reading(offset, wanted, use));
  }

  stat(): Awaitable<CacheableAttributes> {
    return runSteps(this.examine());
  }

  private *reading(offset: number, wanted: number, use: ReadUse | undefined): Steps<Uint8Array> {
    const { state } = this;
    yield* wait(state.begin('read'));
    const length = Math.min(wanted, MAX_IO_BYTES, Number.MAX_SAFE_INTEGER - offset);
    if (length <= 0) return NO_DATA;
    const held =
      state.cachedOpen && (yield* wait(runSteps(this.readUnderToken(state.cachedOpen, offset, length, use))));
    if (held) return held;
    const { writeBehind } = state;
    if (writeBehind?.isDirty) yield* wait(writeBehind.drain());
    if (!writeBehind || state.link.isLocal) {
      const { data } = yield* wait(state.link.call(toHomeFiles.read, { offset, length, wantsToken: false }));
      if (use) releaseSlab(data);
      return data;
    }
    const near = this.hasNearCopy() ? yield* wait(this.readNear(offset, length)) : undefined;
    if (near) return near;
    const data = yield* wait((this.reader ??= this.newReader()).read(offset, length, use === 'paged'));
    if (!use) holdSlab(data);
    return data;
  }

  /** @returns `undefined` once the file has a handle to be read through. */
  private *readUnderToken(
    open: CachedOpen,
    offset: number,
    length: number,
    use: ReadUse | undefined,
  ): Steps<Uint8Array | undefined> {
    const { cache, context, state } = this;
    const file = context.clock.nowMs() < open.file.untilMs ? open.file : yield* wait(state.usableToken(open));
    if (file && !open.contents) {
      const cached = cache.data.assemble(file, offset, length);
      if (cached && !use) holdSlab(cached);
      const data = cached ?? (yield* wait(cache.readNearCopy(file, state.opening.near, offset, length)));
      if (data) return data;
    }
    const isHeld = (file !== undefined && open.contents !== undefined) || !(yield* wait(state.takeHandle()));
    return isHeld ? open.contents?.subarray(offset, offset + length) : undefined;
  }

  private *examine(): Steps<CacheableAttributes> {
    const { cache, context, origin, state } = this;
    const { opening } = state;
    yield* wait(state.drained());
    if (opening.standsFor)
      return { attributes: opening.standsFor, attributesUntilMs: context.leases.untilMs(state.home) };
    const { moment: originMoment } = origin;
    let known: LeasedAttributes | undefined = state.cachedOpen && (yield* wait(state.usableToken(state.cachedOpen)));
    if (!known && state.cachedOpen && !(yield* wait(state.takeHandle())))
      return { attributes: { ...opening.attributes, nlink: 0 }, attributesUntilMs: -Infinity };
    known ??= cache.valid(state.ino);
    if (!known) {
      const { moment } = cache;
      const reply = yield* wait(state.link.call(toHomeFiles.fstat, {}));
      known = { attributes: reply.attributes, untilMs: cache.admit(reply, moment, state.home).untilMs };
    }
    const attributesUntilMs = origin.isUndisturbedSince(originMoment) ? known.untilMs : -Infinity;
    return { attributes: known.attributes, attributesUntilMs };
  }

  private newReader(): CachedReader {
    const { link, opening } = this.state;
    return new CachedReader(this.cache, this.exchange, opening.standsFor ?? opening.attributes, {
      fetch: (request) => link.call(blocks.fetch, request),
      read: (offset, length, wantsToken) => link.call(toHomeFiles.read, { offset, length, wantsToken }),
      renew: () => this.stat(),
      home: () => link.remoteHandle.home,
    });
  }

  private hasNearCopy(): boolean {
    const { ino, link, opening } = this.state;
    return (this.cache.valid(ino) ?? link.remoteHandle).secondaries?.includes(opening.near) === true;
  }

  private async readNear(offset: number, length: number): Promise<Uint8Array | undefined> {
    const { cache, state } = this;
    if (!cache.valid(state.ino)) await this.stat();
    const file = cache.valid(state.ino);
    return file && cache.readNearCopy(file, state.opening.near, offset, length);
  }
}
