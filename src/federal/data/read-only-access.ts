import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
import { hasCode } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { NO_TOKEN, toHomeFiles } from '../../net/rpc/messages/home-files';
import type { AttributeFetcher } from '../cache/attribute-fetcher';
import type { EqualCopies } from '../cache/equal-copies';
import type { FileCache } from '../cache/file-cache';
import { checkOpenable, type OpenOptions } from '../file-system';
import { readOnly } from '../names/immutable';
import { type FileLocation, primaryOf, type Router } from '../names/router';
import type { Prefetcher } from '../prefetch/prefetcher';
import type { HandleOpener } from './handle-opener';
import type { OpenResult } from './open-result';

/** The local node's own file, which is equal to the one that has the name, and that one's attributes. */
interface EqualFile {
  readonly location: FileLocation;
  readonly attributes: Attributes;
}

/** Reads small files whole, and opens files for reading: from the cache or a local copy where it can. */
export class ReadOnlyAccess {
  constructor(
    private readonly context: Pick<Context, 'config' | 'leases' | 'rpc'>,
    private readonly router: Router,
    private readonly cache: FileCache,
    private readonly prefetcher: Prefetcher,
    private readonly equalCopies: EqualCopies,
    private readonly fetcher: AttributeFetcher,
    private readonly handles: HandleOpener,
  ) {}

  readSmall(path: Path): Awaitable<Uint8Array | undefined> {
    return this.router.at(path, 'look', (location) => runSteps(this.readSmallAt(path, location)));
  }

  openAt(path: Path, location: FileLocation): Awaitable<OpenResult> {
    return andThen(runSteps(this.prepareToRead(path, location)), (equal) => {
      const opening = this.handles.open(path, equal?.location ?? location, 'read', false);
      return equal ? andThen(opening, (opened) => ({ ...opened, standsFor: equal.attributes })) : opening;
    });
  }

  openImmutable(path: Path, { access, create, truncate }: OpenOptions): Awaitable<OpenResult> {
    const open = (location: FileLocation) => {
      checkOpenable(location.type ?? 'file');
      if (access !== 'read' || truncate) throw readOnly();
      return this.openAt(path, location);
    };
    const opening = orElse(this.router.at(path, 'look', open), (error) => {
      throw create && hasCode(error, 'ENOENT') ? readOnly() : error;
    });
    return andThen(opening, (opened) => ({ ...opened, isImmutable: true }));
  }

  private *readSmallAt(path: Path, found: FileLocation): Steps<Uint8Array | undefined> {
    const { context, cache } = this;
    const { near } = this.handles;
    if ((found.type ?? 'file') !== 'file') return undefined;
    const equal = yield* wait(runSteps(this.prepareToRead(path, found)));
    const [location, entry] = equal ? [equal.location, undefined] : [found, this.handles.entryAt(path, found)];
    const size = entry?.file?.attributes.size ?? 0;
    if (size > INLINE_BYTES) return undefined;
    if (entry?.file?.isReadable) {
      const data =
        cache.data.assemble(entry.file, 0, size) ?? (yield* wait(cache.readNearCopy(entry.file, near, 0, size)));
      if (data) return data;
    }

    const home = primaryOf(location);
    const request = { path: location.path, maxBytes: INLINE_BYTES, wantsToken: entry !== undefined, near };
    const { whole } = yield* wait(context.rpc.invoke(home, toHomeFiles.readSmall, request, location.progress));
    if (!whole) return undefined;
    const { file } = entry?.admit(whole, home) ?? {};
    if (file) file.isReadable = true;
    if (whole.tokenId !== NO_TOKEN && whole.secondaries?.includes(near))
      return file && cache.readNearCopy(file, near, 0, INLINE_BYTES);
    if (file) cache.data.addBlocks(file, 0, whole.data);
    return whole.data;
  }

  /** Lets the prefetcher bring a small file into the cache, unless the local node has an equal file to read instead. */
  private *prepareToRead(path: Path, location: FileLocation): Steps<EqualFile | undefined> {
    const { context, handles } = this;
    const { near } = handles;
    let entry = handles.entryAt(path, location);
    if (!entry) return undefined;
    if (entry.lapsedHome !== undefined) {
      yield* wait(context.leases.renew(entry.lapsedHome));
      entry = this.cache.at(path, location.binding);
    }
    const hasOwn = location.binding?.collides && location.homes.indexOf(near) > 0;
    if (hasOwn && isImmutable(context.config, path)) return this.equalFileAt(path, location);
    yield* wait(this.prefetcher.contents(path, location, entry.file, near));
    return undefined;
  }

  private async equalFileAt(path: Path, location: FileLocation): Promise<EqualFile | undefined> {
    const { near } = this.handles;
    const file = await this.fetcher.cachedAt(path, location);
    // Another of its names may be one that can be written to.
    if (file?.attributes.nlink !== 1 || !this.equalCopies.isProven(path, file, near)) return undefined;
    return { location: { ...location, homes: [near] }, attributes: file.attributes };
  }
}
