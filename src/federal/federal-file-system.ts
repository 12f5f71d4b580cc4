import type { Config } from '../config/config';
import { isImmutable } from '../config/policies';
import type {
  AccessMode,
  AttributeChanges,
  Attributes,
  Identity,
  NewFile,
  Space,
  XattrMode,
} from '../base/files/attributes';
import { asNoAnswer, FsError, hasCode, ignoring } from '../base/errors';
import type { Expected } from '../base/files/expected';
import { allFinished } from '../base/locks';
import { type Bytes, nameOf, parentOf, type Path, ROOT } from '../base/path';
import { ACCESS_ACL } from '../base/files/permissions';
import { checkEpoch } from '../cluster/epochs';
import { leaseMsOf } from '../cluster/timing';
import { toHomeCopies } from '../net/rpc/messages/home-copies';
import { toHomeFiles } from '../net/rpc/messages/home-files';
import { toHomeNames } from '../net/rpc/messages/home-names';
import type { NodeId } from '../net/rpc/rpc';
import { LostDirectory } from './names/lost-node-guard';
import type {
  FileSystem,
  ListOptions,
  Lookup,
  OpenFileListener,
  OpenFile,
  OpenOptions,
  Page,
  Watcher,
} from './file-system';
import { isFixedName, isFixedTree, readOnly } from './names/immutable';
import { ImmutableFile } from './data/immutable-file';
import { locate } from './names/locate';
import { AttributeFetcher, type LeasedAttributes } from './cache/attribute-fetcher';
import { NameOperations } from './names/name-operations';
import { FederalFile, type OpenResult } from './data/open-file';
import type { FederalParts } from './parts';
import { MissingName, type FileLocation, primaryOf, type Purpose, Router } from './names/router';
import { setsRights } from './names/subscriptions';
import { CallOrigin } from './cache/watchers';

const NEVER = -Infinity;
/** Settling a name can give the open file a conflict name, which must be settled in its turn. */
const MAX_SETTLINGS = 8;

/** The federation's tree as one front end sees it. */
export class FederalFileSystem implements FileSystem {
  private readonly router: Router;
  private readonly names: NameOperations;
  private readonly fetcher: AttributeFetcher;
  private readonly config: Config;

  /** @param local The node that counts as local when files are placed. */
  constructor(
    private readonly parts: FederalParts,
    private readonly local: NodeId,
    private readonly origin = new CallOrigin(),
  ) {
    this.config = parts.context.config;
    this.router = new Router(parts);
    this.fetcher = new AttributeFetcher(parts, local);
    this.names = new NameOperations(parts, this.router, this.origin, local, (path) => this.stat(path));
  }

  stat(path: Path): Promise<Attributes> {
    return this.router.at(path, 'look', (location) => this.requireAt(path, location)).catch(attributesIfLost);
  }

  async lookup(path: Path): Promise<Lookup> {
    const { origin, router } = this;
    const { moment } = origin;
    const look = async (location: FileLocation) => {
      // A miss comes before every create, and is cheaper to return than to throw. Elsewhere it may be a stale hint.
      const isFinal = location.exclusiveToken !== undefined && !this.parts.lostNodeGuard.isInDoubt;
      const mayMove = location.type === 'directory' && origin.followsDirectories && !isFixedName(this.config, path);
      const found = await (mayMove && path !== ROOT
        ? this.describeAndSubscribe(path)
        : this.fetcher.attributes(path, location, true));
      if (!found && !isFinal) throw new FsError('ENOENT');
      return found;
    };
    let hasDirectory = false;
    const found = await router.at(path, 'look', look).catch((error: unknown) => {
      if (!hasCode(error, 'ENOENT')) return { attributes: attributesIfLost(error), untilMs: NEVER };
      hasDirectory = error instanceof MissingName;
      return undefined;
    });
    const attributes = found?.attributes;
    const mayCache = origin.isUndisturbedSince(moment);
    const nameUntilMs = mayCache ? this.nameUntilMs(path, attributes) : NEVER;
    return {
      attributes,
      hasDirectory,
      nameUntilMs: this.withinLease(nameUntilMs),
      attributesUntilMs: this.withinLease(mayCache && found ? found.untilMs : NEVER),
      isFixed: nameUntilMs === Infinity,
    };
  }

