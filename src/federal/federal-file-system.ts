import type { AccessMode, AttributeChanges, Attributes, Identity, NewFile, Space, XattrMode } from '../core/attributes';
import { typeOf } from '../core/attributes';
import { FsError, hasCode, ignoring } from '../core/errors';
import { allFinished } from '../core/locks';
import { type Bytes, nameOf, parentOf, type Path, ROOT } from '../core/path';
import { checkEpoch } from '../membership/context';
import { toHomeFiles } from '../rpc/messages/home-files';
import { toHomeNames } from '../rpc/messages/home-names';
import type { NodeId } from '../rpc/rpc';
import { assemble } from './cached-reader';
import type { FileSystem, ListOptions, Lookup, OpenFile, OpenOptions, Page, Watcher } from './file-system';
import { locate } from './locate';
import { NameOperations } from './name-operations';
import { readNearCopy } from './near-copy';
import { FederalFile, type Opening } from './open-file';
import type { FederalParts } from './parts';
import { type Place, primaryOf, Router } from './router';
import { FrontEnd } from './watchers';

/** A remote file up to this size comes with the reply to its opening. */
const INLINE_BYTES = 128 << 10;
const NEVER = -Infinity;

/** The federation's tree as one front end sees it. */
export class FederalFileSystem implements FileSystem {
  private readonly origin = new FrontEnd();
  private readonly router: Router;
  private readonly names: NameOperations;

  /** @param local The node that counts as local when files are placed. */
  constructor(
    private readonly parts: FederalParts,
    private readonly local: NodeId,
  ) {
    this.router = new Router(parts);
    this.names = new NameOperations(parts, this.router, this.origin, local, (path) => this.stat(path));
  }

  stat(path: Path): Promise<Attributes> {
    return this.router.at(path, 'look', (place) => this.requireAt(path, place));
  }

  async lookup(path: Path): Promise<Lookup> {
    const { origin, router } = this;
    const { moment } = origin;
    const look = async (place: Place) => {
      // A miss comes before every create, and is cheaper to return than to throw. Elsewhere it may be a stale hint.
      const isFinal = place.cover !== undefined && !this.parts.absence.isInDoubt;
      const found = await this.attributesAt(path, place, true);
      if (!found && !isFinal) throw new FsError('ENOENT');
      return found;
    };
    const found = await router.at(path, 'look', look).catch(ignoring('ENOENT'));
    const attributes = found?.attributes;
    if (!origin.isUndisturbedSince(moment)) return { attributes, nameUntilMs: NEVER, attributesUntilMs: NEVER };
    return { attributes, nameUntilMs: this.nameUntilMs(path, attributes), attributesUntilMs: found?.untilMs ?? NEVER };
  }

  list(path: Path, after: number, { partial = false, verify = false }: ListOptions = {}): Promise<Page> {
    const { context, requests, resolver, absence } = this.parts;
    const attempt = async () => {
      const { view } = context.membership;
      const hiders = view.lost.length === 0 ? view.lost : await absence.hidersIn(path);
      const page = await resolver.page(path, after, verify);
      // A node that is back by now may be missing from the page.
      checkEpoch(context.membership, view.epoch);
      if (!partial && absence.isInDoubtAt(path)) absence.refuseFor(hiders);
      const entries = page.entries.map(({ name, cookie, binding }) => ({ name, cookie, type: binding.type }));
      return { entries, isLast: page.isLast, missing: hiders.map((node) => view.nameOf(node)) };
    };
    return requests.retrying(attempt, () => resolver.checkDirectory(path), [path]);
  }

