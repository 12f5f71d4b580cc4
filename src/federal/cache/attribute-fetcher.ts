import { andThen, type Awaitable } from '../../base/awaitable';
import { FsError, stalePath } from '../../base/errors';
import { typeOf } from '../../base/files/attributes';
import type { Bytes, Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from '../names/directory-table';
import type { Resolver } from '../names/resolver';
import { type FileLocation, primaryOf } from '../names/router';
import type { Prefetcher } from '../prefetch/prefetcher';
import type { FileCache } from './file-cache';
import type { CachedFile, LeasedAttributes } from './file-records';

/** Gets the attributes of the file at a location, or a link's target, with as few requests as the caches allow. */
export class AttributeFetcher {
  constructor(
    private readonly context: Pick<Context, 'leases' | 'rpc'>,
    private readonly table: DirectoryTable,
    private readonly resolver: Resolver,
    private readonly cache: FileCache,
    private readonly prefetcher: Prefetcher,
    private readonly near: NodeId,
  ) {}

  /** @param isForCache The caller keeps the answer, and so needs a token even for a local file. */
  attributes(path: Path, location: FileLocation, isForCache: boolean): Awaitable<LeasedAttributes | undefined> {
    if (location.type === 'directory') {
      return andThen(
        this.resolver.directories.describe(path, location.progress),
        ({ attributes, attachment, untilMs }) => ({
          attributes: { pathVersion: String(attachment), ...attributes },
          untilMs,
        }),
      );
    }
    const isOwn = primaryOf(location) === this.context.rpc.self;
    return isOwn ? this.ownAttributes(path, location, isForCache) : this.remoteAttributes(path, location);
  }

  async target(path: Path, location: FileLocation): Promise<Bytes> {
    if ((location.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
    const link = await this.cachedAt(path, location);
    const cached = link && this.cache.data.targetOf(link);
    if (cached !== undefined) return cached;
    const { target } = await this.context.rpc.call(primaryOf(location), toHomeFiles.readlink, { path: location.path });
    if (link?.isHeld) this.cache.data.addTarget(link, target);
    return target;
  }

  /** A remote file's record, which is fetched if the cache could keep it. */
  async cachedAt(path: Path, location: FileLocation): Promise<CachedFile | undefined> {
    const { cache } = this;
    if (primaryOf(location) === this.context.rpc.self) return undefined;
    const entry = cache.at(path, location.binding);
    if (!entry.file && !entry.isBound()) return undefined;
    await this.remoteAttributes(path, location);
    return cache.at(path, location.binding).file;
  }

  private ownAttributes(
    path: Path,
    location: FileLocation,
    wantsToken: boolean,
  ): Awaitable<LeasedAttributes | undefined> {
    const { cache, table } = this;
    const { rpc } = this.context;
    const { moment } = cache;
    // A recall changes them while the store is being asked.
    const { tokenId, rangesVersion } = location.exclusiveToken ?? {};
    const asking = rpc.invoke(rpc.self, toHomeFiles.stat, { path: location.path, wantsToken }, location.progress);
    return andThen(asking, (answer) => {
      const { attributes } = answer;
      if (!attributes) return undefined;
      if (typeOf(attributes.mode) !== 'directory')
        return { attributes, untilMs: cache.admit({ ...answer, attributes }, moment, rpc.self).untilMs };
      if (!location.exclusiveToken) throw stalePath();
      const pathVersion = `${tokenId}:${rangesVersion}:${table.ownRenames.versionOf(path)}`;
      return { attributes: { pathVersion, ...attributes }, untilMs: location.exclusiveToken.untilMs };
    });
  }

  private remoteAttributes(path: Path, location: FileLocation): Awaitable<LeasedAttributes | undefined> {
    const { context, prefetcher } = this;
    const { file, lapsedHome } = this.cache.at(path, location.binding);
    return andThen(lapsedHome === undefined ? undefined : context.leases.renew(lapsedHome), () => {
      if (!file) return prefetcher.attributes(path, location, this.near);
      prefetcher.noteLook(path, file);
      return file;
    });
  }
}