  list(path: Path, after: number, { partial = false, verify = false }: ListOptions = {}): Promise<Page> {
    const { context, retrier, resolver, lostNodeGuard, statAhead } = this.parts;
    const attempt = async (progress?: () => void) => {
      const { view } = context.membership;
      const suspects = view.lost.length === 0 ? view.lost : await lostNodeGuard.suspectsIn(path);
      const page = await resolver.page(path, after, verify, progress);
      // A node that is back by now may be missing from the page.
      checkEpoch(context.membership, view.epoch);
      if (!partial && lostNodeGuard.isInDoubtAt(path)) lostNodeGuard.refuseFor(suspects, path);
      statAhead.notePage(path, after, page.entries);
      const entries = page.entries.map(({ name, cookie, binding }) => ({ name, cookie, type: binding.type }));
      return { entries, isLast: page.isLast, missing: suspects.map((node) => view.nameOf(node)) };
    };
    return retrier.retrying(attempt, () => resolver.checkDirectory(path), [path]);
  }

  readlink(path: Path): Promise<Bytes> {
    return this.router.at(path, 'look', (location) => this.fetcher.target(path, location));
  }

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    return this.router.at(path, 'look', (location) => this.fetcher.readSmall(path, location));
  }

  async open(path: Path, options: OpenOptions): Promise<OpenFile> {
    if (isImmutable(this.config, path)) return this.openImmutable(path, options);
    const opening = await this.router.retrying(path, () => this.openOrCreate(path, options));
    const file = new FederalFile(this.parts, this.origin, opening, path);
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

  async make(path: Path, file: NewFile, expected?: readonly Expected[]): Promise<Attributes> {
    if (isFixedName(this.config, path)) return this.refuseToMake(path);
    return (await this.router.retrying(path, () => this.names.create(path, file, { expected }))).attributes;
  }

  link(from: Path, to: Path, expected?: readonly Expected[]): Promise<Attributes> {
    // A name elsewhere would be a way to write to it.
    if (isImmutable(this.config, from) || isFixedName(this.config, to)) return this.refuse(from, to);
    const explain = async () => {
      await this.router.retrying(from, () =>
        this.router.route(from, 'look', (location) => this.requireAt(from, location)),
      );
      await this.parts.resolver.checkDirectory(parentOf(to));
    };
    return this.parts.retrier.retrying(() => this.names.link(from, to, expected), explain, [from, parentOf(to)]);
  }

  rename(from: Path, to: Path, replace: boolean, expected?: readonly Expected[]): Promise<void> {
    if (isFixedTree(this.config, from) || isFixedTree(this.config, to)) return this.refuse(from, to);
    const { retrier, resolver } = this.parts;
    const checkParents = async () => {
      for (const path of [from, to]) await resolver.checkDirectory(parentOf(path));
    };
    const attempt = () =>
      this.names.rename(from, to, replace, expected).catch(async (error: unknown) => {
        // rename(2) complains of either parent before it looks at the source.
        if (hasCode(error, 'ENOENT', 'EINVAL')) await checkParents();
        throw error;
      });
    return retrier.retrying(attempt, checkParents, [from, parentOf(to)]);
  }

  unlink(path: Path, expected?: readonly Expected[]): Promise<void> {
    if (isFixedName(this.config, path)) return this.refuse(path);
    return this.router.retrying(path, () => this.names.remove(path, false, expected));
  }

  rmdir(path: Path, expected?: readonly Expected[]): Promise<void> {
    if (isFixedName(this.config, path)) return this.refuse(path);
    return this.router.retrying(path, () => this.names.remove(path, true, expected));
  }

  async setAttributes(path: Path, changes: AttributeChanges, expected?: readonly Expected[]): Promise<Attributes> {
    if (isImmutable(this.config, path)) return this.refuse(path);
    const { retrier, watchers } = this.parts;
    const operation = retrier.newOperation();
    let changed: FileLocation | undefined;
    const attributes = await this.router.at(path, purposeOf(changes), async (location) => {
      changed = location;
      if (location.type === 'directory') return this.names.setDirectoryAttributes(path, changes, expected);
      const request = {
        operation,
        path: location.path,
        changes,
        isDirectory: location.exclusiveToken ? undefined : false,
      };
      const order = (home: NodeId) => retrier.order(home, toHomeFiles.setAttributes, request);
      // Only the primary has the identity that was seen, so it goes first.
      const applyIfExpected = async () => {
        const checked = { expected: expected?.map((file) => ({ ...file, path: location.path })), ...request };
        const first = await retrier.order(primaryOf(location), toHomeFiles.setAttributes, checked);
        return [first, ...(await allFinished(location.homes.slice(1).map(order)))];
      };
      const apply = expected ? applyIfExpected : () => allFinished(location.homes.map(order));
      // Under a cover it may be a directory, whose attributes no home recalls.
      const applied = location.exclusiveToken
        ? watchers.changing(this.origin, (watcher) => watcher.names(path, []), apply)
        : apply().catch(doubtOnDirectory);
      return ((await applied)[0] as { attributes: Attributes }).attributes;
    });
    // A directory that has gone by now is announced as such.
    const home = changed && setsRights(changes, attributes) && (await this.firstHomeOf(changed).catch(asNoAnswer));
    if (home) await this.parts.subscriptions.announceRights(this.origin, attributes.ino, home);
    return attributes;
  }

  syncDirectory(path: Path): Promise<void> {
    const { rpc } = this.parts.context;
    return this.router.at(path, 'look', async (location) => {
      await allFinished(
        (await this.homesOf(location)).map((home) => rpc.call(home, toHomeNames.syncDirectory, { path })),
      );
    });
  }

  async getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    if (key !== ACCESS_ACL) checkXattrKey(key);
    const { rpc } = this.parts.context;
    const ask = async (location: FileLocation) =>
      rpc.call(await this.firstHomeOf(location), toHomeFiles.getXattr, { path: location.path, key });
    return (await this.router.at(path, 'look', ask)).value;
  }

  async listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]> {
    const { rpc } = this.parts.context;
    const ask = async (location: FileLocation) =>
      rpc.call(await this.firstHomeOf(location), toHomeFiles.listXattrs, { path: location.path });
    const { keys } = await this.router.at(path, 'look', ask);
    return keys.filter((key) => scope === 'all' || isUsersKey(key));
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

  listen(listener: OpenFileListener): () => void {
    return this.parts.listeners.add(this.origin, listener);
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

  /** Does, before the first write through an open file, what opening it left undone: it settles the name that it has now. */
  private async uniteCopies(path: Path, file: Identity): Promise<void> {
    const { rpc } = this.parts.context;
    for (let attempt = 0; attempt < MAX_SETTLINGS; attempt++) {
      const now = await this.locate(file, path, false);
      if (now === undefined) return;
      const prepare = async (location: FileLocation) => {
        const { ino, generation } = await this.requireAt(now, location);
        if (ino !== file.ino || generation !== file.generation) return false;
        await rpc.call(primaryOf(location), toHomeCopies.prepareToWrite, { path: location.path });
        return true;
      };
      if (await this.router.at(now, 'relocate', prepare).catch(ignoring('ENOENT', 'ENOTDIR'))) return;
    }
    throw new FsError('EBUSY', "the nodes' files of this name keep changing");
  }

  /** It may have moved just before the subscription began, so that is followed by another look. */
  private async describeAndSubscribe(directory: Path): Promise<LeasedAttributes> {
    const { resolver, subscriptions } = this.parts;
    for (;;) {
      const description = await resolver.describe(directory);
      const subscribing = subscriptions.ensure(description.attributes, primaryOf(description));
      if (!subscribing) return description;
      await subscribing;
    }
  }

  private async requireAt(path: Path, location: FileLocation): Promise<Attributes> {
    const found = await this.fetcher.attributes(path, location, false);
    if (!found) throw new FsError('ENOENT');
    return found.attributes;
  }

  /** What this process caches for good, a front end renews from it at no cost. */
  private withinLease(untilMs: number): number {
    return untilMs < Infinity ? untilMs : this.parts.context.clock.nowMs() + leaseMsOf(this.config);
  }

  /** Call in the same turn as the check that the front end is undisturbed. */
  private nameUntilMs(path: Path, attributes: Attributes | undefined): number {
    if (path === ROOT) return NEVER;
    const exclusiveToken = this.router.exclusiveTokenFor(path);
    if (exclusiveToken) return exclusiveToken.untilMs;
    const token = this.parts.table.held(parentOf(path));
    const known = token?.get(nameOf(path));
    const agrees = known !== undefined && (typeof known === 'object') === (attributes !== undefined);
    return token && agrees ? token.untilMs : NEVER;
  }

  private async openOrCreate(
    path: Path,
    { access, create, exclusive, truncate, placeAs, expected }: OpenOptions,
  ): Promise<OpenResult> {
    const purpose = truncate ? 'rewrite' : 'look';
    const openExisting = () =>
      this.router.route(path, purpose, (location) => this.openAt(path, location, access, truncate === true));
    if (!create) return openExisting();
    if (isFixedName(this.config, path)) {
      return (exclusive ? undefined : await openExisting().catch(ignoring('ENOENT'))) ?? this.refuseToMake(path);
    }
    const isKnown = path === ROOT || typeof this.parts.table.held(parentOf(path))?.get(nameOf(path)) === 'object';
    const existing = isKnown && !exclusive ? await openExisting().catch(ignoring('ENOENT')) : undefined;
    if (existing) return existing;
    try {
      const replaces = truncate === true && !exclusive;
      const { attributes, remoteHandle, validity } = await this.names.create(path, create, {
        open: access,
        placeAs,
        replaces,
        expected,
      });
      if (!remoteHandle) throw new FsError('EIO');
      return { remoteHandle, attributes, access, near: this.local, created: true, validity };
    } catch (error) {
      if (exclusive === true || !hasCode(error, 'EEXIST')) throw error;
    }
    // If it is gone again by now, start over.
    return openExisting().catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? new FsError('ENOLINK') : error;
    });
  }

  private async openAt(
    path: Path,
    location: FileLocation,
    access: AccessMode,
    isToBeEmptied: boolean,
  ): Promise<OpenResult> {
    const opening = await this.fetcher.open(path, location, access, isToBeEmptied);
    if (!location.binding?.collides) return opening;
    return {
      changeCopies: (changes) => this.changeCopies(location.path, opening.attributes, changes),
      openedAt: { path: location.path, homes: location.homes },
      beforeWriting: access === 'read' ? undefined : () => this.uniteCopies(location.path, opening.attributes),
      ...opening,
    };
  }

  private async openImmutable(path: Path, { access, create, exclusive, truncate }: OpenOptions): Promise<OpenFile> {
    const { router, fetcher } = this;
    if (create && exclusive) return this.refuseToMake(path);
    const reopen = () => router.at(path, 'look', (location) => fetcher.open(path, location, 'read', false));
    const open = (location: FileLocation) => {
      if ((access !== 'read' || truncate) && (location.type ?? 'file') === 'file') throw readOnly();
      return fetcher.openImmutable(path, location, reopen);
    };
    const opening = await router.at(path, 'look', open).catch((error: unknown) => {
      throw create && hasCode(error, 'ENOENT') ? readOnly() : error;
    });
    return new ImmutableFile(this.parts, this.origin, opening);
  }

  /** As on a read-only file system, a name that is taken gives EEXIST, on which `mkdir -p` relies. */
  private async refuseToMake(path: Path): Promise<never> {
    throw (await this.stat(path).catch(ignoring('ENOENT'))) ? new FsError('EEXIST') : readOnly();
  }

  /** A front end follows a symbolic link on ENOTDIR, and that may lead out of the immutable tree. */
  private async refuse(...paths: Path[]): Promise<never> {
    const { retrier, resolver } = this.parts;
    for (const path of paths) {
      const check = () => resolver.checkDirectory(parentOf(path));
      await retrier.retrying(check, check, [path]);
    }
    throw readOnly();
  }

  private async changeXattr(path: Path, key: Bytes, value: Uint8Array | undefined, mode: XattrMode): Promise<void> {
    checkXattrKey(key);
    if (isImmutable(this.config, path)) await this.refuse(path);
    const operation = this.parts.retrier.newOperation();
    await this.router.at(path, 'change', async (location) => {
      const request = { operation, path: location.path, key, value, mode };
      const homes = location.type === 'directory' ? [await this.firstHomeOf(location)] : location.homes;
      for (const home of homes) await this.parts.retrier.order(home, toHomeFiles.setXattr, request);
    });
  }

  private async homesOf(location: FileLocation): Promise<readonly NodeId[]> {
    return location.type === 'directory' ? await this.parts.resolver.homesOf(location.path) : location.homes;
  }

  private async firstHomeOf(location: FileLocation): Promise<NodeId> {
    return primaryOf(location.type === 'directory' ? await this.parts.resolver.describe(location.path) : location);
  }
}

/** The times decide which of equal files is shown, so those become one file before their times change. */
function purposeOf({ size, mtimeNs }: AttributeChanges): Purpose {
  return size !== undefined ? 'rewrite' : mtimeNs !== undefined ? 'touch' : 'change';
}

function attributesIfLost(error: unknown): Attributes {
  if (error instanceof LostDirectory) return error.attributes;
  throw error;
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
