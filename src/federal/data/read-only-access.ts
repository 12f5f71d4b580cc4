import { hasCode } from '../../base/errors';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { AttributeFetcher } from '../cache/attribute-fetcher';
import type { EqualCopies } from '../cache/equal-copies';
import type { FileCache } from '../cache/file-cache';
import { checkOpenable, type OpenFile, type OpenOptions } from '../file-system';
import { readOnly } from '../names/immutable';
import { type FileLocation, primaryOf, type Router } from '../names/router';
import type { Prefetcher } from '../prefetch/prefetcher';
import type { HandleOpener } from './handle-opener';
import type { ImmutableOpenResult } from './immutable-file';

/** Reads small files whole, and opens immutable ones: from the cache or a local copy where it can, with no handle. */
export class ReadOnlyAccess {
  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc'>,
    private readonly router: Router,
    private readonly cache: FileCache,
    private readonly prefetcher: Prefetcher,
    private readonly equalCopies: EqualCopies,
    private readonly fetcher: AttributeFetcher,
    private readonly handles: HandleOpener,
    private readonly adopt: (source: ImmutableOpenResult) => OpenFile,
  ) {}

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    return this.router.at(path, 'look', (location) => this.readSmallAt(path, location));
  }

  async openImmutable(path: Path, { access, create, truncate }: OpenOptions): Promise<OpenFile> {
    const open = (location: FileLocation) => {
      if ((access !== 'read' || truncate) && (location.type ?? 'file') === 'file') throw readOnly();
      return this.openImmutableAt(path, location);
    };
    const opening = await this.router.at(path, 'look', open).catch((error: unknown) => {
      throw create && hasCode(error, 'ENOENT') ? readOnly() : error;
    });
    return this.adopt(opening);
  }

  private async readSmallAt(path: Path, found: FileLocation): Promise<Uint8Array | undefined> {
    const { context, cache } = this;
    const { near } = this.handles;
    if ((found.type ?? 'file') !== 'file') return undefined;
    const copy = await this.prepareToRead(path, found);
    const [location, entry] = copy ? [copy, undefined] : [found, this.handles.entryAt(path, found)];
    const size = entry?.file?.attributes.size ?? 0;
    if (size > INLINE_BYTES) return undefined;
    // Only a cached block proves that the home lets the file be read, and an empty file has none.
    if (entry?.file && (size > 0 || entry.file.isReadable)) {
      const data = cache.assemble(entry.file, 0, size) ?? (await cache.readNearCopy(entry.file, near, 0, size));
      if (data) return data;
    }

    const home = primaryOf(location);
    const request = { path: location.path, maxBytes: INLINE_BYTES, wantsToken: entry !== undefined, near };
    const { whole } = await context.rpc.call(home, toHomeFiles.readSmall, request, location.progress);
    if (!whole) return undefined;
    const { file } = entry?.admit(whole, home) ?? {};
    if (file) file.isReadable = true;
    if (whole.validMs > 0 && whole.secondaries?.includes(near))
      return file && cache.readNearCopy(file, near, 0, INLINE_BYTES);
    if (file) cache.addBlocks(file, 0, whole.data);
    return whole.data;
  }

  private async openImmutableAt(path: Path, location: FileLocation): Promise<ImmutableOpenResult> {
    const { handles } = this;
    const [{ near }, home] = [handles, primaryOf(location)];
    checkOpenable(location.type ?? 'file');
    const copy = await this.prepareToRead(path, location);
    const entry = handles.entryAt(path, location);
    if (entry?.permanent && copy) {
      const { opening } = await handles.openAtHome(copy);
      return { attributes: entry.permanent.attributes, permanent: undefined, near, home, opening };
    }
    if (entry?.permanent?.isReadable) {
      // It gets a handle only when it needs one, wherever the file is by then.
      const opening = () => this.router.at(path, 'look', (now) => handles.open(path, now, 'read', false));
      return { attributes: entry.permanent.attributes, permanent: entry.permanent, near, home, opening };
    }
    const { opening, permanent } = await handles.openAtHome(location, entry);
    return { attributes: opening.attributes, permanent, near, home, opening };
  }

  /**
   * Brings a small file into the cache, unless the local node has it too.
   * @returns the location of that node's own equal file, if it is the one to read.
   */
  private async prepareToRead(path: Path, location: FileLocation): Promise<FileLocation | undefined> {
    const { prefetcher, equalCopies } = this;
    const { near } = this.handles;
    if (location.binding?.collides && isImmutable(this.context.config, path)) {
      const permanent = location.homes.indexOf(near) > 0 ? await this.fetcher.permanentAt(path, location) : undefined;
      return permanent && equalCopies.isProven(path, permanent, near) ? { ...location, homes: [near] } : undefined;
    }
    const entry = this.handles.entryAt(path, location);
    if (entry) await prefetcher.contents(path, location, entry.file, near);
    return undefined;
  }
}
