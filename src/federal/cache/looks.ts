import { isImmutable } from '../../config/policies';
import { type AccessMode, type Attributes, typeOf } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import type { Bytes, Path } from '../../base/path';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { assemble } from './cached-reader';
import type { CachedFile } from './file-cache';
import type { ImmutableOpening } from '../data/immutable-file';
import type { Known, LastingFile } from './known-files';
import { readNearCopy } from '../data/near-copy';
import type { Opening } from '../data/open-file';
import type { FederalParts } from '../parts';
import { type Place, primaryOf } from '../names/router';

export interface Seen {
  readonly attributes: Attributes;
  readonly untilMs: number;
}

/** Describes, opens and reads the file at a place, with as few requests as the caches allow. */
export class Looks {
  /** @param near The node that counts as local. */
  constructor(
    private readonly parts: FederalParts,
    private readonly near: NodeId,
  ) {}

  /** @param isForCache The caller keeps the answer, and so needs a token even for a local file. */
  async attributes(path: Path, place: Place, isForCache: boolean): Promise<Seen | undefined> {
    const { context, resolver, cache } = this.parts;
    if (place.type === 'directory') return resolver.describe(path);
    const home = primaryOf(place);
    if (home !== context.rpc.self) return this.remoteAttributes(path, place);

    const { moment } = cache;
    const request = { path: place.path, wantsToken: isForCache };
    const { attributes, validMs, secondaries } = await context.rpc.call(home, toHomeFiles.stat, request);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') {
      if (!place.cover) throw new FsError('ENOLINK');
      return { attributes, untilMs: place.cover.untilMs };
    }
    return { attributes, untilMs: cache.admit({ attributes, validMs, secondaries }, moment, home).untilMs };
  }

  async target(path: Path, place: Place): Promise<Bytes> {
    const { rpc, config } = this.parts.context;
    if ((place.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
    const lasting = isImmutable(config, path) ? await this.lastingAt(path, place) : undefined;
    if (lasting?.target !== undefined) return lasting.target;
    const { target } = await rpc.call(primaryOf(place), toHomeFiles.readlink, { path: place.path });
    if (lasting) lasting.target = target;
    return target;
  }

  async readSmall(path: Path, found: Place): Promise<Uint8Array | undefined> {
    const { context, cache } = this.parts;
    const { near } = this;
    if ((found.type ?? 'file') !== 'file') return undefined;
    const copy = isImmutable(context.config, path) ? await this.prepareToRead(path, found) : undefined;
    const [place, known] = copy ? [copy, undefined] : [found, this.knownAt(path, found)];
    const size = known?.file?.attributes.size ?? 0;
    if (size > INLINE_BYTES) return undefined;
    // Only a cached block proves that the home lets the file be read, and an empty file has none.
    if (known?.file && (size > 0 || known.lasting?.isReadable)) {
      const data = assemble(cache, known.file, 0, size) ?? (await readNearCopy(this.parts, known.file, near, 0, size));
      if (data) return data;
    }

    const home = primaryOf(place);
    const request = { path: place.path, maxBytes: INLINE_BYTES, wantsToken: known !== undefined, near };
    const { whole } = await context.rpc.call(home, toHomeFiles.readSmall, request);
    if (!whole) return undefined;
    const { file, lasting } = known?.admit(whole, home) ?? {};
    if (lasting) lasting.isReadable = true;
    if (whole.validMs > 0 && whole.secondaries?.includes(near))
      return file && readNearCopy(this.parts, file, near, 0, INLINE_BYTES);
    if (file) cache.addBlocks(file, 0, whole.data);
    return whole.data;
  }

  async open(path: Path, place: Place, access: AccessMode, isToBeEmptied: boolean): Promise<Opening> {
    const { context, earlyOpens } = this.parts;
    checkRegular(place);
    const known = this.knownAt(path, place);
    if (known?.file && access === 'read') {
      earlyOpens.noteRead();
      const early = earlyOpens.take(known.file, this.near, context.membership.view.epoch);
      if (early) return early;
    }
    return (await this.openAtHome(place, known, access, isToBeEmptied)).opening;
  }

  /** @param reopen Gets a handle later, wherever the file is by then. */
  async openImmutable(path: Path, place: Place, reopen: () => Promise<Opening>): Promise<ImmutableOpening> {
    const [{ near }, home] = [this, primaryOf(place)];
    checkRegular(place);
    if (this.knownAt(path, place)?.file) this.parts.earlyOpens.noteRead();
    const copy = await this.prepareToRead(path, place);
    const known = this.knownAt(path, place);
    if (known?.lasting && copy) {
      const { opening } = await this.openAtHome(copy, undefined, 'read', false);
      return { attributes: known.lasting.attributes, lasting: undefined, near, home, opening };
    }
    if (known?.lasting?.isReadable)
      return { attributes: known.lasting.attributes, lasting: known.lasting, near, home, opening: reopen };
    const { opening, lasting } = await this.openAtHome(place, known, 'read', false);
    return { attributes: opening.attributes, lasting, near, home, opening };
  }

  private async remoteAttributes(path: Path, place: Place): Promise<Seen | undefined> {
    let known = this.parts.known.at(path, place.binding);
    if (known.file) return known.file;
    const fetching = this.fetchAhead(path, place, known);
    if (fetching) {
      const seen = await fetching;
      known = this.parts.known.at(path, place.binding);
      if (seen ?? known.file) return seen ?? known.file;
    }
    const home = primaryOf(place);
    const { attributes, validMs, secondaries } = await this.parts.statBatches.stat(home, place.path);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') throw new FsError('ENOLINK');
    return { attributes, untilMs: known.admit({ attributes, validMs, secondaries }, home).untilMs };
  }

  /** Asks for more than the attributes of this one file, where the calls so far suggest that more will be wanted. */
  private fetchAhead(path: Path, place: Place, known: Known): Promise<Seen | undefined> | undefined {
    const { context, statAhead, earlyOpens, neighbours } = this.parts;
    const around = statAhead.fetchAround(path);
    if (around) return around.then(() => undefined);
    if (place.type !== 'file' || place.binding?.collides || !earlyOpens.noteLook()) return undefined;
    if (isImmutable(context.config, path))
      return neighbours.fetch(path, primaryOf(place), this.near)?.then(() => undefined);
    return known.isBound() ? this.openEarly(place, known) : undefined;
  }

  private async openEarly(place: Place, known: Known): Promise<Seen | undefined> {
    try {
      const { opening, file, untilMs } = await this.openAtHome(place, known, 'read', false);
      this.parts.earlyOpens.keep(file, opening);
      // The home describes the file some time after opening it, when it may have lost this name.
      return known.isBound() ? { attributes: opening.attributes, untilMs } : undefined;
    } catch (error) {
      // Not every file that can be looked at can be opened.
      if (error instanceof FsError && !(error instanceof Unreachable)) return undefined;
      throw error;
    }
  }

  private async openAtHome(place: Place, known: Known | undefined, access: AccessMode, isToBeEmptied: boolean) {
    const { context, cache, closer } = this.parts;
    const [home, { epoch }, { near }] = [primaryOf(place), context.membership.view, this];
    const isCaching = known !== undefined && access === 'read';
    // Asking for a single byte brings the token alone.
    const inlineBytes = !isCaching ? 0 : known.file && this.isAtHand(known.file) ? 1 : INLINE_BYTES;
    const collision = access === 'read' ? undefined : collisionAt(place);
    const request = {
      path: place.path,
      access,
      inlineBytes,
      near,
      isToBeEmptied,
      collision,
      isMounted: this.parts.openers.hasMount,
      closes: closer.take(home),
    };
    const reply = await context.rpc.call(home, toHomeFiles.open, request);
    const { file, lasting, untilMs = -Infinity } = isCaching ? known.admit(reply, home) : {};
    if (file) cache.addBlocks(file, 0, reply.data);
    if (lasting) lasting.isReadable = true;
    const seat = { home, epoch, ...reply.opened };
    const { attributes, data } = reply;
    const contents = file && data.length === attributes.size ? data : undefined;
    const opening: Opening = { seat, attributes, access, near, created: false, contents };
    return { opening, file, lasting, untilMs };
  }

  /**
   * Brings a small immutable file into the cache, unless the local node has it too.
   * @returns the place of that node's own equal file, if it is the one to read.
   */
  private async prepareToRead(path: Path, place: Place): Promise<Place | undefined> {
    const { neighbours, foundCopies } = this.parts;
    const { near } = this;
    if (place.binding?.collides) {
      const lasting = place.homes.indexOf(near) > 0 ? await this.lastingAt(path, place) : undefined;
      return lasting && foundCopies.isProven(path, lasting, near) ? { ...place, homes: [near] } : undefined;
    }
    const known = this.knownAt(path, place);
    if (!known) return undefined;
    const { file, lasting } = known;
    if (lasting) neighbours.noteUse(lasting);
    const isNeedless = file && (!lasting || file.attributes.size > INLINE_BYTES);
    if (!isNeedless && !(lasting?.isReadable && this.isAtHand(lasting)))
      await neighbours.fetch(path, primaryOf(place), near);
    return undefined;
  }

  private async lastingAt(path: Path, place: Place): Promise<LastingFile | undefined> {
    if (this.knownAt(path, place)) await this.remoteAttributes(path, place);
    return this.knownAt(path, place)?.lasting;
  }

  /** Whether all of a small file can be read without its home. */
  private isAtHand(file: CachedFile): boolean {
    const { size } = file.attributes;
    if (size > INLINE_BYTES) return false;
    return file.secondaries?.includes(this.near) === true || assemble(this.parts.cache, file, 0, size) !== undefined;
  }

  /** `undefined` for a local file, which is never cached. */
  private knownAt(path: Path, place: Place): Known | undefined {
    const { context, known } = this.parts;
    return primaryOf(place) === context.rpc.self ? undefined : known.at(path, place.binding);
  }
}

function collisionAt({ binding }: Place): 'name' | 'alias' | undefined {
  return binding?.collides ? (binding.realName === undefined ? 'name' : 'alias') : undefined;
}

function checkRegular({ type = 'file' }: Place): void {
  if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : type === 'symlink' ? 'ELOOP' : 'ENXIO');
}
