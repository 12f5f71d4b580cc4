import { isImmutable } from '../../config/policies';
import { type AccessMode, type Attributes, haveSameRights, typeOf } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import type { Bytes, Path } from '../../base/path';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { assemble } from './cached-reader';
import type { CachedFile } from './file-cache';
import type { ImmutableOpenResult } from '../data/immutable-file';
import type { PathCacheEntry, PermanentFile } from './path-cache';
import { readNearCopy } from '../data/near-copy';
import type { OpenResult } from '../data/open-file';
import type { FederalParts } from '../parts';
import { type FileLocation, primaryOf } from '../names/router';

export interface LeasedAttributes {
  readonly attributes: Attributes;
  readonly untilMs: number;
}

/** Describes, opens and reads the file at a place, with as few requests as the caches allow. */
export class AttributeFetcher {
  /** @param near The node that counts as local. */
  constructor(
    private readonly parts: FederalParts,
    private readonly near: NodeId,
  ) {}

  /** @param isForCache The caller keeps the answer, and so needs a token even for a local file. */
  async attributes(path: Path, location: FileLocation, isForCache: boolean): Promise<LeasedAttributes | undefined> {
    const { context, resolver, cache, table } = this.parts;
    if (location.type === 'directory') {
      const { attributes, attachment, untilMs } = await resolver.describe(path);
      return { attributes: { pathVersion: String(attachment), ...attributes }, untilMs };
    }
    const home = primaryOf(location);
    if (home !== context.rpc.self) return this.remoteAttributes(path, location);

    const { moment } = cache;
    // A recall clears it while the store is being asked.
    const tokenId = location.exclusiveToken?.tokenId ?? 0;
    const request = { path: location.path, wantsToken: isForCache };
    const { attributes, validMs, secondaries } = await context.rpc.call(home, toHomeFiles.stat, request);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') {
      if (!location.exclusiveToken) throw new FsError('ENOLINK');
      const pathVersion = `${tokenId}:${table.ownRenames.versionOf(path)}`;
      return { attributes: { pathVersion, ...attributes }, untilMs: location.exclusiveToken.untilMs };
    }
    return { attributes, untilMs: cache.admit({ attributes, validMs, secondaries }, moment, home).untilMs };
  }

  async target(path: Path, location: FileLocation): Promise<Bytes> {
    const { rpc, config } = this.parts.context;
    if ((location.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
    const permanent = isImmutable(config, path) ? await this.permanentAt(path, location) : undefined;
    if (permanent?.target !== undefined) return permanent.target;
    const { target } = await rpc.call(primaryOf(location), toHomeFiles.readlink, { path: location.path });
    if (permanent) permanent.target = target;
    return target;
  }

  async readSmall(path: Path, found: FileLocation): Promise<Uint8Array | undefined> {
    const { context, cache } = this.parts;
    const { near } = this;
    if ((found.type ?? 'file') !== 'file') return undefined;
    const copy = isImmutable(context.config, path) ? await this.prepareToRead(path, found) : undefined;
    const [location, known] = copy ? [copy, undefined] : [found, this.knownAt(path, found)];
    const size = known?.file?.attributes.size ?? 0;
    if (size > INLINE_BYTES) return undefined;
    // Only a cached block proves that the home lets the file be read, and an empty file has none.
    if (known?.file && (size > 0 || known.permanent?.isReadable)) {
      const data = assemble(cache, known.file, 0, size) ?? (await readNearCopy(this.parts, known.file, near, 0, size));
      if (data) return data;
    }

    const home = primaryOf(location);
    const request = { path: location.path, maxBytes: INLINE_BYTES, wantsToken: known !== undefined, near };
    const { whole } = await context.rpc.call(home, toHomeFiles.readSmall, request);
    if (!whole) return undefined;
    const { file, permanent } = known?.admit(whole, home) ?? {};
    if (permanent) permanent.isReadable = true;
    if (whole.validMs > 0 && whole.secondaries?.includes(near))
      return file && readNearCopy(this.parts, file, near, 0, INLINE_BYTES);
    if (file) cache.addBlocks(file, 0, whole.data);
    return whole.data;
  }

  async open(path: Path, location: FileLocation, access: AccessMode, isToBeEmptied: boolean): Promise<OpenResult> {
    const { context, earlyOpens } = this.parts;
    checkRegular(location);
    const known = this.knownAt(path, location);
    if (known?.file && access === 'read') {
      earlyOpens.noteRead();
      const early = earlyOpens.take(known.file, this.near, context.membership.view.epoch);
      if (early) return early;
    }
    return (await this.openAtHome(location, known, access, isToBeEmptied)).opening;
  }

  /** @param reopen Gets a handle later, wherever the file is by then. */
  async openImmutable(
    path: Path,
    location: FileLocation,
    reopen: () => Promise<OpenResult>,
  ): Promise<ImmutableOpenResult> {
    const [{ near }, home] = [this, primaryOf(location)];
    checkRegular(location);
    if (this.knownAt(path, location)?.file) this.parts.earlyOpens.noteRead();
    const copy = await this.prepareToRead(path, location);
    const known = this.knownAt(path, location);
    if (known?.permanent && copy) {
      const { opening } = await this.openAtHome(copy, undefined, 'read', false);
      return { attributes: known.permanent.attributes, permanent: undefined, near, home, opening };
    }
    if (known?.permanent?.isReadable)
      return { attributes: known.permanent.attributes, permanent: known.permanent, near, home, opening: reopen };
    const { opening, permanent } = await this.openAtHome(location, known, 'read', false);
    return { attributes: opening.attributes, permanent, near, home, opening };
  }

  private async remoteAttributes(path: Path, location: FileLocation): Promise<LeasedAttributes | undefined> {
    let known = this.parts.known.at(path, location.binding);
    if (known.file) return known.file;
    const fetching = this.fetchAhead(path, location, known);
    if (fetching) {
      const seen = await fetching;
      known = this.parts.known.at(path, location.binding);
      if (seen ?? known.file) return seen ?? known.file;
    }
    const home = primaryOf(location);
    const { attributes, validMs, secondaries } = await this.parts.statBatches.stat(home, location.path);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') throw new FsError('ENOLINK');
    return { attributes, untilMs: known.admit({ attributes, validMs, secondaries }, home).untilMs };
  }

  /** Asks for more than the attributes of this one file, where the calls so far suggest that more will be wanted. */
  private fetchAhead(
    path: Path,
    location: FileLocation,
    known: PathCacheEntry,
  ): Promise<LeasedAttributes | undefined> | undefined {
    const { context, statAhead, earlyOpens, prefetcher } = this.parts;
    const around = statAhead.fetchAround(path);
    if (around) return around.then(() => undefined);
    if (location.type !== 'file' || location.binding?.collides || !earlyOpens.noteLook()) return undefined;
    if (isImmutable(context.config, path))
      return prefetcher.fetch(path, primaryOf(location), this.near)?.then(() => undefined);
    return known.isBound() ? this.openEarly(location, known) : undefined;
  }

  private async openEarly(location: FileLocation, known: PathCacheEntry): Promise<LeasedAttributes | undefined> {
    try {
      const { opening, file, untilMs } = await this.openAtHome(location, known, 'read', false);
      this.parts.earlyOpens.keep(file, opening);
      // The home describes the file some time after opening it, when it may have lost this name.
      return known.isBound() ? { attributes: opening.attributes, untilMs } : undefined;
    } catch (error) {
      // Not every file that can be looked at can be opened.
      if (error instanceof FsError && !(error instanceof Unreachable)) return undefined;
      throw error;
    }
  }

  private async openAtHome(
    location: FileLocation,
    known: PathCacheEntry | undefined,
    access: AccessMode,
    isToBeEmptied: boolean,
  ) {
    const { context, cache, deferredCloses } = this.parts;
    const [home, { epoch }, { near }] = [primaryOf(location), context.membership.view, this];
    const isCaching = known !== undefined && access === 'read';
    // Asking for a single byte brings the token alone.
    const inlineBytes = !isCaching ? 0 : known.file && this.isAtHand(known.file) ? 1 : INLINE_BYTES;
    const collision = access === 'read' ? undefined : collisionAt(location);
    const request = {
      path: location.path,
      access,
      inlineBytes,
      near,
      isToBeEmptied,
      collision,
      isMounted: this.parts.listeners.hasMount,
      closes: deferredCloses.take(home),
    };
    const reply = await context.rpc.call(home, toHomeFiles.open, request);
    // If another program has changed the file's rights in the store, a mount is about to ask for the new ones.
    const cached = cache.valid(reply.attributes.ino)?.attributes;
    if (cached && !haveSameRights(cached, reply.attributes)) cache.invalidate(cached.ino);
    const { file, permanent, untilMs = -Infinity } = isCaching ? known.admit(reply, home) : {};
    if (file) cache.addBlocks(file, 0, reply.data);
    if (permanent) permanent.isReadable = true;
    const remoteHandle = { home, epoch, ...reply.opened };
    const { attributes, data } = reply;
    const contents = file && data.length === attributes.size ? data : undefined;
    const opening: OpenResult = { remoteHandle, attributes, access, near, created: false, contents };
    return { opening, file, permanent, untilMs };
  }

  /**
   * Brings a small immutable file into the cache, unless the local node has it too.
   * @returns the place of that node's own equal file, if it is the one to read.
   */
  private async prepareToRead(path: Path, location: FileLocation): Promise<FileLocation | undefined> {
    const { prefetcher, equalCopies } = this.parts;
    const { near } = this;
    if (location.binding?.collides) {
      const permanent = location.homes.indexOf(near) > 0 ? await this.permanentAt(path, location) : undefined;
      return permanent && equalCopies.isProven(path, permanent, near) ? { ...location, homes: [near] } : undefined;
    }
    const known = this.knownAt(path, location);
    if (!known) return undefined;
    const { file, permanent } = known;
    if (permanent) prefetcher.noteUse(permanent);
    const isNeedless = file && (!permanent || file.attributes.size > INLINE_BYTES);
    if (!isNeedless && !(permanent?.isReadable && this.isAtHand(permanent)))
      await prefetcher.fetch(path, primaryOf(location), near);
    return undefined;
  }

  private async permanentAt(path: Path, location: FileLocation): Promise<PermanentFile | undefined> {
    if (this.knownAt(path, location)) await this.remoteAttributes(path, location);
    return this.knownAt(path, location)?.permanent;
  }

  /** Whether all of a small file can be read without its home. */
  private isAtHand(file: CachedFile): boolean {
    const { size } = file.attributes;
    if (size > INLINE_BYTES) return false;
    return file.secondaries?.includes(this.near) === true || assemble(this.parts.cache, file, 0, size) !== undefined;
  }

  /** `undefined` for a local file, which is never cached. */
  private knownAt(path: Path, location: FileLocation): PathCacheEntry | undefined {
    const { context, known } = this.parts;
    return primaryOf(location) === context.rpc.self ? undefined : known.at(path, location.binding);
  }
}

function collisionAt({ binding }: FileLocation): 'name' | 'alias' | undefined {
  return binding?.collides ? (binding.realName === undefined ? 'name' : 'alias') : undefined;
}

function checkRegular({ type = 'file' }: FileLocation): void {
  if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : type === 'symlink' ? 'ELOOP' : 'ENXIO');
}
