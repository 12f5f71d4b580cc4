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
import type { Prefetcher } from '../prefetch/prefetcher';
import type { FileCache, LeasedAttributes } from './file-cache';
import type { PathCache, PermanentFile } from './path-cache';

/** Gets the attributes of the file at a location, or a link's target, with as few requests as the caches allow. */
export class AttributeFetcher {
  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc'>,
    private readonly table: DirectoryTable,
    private readonly resolver: Resolver,
    private readonly cache: FileCache,
    private readonly pathCache: PathCache,
    private readonly prefetcher: Prefetcher,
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
    if ((location.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
    if (this.handles.entryAt(path, location)?.isBound()) await this.remoteAttributes(path, location);
    const file = this.handles.entryAt(path, location)?.file;
    if (file?.target !== undefined) return file.target;
    return (await this.context.rpc.call(primaryOf(location), toHomeFiles.readlink, { path: location.path })).target;
  }

  /** A remote immutable file's entry in the cache, which is fetched if need be. */
  async permanentAt(path: Path, location: FileLocation): Promise<PermanentFile | undefined> {
    if (this.handles.entryAt(path, location)) await this.remoteAttributes(path, location);
    return this.handles.entryAt(path, location)?.permanent;
  }

  private async remoteAttributes(path: Path, location: FileLocation): Promise<LeasedAttributes | undefined> {
    const { handles, prefetcher } = this;
    const entry = this.pathCache.at(path, location.binding);
    if (entry.file) {
      prefetcher.noteLook(path, entry.file);
      return entry.file;
    }
    const mayOpen = location.type === 'file' && !location.binding?.collides && !isImmutable(this.context.config, path);
    const opened =
      mayOpen && handles.earlyOpens.noteLook() && entry.isBound() && (await handles.openEarly(location, entry));
    return opened || prefetcher.attributes(path, location, handles.near);
  }
}
