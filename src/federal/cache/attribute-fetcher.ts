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
  async attributes(path: Path, location: FileLocation, isForCache: boolean): Promise<LeasedAttributes | undefined> {
    const { context, resolver, cache, table } = this;
    if (location.type === 'directory') {
      const { attributes, attachment, untilMs } = await resolver.directories.describe(path, location.progress);
      return { attributes: { pathVersion: String(attachment), ...attributes }, untilMs };
    }
    const home = primaryOf(location);
    if (home !== context.rpc.self) return this.remoteAttributes(path, location);

    const { moment } = cache;
    // A recall changes them while the store is being asked.
    const { tokenId, rangesVersion } = location.exclusiveToken ?? {};
    const request = { path: location.path, wantsToken: isForCache };
    const answer = await context.rpc.call(home, toHomeFiles.stat, request, location.progress);
    const { attributes } = answer;
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') {
      if (!location.exclusiveToken) throw stalePath();
      const pathVersion = `${tokenId}:${rangesVersion}:${table.ownRenames.versionOf(path)}`;
      return { attributes: { pathVersion, ...attributes }, untilMs: location.exclusiveToken.untilMs };
    }
    return { attributes, untilMs: cache.admit({ ...answer, attributes }, moment, home).untilMs };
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

  private async remoteAttributes(path: Path, location: FileLocation): Promise<LeasedAttributes | undefined> {
    const { context, prefetcher } = this;
    const { file, lapsedHome } = this.cache.at(path, location.binding);
    if (lapsedHome !== undefined) await context.leases.renew(lapsedHome);
    if (!file) return prefetcher.attributes(path, location, this.near);
    prefetcher.noteLook(path, file);
    return file;
  }
}
