import { FsError } from '../../base/errors';
import { type AccessMode, haveSameRights, isSameFile } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import type { CachedFile, FileCache, LeasedAttributes } from '../cache/file-cache';
import type { PathCache, PathCacheEntry } from '../cache/path-cache';
import { checkOpenable } from '../file-system';
import { type FileLocation, primaryOf } from '../names/router';
import type { EarlyOpens } from './early-opens';
import type { DeferredCloses } from './home-link';
import type { OpenResult } from './open-file';
import type { OpenFileListeners } from './open-file-listeners';

/** Gets a handle at a file's primary. A small file's data comes into the cache with it. */
export class HandleOpener {
  /** @param near The node that counts as local. */
  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly cache: FileCache,
    private readonly pathCache: PathCache,
    readonly earlyOpens: EarlyOpens,
    private readonly deferredCloses: DeferredCloses,
    private readonly listeners: OpenFileListeners,
    readonly near: NodeId,
  ) {}

  async open(path: Path, location: FileLocation, access: AccessMode, isToBeEmptied: boolean): Promise<OpenResult> {
    const { context, earlyOpens } = this;
    checkOpenable(location.type ?? 'file');
    const entry = this.entryAt(path, location);
    if (entry?.file && access === 'read') {
      earlyOpens.noteRead();
      const early = earlyOpens.take(entry.file, this.near, context.membership.view.epoch);
      if (early) return early;
    }
    return (await this.openAtHome(location, entry, access, isToBeEmptied)).opening;
  }

  /** Answers a `stat` by opening the file, and keeps the handle for the open that is likely to follow. */
  async openEarly(location: FileLocation, entry: PathCacheEntry): Promise<LeasedAttributes | undefined> {
    try {
      const { opening, file, untilMs } = await this.openAtHome(location, entry);
      this.earlyOpens.keep(file, opening);
      // The home describes the file some time after opening it, when it may have lost this name.
      return entry.isBound() ? { attributes: opening.attributes, untilMs } : undefined;
    } catch (error) {
      // Not every file that can be looked at can be opened.
      if (error instanceof FsError && !(error instanceof Unreachable)) return undefined;
      throw error;
    }
  }

  async openAtHome(location: FileLocation, entry?: PathCacheEntry, access: AccessMode = 'read', isToBeEmptied = false) {
    const { context, cache, near } = this;
    const { path } = location;
    const home = primaryOf(location);
    const { epoch } = context.membership.view;
    const isCaching = entry !== undefined && access === 'read';
    // Asking for a single byte brings the token alone.
    const inlineBytes = !isCaching ? 0 : entry.file && this.isAtHand(entry.file) ? 1 : INLINE_BYTES;
    const collision = access === 'read' ? undefined : collisionAt(location);
    const isMounted = this.listeners.hasMount;
    const closes = this.deferredCloses.take(home);
    const request = { path, access, inlineBytes, near, isToBeEmptied, collision, isMounted, closes };
    const reply = await context.rpc.call(home, toHomeFiles.open, request, location.progress);
    // If another program has changed the file's rights in the store, a mount is about to ask for the new ones.
    const cached = cache.valid(reply.attributes.ino)?.attributes;
    if (cached && !haveSameRights(cached, reply.attributes)) cache.invalidate(cached.ino);
    // If it has replaced the file, lookups must not go on giving the old one, which nobody can open any more.
    const known = isCaching ? undefined : entry?.file?.attributes;
    if (known && !isSameFile(known, reply.attributes)) cache.invalidate(known.ino);
    const { file, permanent, untilMs = -Infinity } = isCaching ? entry.admit(reply, home) : {};
    if (file) cache.addBlocks(file, 0, reply.data);
    if (file) file.isReadable = true;
    const remoteHandle = { home, epoch, ...reply.opened };
    const { attributes, data, isEmptied } = reply;
    const contents = file && data.length === attributes.size ? data : undefined;
    const opening: OpenResult = { remoteHandle, attributes, access, near, created: false, isEmptied, contents };
    return { opening, file, permanent, untilMs };
  }

  /** Whether all of a small file can be read without its home. */
  isAtHand(file: CachedFile): boolean {
    const { size } = file.attributes;
    if (size > INLINE_BYTES) return false;
    return file.secondaries?.includes(this.near) === true || this.cache.assemble(file, 0, size) !== undefined;
  }

  /** What is cached of the file; `undefined` for a local file, which is never cached. */
  entryAt(path: Path, location: FileLocation): PathCacheEntry | undefined {
    return primaryOf(location) === this.context.rpc.self ? undefined : this.pathCache.at(path, location.binding);
  }
}

function collisionAt({ binding }: FileLocation): 'name' | 'alias' | undefined {
  return binding?.collides ? (binding.realName === undefined ? 'name' : 'alias') : undefined;
}
