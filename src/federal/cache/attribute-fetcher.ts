import { FsError, stalePath } from '../../base/errors';
import { typeOf } from '../../base/files/attributes';
import type { Bytes, Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { HandleOpener } from '../data/handle-opener';
import type { DirectoryTable } from '../names/directory-table';
import type { Resolver } from '../names/resolver';
import { type FileLocation, primaryOf } from '../names/router';
import type { FileCache, LeasedAttributes } from './file-cache';
import type { PathCache, PathCacheEntry, PermanentFile } from './path-cache';
import type { SmallFilePrefetcher } from './small-file-prefetcher';
import type { StatAhead } from './stat-ahead';

/** Gets the attributes of the file at a location, or a link's target, with as few requests as the caches allow. */
export class AttributeFetcher {
  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc'>,
    private readonly table: DirectoryTable,
    private readonly resolver: Resolver,
    private readonly cache: FileCache,
    private readonly pathCache: PathCache,
    private readonly statAhead: StatAhead,
    private readonly prefetcher: SmallFilePrefetcher,
    private readonly handles: HandleOpener,
  ) {}

  /** @param isForCache The caller keeps the answer, and so needs a token even for a local file. */
  async attributes(path: Path, location: FileLocation, isForCache: boolean): Promise<LeasedAttributes | undefined> {
    const { context, resolver, cache, table } = this;
    if (location.type === 'directory') {
      const { attributes, attachment, untilMs } = await resolver.describe(path, location.progress);
      return { attributes: { pathVersion: String(attachment), ...attributes }, untilMs };
    }
    const home = primaryOf(location);
    if (home !== context.rpc.self) return this.remoteAttributes(path, location);

    const { moment } = cache;
    // A recall clears it while the store is being asked.
    const tokenId = location.exclusiveToken?.tokenId ?? 0;
    const request = { path: location.path, wantsToken: isForCache };
    const answer = await context.rpc.call(home, toHomeFiles.stat, request, location.progress);
    const { attributes, validMs, secondaries } = answer;
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') {
      if (!location.exclusiveToken) throw stalePath();
      const pathVersion = `${tokenId}:${table.ownRenames.versionOf(path)}`;
      return { attributes: { pathVersion, ...attributes }, untilMs: location.exclusiveToken.untilMs };
    }
    return { attributes, untilMs: cache.admit({ attributes, validMs, secondaries }, moment, home).untilMs };
  }

  async target(path: Path, location: FileLocation): Promise<Bytes> {
    const { rpc, config } = this.context;
    if ((location.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
    const permanent = isImmutable(config, path) ? await this.permanentAt(path, location) : undefined;
    if (permanent?.target !== undefined) return permanent.target;
    const { target } = await rpc.call(primaryOf(location), toHomeFiles.readlink, { path: location.path });
    if (permanent) permanent.target = target;
    return target;
  }

  /** A remote immutable file's entry in the cache, which is fetched if need be. */
  async permanentAt(path: Path, location: FileLocation): Promise<PermanentFile | undefined> {
    if (this.handles.entryAt(path, location)) await this.remoteAttributes(path, location);
    return this.handles.entryAt(path, location)?.permanent;
  }

  private async remoteAttributes(path: Path, location: FileLocation): Promise<LeasedAttributes | undefined> {
    let entry = this.pathCache.at(path, location.binding);
    if (entry.file) return entry.file;
    const fetching = this.fetchAhead(path, location, entry);
    if (fetching) {
      const seen = await fetching;
      entry = this.pathCache.at(path, location.binding);
      if (seen ?? entry.file) return seen ?? entry.file;
    }
    const home = primaryOf(location);
    const { attributes, validMs, secondaries } = await this.statAhead.stat(home, location.path, location.progress);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') throw stalePath();
    return { attributes, untilMs: entry.admit({ attributes, validMs, secondaries }, home).untilMs };
  }

  /** Asks for more than the attributes of this one file, where the calls so far suggest that more will be wanted. */
  private fetchAhead(path: Path, location: FileLocation, entry: PathCacheEntry) {
    const { context, statAhead, handles, prefetcher } = this;
    const around = statAhead.fetchAround(path);
    if (around) return around.then(() => undefined);
    if (location.type !== 'file' || location.binding?.collides || !handles.earlyOpens.noteLook()) return undefined;
    if (isImmutable(context.config, path))
      return prefetcher.fetch(path, primaryOf(location), handles.near)?.then(() => undefined);
    return entry.isBound() ? handles.openEarly(location, entry) : undefined;
  }
}