  readlink(path: Path): Promise<Bytes> {
    return this.router.at(path, 'look', async (place) => {
      if ((place.type ?? 'symlink') !== 'symlink') throw new FsError('EINVAL');
      return (await this.parts.context.rpc.call(primaryOf(place), toHomeFiles.readlink, { path: place.path })).target;
    });
  }

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    return this.router.at(path, 'look', (place) => this.readSmallAt(path, place));
  }

  async open(path: Path, options: OpenOptions): Promise<OpenFile> {
    const opening = await this.router.retrying(path, () => this.openOrCreate(path, options));
    const file = new FederalFile(this.parts, this.origin, opening);
    if (!options.truncate || file.created) return file;
    try {
      file.attributes = await (options.access === 'read'
        ? this.setAttributes(path, { size: 0 })
        : file.setAttributes({ size: 0 }));
      return file;
    } catch (error) {
      await file.close().catch(() => undefined);
      throw error;
    }
  }

  async make(path: Path, file: NewFile): Promise<Attributes> {
    return (await this.router.retrying(path, () => this.names.create(path, file))).attributes;
  }

  link(from: Path, to: Path): Promise<Attributes> {
    const explain = async () => {
      await this.router.retrying(from, () => this.router.route(from, 'look', (place) => this.requireAt(from, place)));
      await this.parts.resolver.checkDirectory(parentOf(to));
    };
    return this.parts.requests.retrying(() => this.names.link(from, to), explain, [from, parentOf(to)]);
  }

  rename(from: Path, to: Path, replace: boolean): Promise<void> {
    const { requests, resolver } = this.parts;
    const checkParents = async () => {
      for (const path of [from, to]) await resolver.checkDirectory(parentOf(path));
    };
    const attempt = () =>
      this.names.rename(from, to, replace).catch(async (error: unknown) => {
        // rename(2) complains of either parent before it looks at the source.
        if (hasCode(error, 'ENOENT', 'EINVAL')) await checkParents();
        throw error;
      });
    return requests.retrying(attempt, checkParents, [from, parentOf(to)]);
  }

  unlink(path: Path): Promise<void> {
    return this.router.retrying(path, () => this.names.remove(path, false));
  }

  rmdir(path: Path): Promise<void> {
    return this.router.retrying(path, () => this.names.remove(path, true));
  }

  setAttributes(path: Path, changes: AttributeChanges): Promise<Attributes> {
    const { requests, watchers } = this.parts;
    const operation = requests.newOperation();
    return this.router.at(path, changes.size === undefined ? 'change' : 'rewrite', async (place) => {
      if (place.type === 'directory') return this.names.setDirectoryAttributes(path, changes);
      const request = { operation, path: place.path, changes, isDirectory: place.cover ? undefined : false };
      const apply = () =>
        allFinished(place.homes.map((home) => requests.order(home, toHomeFiles.setAttributes, request)));
      // Under a cover it may be a directory, whose attributes no home recalls.
      const applied = place.cover
        ? watchers.changing(this.origin, (watcher) => watcher.names(path, []), apply)
        : apply().catch(doubtOnDirectory);
      return ((await applied)[0] as { attributes: Attributes }).attributes;
    });
  }

  syncDirectory(path: Path): Promise<void> {
    const { rpc } = this.parts.context;
    return this.router.at(path, 'look', async (place) => {
      await allFinished((await this.homesOf(place)).map((home) => rpc.call(home, toHomeNames.syncDirectory, { path })));
    });
  }

  async getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    checkXattrKey(key);
    const { rpc } = this.parts.context;
    const ask = async (place: Place) =>
      rpc.call(await this.firstHomeOf(place), toHomeFiles.getXattr, { path: place.path, key });
    return (await this.router.at(path, 'look', ask)).value;
  }

  async listXattrs(path: Path): Promise<Bytes[]> {
    const { rpc } = this.parts.context;
    const ask = async (place: Place) =>
      rpc.call(await this.firstHomeOf(place), toHomeFiles.listXattrs, { path: place.path });
    return (await this.router.at(path, 'look', ask)).keys.filter(isUsersKey);
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void> {
    return this.changeXattr(path, key, value, mode);
  }

  removeXattr(path: Path, key: Bytes): Promise<void> {
    return this.changeXattr(path, key, undefined, 'any');
  }

  space(): Promise<Space> {
    return this.router.retrying(ROOT, () => this.parts.placer.totalSpace());
  }

  locate(file: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined> {
    return locate(this.parts, this.router, file, lastPath, scan);
  }

  watch(watcher: Watcher): () => void {
    return this.parts.watchers.add(this.origin, watcher);
  }

  /** A change through an open file would reach one copy, and could turn the contest for its name. */
  private async changeCopies(path: Path, file: Identity, changes: AttributeChanges): Promise<Attributes | undefined> {
    const now = await this.locate(file, path, false);
    if (now === undefined) return undefined;
    const found = await this.stat(now).catch(ignoring('ENOENT', 'ENOTDIR'));
    return found?.ino === file.ino && found.generation === file.generation
      ? this.setAttributes(now, changes)
      : undefined;
  }

  private async requireAt(path: Path, place: Place): Promise<Attributes> {
    const found = await this.attributesAt(path, place, false);
    if (!found) throw new FsError('ENOENT');
    return found.attributes;
  }

  private async attributesAt(
    path: Path,
    place: Place,
    isForCache: boolean,
  ): Promise<{ attributes: Attributes; untilMs: number } | undefined> {
    const { context, resolver, cache } = this.parts;
    if (place.type === 'directory') return resolver.describe(path);
    const home = primaryOf(place);
    const isRemote = home !== context.rpc.self;
    const known = isRemote ? this.knownAt(path, place) : undefined;
    if (known?.file) return known.file;

    const { moment } = cache;
    const request = { path: place.path, wantsToken: isRemote || isForCache };
    const { attributes, validMs, secondaries } = await context.rpc.call(home, toHomeFiles.stat, request);
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') {
      if (!place.cover) throw new FsError('ENOLINK');
      return { attributes, untilMs: place.cover.untilMs };
    }
    known?.remember(attributes.ino);
    return { attributes, untilMs: cache.admit({ attributes, validMs, secondaries }, moment, home).untilMs };
  }

  private async readSmallAt(path: Path, place: Place): Promise<Uint8Array | undefined> {
    const { context, cache } = this.parts;
    if ((place.type ?? 'file') !== 'file') return undefined;
    const home = primaryOf(place);
    const isRemote = home !== context.rpc.self;
    const known = isRemote ? this.knownAt(path, place) : undefined;
    const size = known?.file?.attributes.size ?? 0;
    if (size > INLINE_BYTES) return undefined;
    // Only a cached block proves that the home lets the file be read, and an empty file has none.
    const cached = known?.file && size > 0 ? assemble(cache, known.file, 0, size) : undefined;
    if (cached) return cached;
    const { local: near } = this;
    const nearby = known?.file && size > 0 ? await readNearCopy(this.parts, known.file, near, 0, size) : undefined;
    if (nearby) return nearby;

    const { moment } = cache;
    const request = { path: place.path, maxBytes: INLINE_BYTES, wantsToken: isRemote, near };
    const { whole } = await context.rpc.call(home, toHomeFiles.readSmall, request);
    if (!whole) return undefined;
    known?.remember(whole.attributes.ino);
    const { file } = cache.admit(whole, moment, home);
    if (whole.validMs > 0 && whole.secondaries?.includes(near))
      return file && readNearCopy(this.parts, file, near, 0, INLINE_BYTES);
    if (file) cache.addBlocks(file, 0, whole.data);
    return whole.data;
  }

  /** What is cached of the remote file at `path`, and a way to note which file its home says that is. */
  private knownAt(path: Path, place: Place) {
    const { table, cache } = this.parts;
    const [token, name] = [table.held(parentOf(path)), nameOf(path)];
    // The place may be older than the token's last recall.
    if (!token || token.get(name) !== place.binding) return undefined;
    const { generation } = token;
    return {
      file: cache.valid(token.inos.get(name) ?? 0),
      remember: (ino: number) => {
        if (!table.mayCache(token, generation)) return;
        token.inos.set(name, ino);
        table.account(token);
      },
    };
  }

  /** Call in the same turn as the check that the front end is undisturbed. */
  private nameUntilMs(path: Path, attributes: Attributes | undefined): number {
    if (path === ROOT) return NEVER;
    const cover = this.router.coverOf(path);
    if (cover) return cover.untilMs;
    const token = this.parts.table.held(parentOf(path));
    const known = token?.get(nameOf(path));
    const agrees = known !== undefined && (typeof known === 'object') === (attributes !== undefined);
    return token && agrees ? token.untilMs : NEVER;
  }

  private async openOrCreate(
    path: Path,
    { access, create, exclusive, truncate, placeAs }: OpenOptions,
  ): Promise<Opening> {
    const purpose = access === 'read' && !truncate ? 'look' : 'rewrite';
    const openExisting = () =>
      this.router.route(path, purpose, (place) => this.openAt(place, access, truncate === true));
    if (!create) return openExisting();
    const isKnown = path === ROOT || typeof this.parts.table.held(parentOf(path))?.get(nameOf(path)) === 'object';
    const existing = isKnown && !exclusive ? await openExisting().catch(ignoring('ENOENT')) : undefined;
    if (existing) return existing;
    try {
      const { attributes, seat, validity } = await this.names.create(path, create, access, placeAs);
      if (!seat) throw new FsError('EIO');
      return { seat, attributes, access, near: this.local, created: true, validity };
    } catch (error) {
      if (exclusive === true || !hasCode(error, 'EEXIST')) throw error;
    }
    // If it is gone again by now, start over.
    return openExisting().catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? new FsError('ENOLINK') : error;
    });
  }

  private async openAt(place: Place, access: AccessMode, isToBeEmptied: boolean): Promise<Opening> {
    const { context, cache } = this.parts;
    const { type = 'file', path } = place;
    if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : type === 'symlink' ? 'ELOOP' : 'ENXIO');
    const home = primaryOf(place);
    const isRemoteReader = home !== context.rpc.self && access === 'read';
    const { moment } = cache;
    const [{ epoch }, near] = [context.membership.view, this.local];
    const request = { path, access, inlineBytes: isRemoteReader ? INLINE_BYTES : 0, near, isToBeEmptied };
    const reply = await context.rpc.call(home, toHomeFiles.open, request);
    const { file } = cache.admit(reply, moment, home);
    if (file) cache.addBlocks(file, 0, reply.data);
    const { opened, attributes } = reply;
    const changeCopies = place.binding?.collides
      ? (changes: AttributeChanges) => this.changeCopies(path, attributes, changes)
      : undefined;
    return { seat: { home, epoch, ...opened }, attributes, access, near, created: false, changeCopies };
  }

  private async changeXattr(path: Path, key: Bytes, value: Uint8Array | undefined, mode: XattrMode): Promise<void> {
    checkXattrKey(key);
    const operation = this.parts.requests.newOperation();
    await this.router.at(path, 'change', async (place) => {
      const request = { operation, path: place.path, key, value, mode };
      const homes = place.type === 'directory' ? [await this.firstHomeOf(place)] : place.homes;
      for (const home of homes) await this.parts.requests.order(home, toHomeFiles.setXattr, request);
    });
  }

  private async homesOf(place: Place): Promise<readonly NodeId[]> {
    return place.type === 'directory' ? await this.parts.resolver.homesOf(place.path) : place.homes;
  }

  private async firstHomeOf(place: Place): Promise<NodeId> {
    return primaryOf(place.type === 'directory' ? await this.parts.resolver.describe(place.path) : place);
  }
}

function isUsersKey(key: Bytes): boolean {
  return key.startsWith('user.');
}

function checkXattrKey(key: Bytes): void {
  if (!isUsersKey(key)) throw new FsError('ENOTSUP');
}

/** The name was a file's when it was looked up, so look again. */
function doubtOnDirectory(error: unknown): never {
  throw hasCode(error, 'EISDIR') ? new FsError('ENOLINK') : error;
}
