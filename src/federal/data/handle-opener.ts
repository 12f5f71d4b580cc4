import { andThen, type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { ignoring } from '../../base/errors';
import {
  type AccessMode,
  type Attributes,
  haveSameRights,
  isSameFile,
  MAX_IO_BYTES,
} from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { CLIENT, type NodeId } from '../../net/rpc/rpc';
import { slabOf } from '../../base/files/slabs';
import { compacted } from '../cache/arena';
import type { CacheEntry, FileCache } from '../cache/file-cache';
import type { CachedFile } from '../cache/file-records';
import type { FileLocator } from '../names/file-locator';
import { type FileLocation, primaryOf, type Router } from '../names/router';
import { CachedOpen } from './cached-open';
import type { HomeLinks, RemoteHandle } from './home-link';
import type { OpenResult } from './open-result';
import type { OpenFileListeners } from './open-file-listeners';

/** Opens a file that is there: under its read token if the cache will do, and otherwise with a handle at its primary. */
export class HandleOpener {
  /** @param near The node that counts as local. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly locator: FileLocator,
    private readonly cache: FileCache,
    private readonly links: Pick<HomeLinks, 'deferredCloses' | 'locks'>,
    private readonly listeners: OpenFileListeners,
    readonly near: NodeId,
  ) {}

  open(path: Path, location: FileLocation, access: AccessMode, isToBeEmptied: boolean): Awaitable<OpenResult> {
    const keeping = this.links.locks.hasHandleAt(path, access) ? this.openKept(path, location, access) : undefined;
    return andThen(keeping, (kept) => {
      if (kept) return kept;
      const entry = this.entryAt(path, location);
      const isReading = access === 'read' && !isToBeEmptied;
      const cached = isReading ? this.openCached(path, location, entry?.file) : undefined;
      if (cached) return cached;
      const mayOmitHandle = isReading && !!entry?.isBound() && this.mayOpenCached(INLINE_BYTES);
      return runSteps(this.openAtHome(path, location, entry, access, isToBeEmptied, mayOmitHandle));
    });
  }

  /** What is cached of the file; `undefined` for a local file, which is never cached. */
  entryAt(path: Path, location: FileLocation): CacheEntry | undefined {
    return primaryOf(location) === this.context.rpc.self ? undefined : this.cache.at(path, location.binding);
  }

  /** A client's recalls may be put off, so a file could change and lose its name before its home knew it to be open. */
  private mayOpenCached(bytes: number): boolean {
    return this.context.rpc.self !== CLIENT && bytes <= MAX_IO_BYTES && this.cache.opens.hasRoomFor(bytes);
  }

  /** With a handle that a lock token has kept open. Another open at the home would end the token. */
  private async openKept(path: Path, location: FileLocation, access: AccessMode): Promise<OpenResult | undefined> {
    const entry = location.binding?.collides ? undefined : this.entryAt(path, location);
    const attributes = entry && (entry.file?.attributes ?? (await this.statAtHome(location, entry)));
    const handle = attributes && this.links.locks.takeHandle(attributes, access);
    return (
      handle && { remoteHandle: { ...handle, sharing: undefined }, attributes, access, near: this.near, created: false }
    );
  }

  private async statAtHome(location: FileLocation, entry: CacheEntry): Promise<Attributes | undefined> {
    const home = primaryOf(location);
    const request = { path: location.path, wantsToken: true };
    const { attributes, ...token } = await this.context.rpc.call(home, toHomeFiles.stat, request, location.progress);
    if (attributes) entry.admit({ attributes, ...token }, home);
    return attributes;
  }

  private openCached(path: Path, location: FileLocation, file: CachedFile | undefined): OpenResult | undefined {
    if (!file?.isReadable) return undefined;
    const { cache, links, near } = this;
    const { attributes } = file;
    const isFixed = attributes.nlink === 1 && isImmutable(this.context.config, path);
    const mayHold = isFixed ? attributes.size <= INLINE_BYTES : this.mayOpenCached(attributes.size);
    const data = mayHold ? cache.data.assemble(file, 0, attributes.size) : undefined;
    // A small file that the cache has lost comes with the opening, which is cheaper than a handle and a read.
    if (!data && !(isFixed && (!mayHold || file.secondaries?.includes(near)))) return undefined;
    const contents = data && (slabOf(data) ? new Uint8Array(data) : compacted(data));
    const cachedOpen = new CachedOpen(cache.opens, file, isFixed ? undefined : contents, {
      atHome: () => this.openByIdentity(file.home, location.path, attributes),
      anywhere: () => this.openAnywhere(path, attributes),
      discard: ({ home, handle }) => links.deferredCloses.add(home, handle),
    });
    const small = attributes.size <= INLINE_BYTES ? contents : undefined;
    return { cachedOpen, attributes, access: 'read', near, created: false, contents: small };
  }

  /** A small file's data comes into the cache with the reply. */
  private *openAtHome(
    path: Path,
    location: FileLocation,
    entry: CacheEntry | undefined,
    access: AccessMode,
    isToBeEmptied: boolean,
    mayOmitHandle: boolean,
  ): Steps<OpenResult> {
    const { context, cache, near } = this;
    const home = primaryOf(location);
    const { epoch } = context.membership.view;
    const isCaching = entry !== undefined && access === 'read';
    // Asking for a single byte brings the token alone.
    const inlineBytes = !isCaching ? 0 : entry.file && this.isAtHand(entry.file) ? 1 : INLINE_BYTES;
    const collision = access === 'read' ? undefined : collisionAt(location);
    const how = { access, inlineBytes, mayOmitHandle, near, isToBeEmptied, isMounted: this.listeners.hasMount };
    const request = { path: location.path, ...how, collision, closes: this.links.deferredCloses.take(home) };
    const reply = yield* wait(context.rpc.invoke(home, toHomeFiles.open, request, location.progress));
    const { opened, attributes, data, isEmptied } = reply;
    this.dropOutdated(attributes, isCaching ? undefined : entry?.file);
    const { file } = isCaching ? entry.admit(reply, home) : {};
    if (file) cache.data.addBlocks(file, 0, data);
    if (file) file.isReadable = true;
    if (!opened) {
      // The home describes the file some time after opening it, when it may have lost this name.
      const cached = entry?.isBound() ? this.openCached(path, location, file) : undefined;
      return (
        cached ?? (yield* this.openAtHome(path, location, this.entryAt(path, location), access, isToBeEmptied, false))
      );
    }
    const contents = file && data.length === attributes.size ? data : undefined;
    return { remoteHandle: { home, epoch, ...opened }, attributes, access, near, created: false, isEmptied, contents };
  }

  /** For another program's changes that an open has found before the home has recalled anything. */
  private dropOutdated(found: Attributes, expected: CachedFile | undefined): void {
    const { cache } = this;
    // A mount is about to ask for the new rights.
    const cached = cache.valid(found.ino)?.attributes;
    if (cached && !haveSameRights(cached, found)) cache.invalidate(cached.ino);
    // Lookups must not go on giving a file that has been replaced, which nobody can open any more.
    if (expected && !isSameFile(expected.attributes, found)) cache.invalidate(expected.attributes.ino);
  }

  private async openByIdentity(home: NodeId, lastPath: Path, file: Attributes): Promise<RemoteHandle | undefined> {
    const { rpc, membership } = this.context;
    const { epoch } = membership.view;
    const { ino, generation } = file;
    const request = { ino, generation, lastPath, rights: file, near: this.near, isMounted: this.listeners.hasMount };
    const { opened } = await rpc.call(home, toHomeFiles.openByIdentity, request);
    return opened && { home, epoch, ...opened };
  }

  private async openAnywhere(lastPath: Path, file: Attributes): Promise<RemoteHandle | undefined> {
    const path = await this.locator.locate(file, lastPath, false);
    if (path === undefined) return undefined;
    const open = async (location: FileLocation) =>
      location.type === 'directory' ? undefined : this.openByIdentity(primaryOf(location), location.path, file);
    return this.router.at(path, 'look', open).catch(ignoring('ENOENT', 'ENOTDIR'));
  }

  /** Whether all of a small file can be read without its home. */
  private isAtHand(file: CachedFile): boolean {
    const { size } = file.attributes;
    if (size > INLINE_BYTES) return false;
    return file.secondaries?.includes(this.near) === true || this.cache.data.assemble(file, 0, size) !== undefined;
  }
}

function collisionAt({ binding }: FileLocation): 'name' | 'alias' | undefined {
  return binding?.collides ? (binding.realName === undefined ? 'name' : 'alias') : undefined;
}
