import { FsError } from '../base/errors';
import type { AttributeChanges, Attributes, Identity, NewFile, Space, XattrMode } from '../base/files/attributes';
import type { Expectations } from '../base/files/expected';
import { HISTORY, HISTORY_NAME, isInHistory } from '../base/files/history-paths';
import { type Bytes, type Path, ROOT } from '../base/path';
import type { ChangeNotifier } from './change-notifier';
import type { FileOpener } from './data/file-opener';
import type { ReadOnlyAccess } from './data/read-only-access';
import type {
  FileSystem,
  ListOptions,
  Lookup,
  OpenFile,
  OpenFileListener,
  OpenOptions,
  Page,
  Watcher,
} from './file-system';
import { type AttributeOperations, checkXattrKey } from './names/attribute-operations';
import type { FileLocator } from './names/file-locator';
import type { ImmutableGuard } from './names/immutable';
import type { Listings } from './names/listings';
import type { Lookups } from './names/lookups';
import type { NameOperations } from './names/name-operations';

const NOTHING: Lookup = { attributes: undefined, nameUntilMs: -Infinity, attributesUntilMs: -Infinity };

/**
 * The federation's tree as one front end sees it. Each call is refused here if its path is reserved or immutable, and
 * is otherwise handed to the class that carries it out, whose own promise it returns.
 */
export class FederalFileSystem implements FileSystem {
  /** @param hidesHistory True for all but the code that keeps the history. */
  constructor(
    private readonly lookups: Lookups,
    private readonly listings: Listings,
    private readonly locator: FileLocator,
    private readonly names: NameOperations,
    private readonly attributes: AttributeOperations,
    private readonly opener: FileOpener,
    private readonly readOnlyAccess: ReadOnlyAccess,
    private readonly immutable: ImmutableGuard,
    private readonly notifier: ChangeNotifier,
    readonly space: () => Promise<Space>,
    private readonly hidesHistory: boolean,
  ) {}

  stat(path: Path): Promise<Attributes> {
    return this.hides(path) ? absent() : this.lookups.stat(path);
  }

  lookup(path: Path): Promise<Lookup> {
    return this.hides(path) ? Promise.resolve(NOTHING) : this.lookups.lookup(path);
  }

  list(path: Path, after: number, options?: ListOptions): Promise<Page> {
    if (path === ROOT && this.hidesHistory) return this.listRoot(after, options);
    return this.hides(path) ? absent() : this.listings.list(path, after, options);
  }

  readlink(path: Path): Promise<Bytes> {
    return this.hides(path) ? absent() : this.lookups.readlink(path);
  }

  open(path: Path, options: OpenOptions): Promise<OpenFile> {
    if (this.hides(path)) return options.create ? reserved() : absent();
    if (!this.immutable.isImmutable(path)) return this.opener.open(path, options);
    if (options.create && options.exclusive) return this.immutable.refuseToMake(path);
    return this.readOnlyAccess.openImmutable(path, options);
  }

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    return this.hides(path) ? absent() : this.readOnlyAccess.readSmall(path);
  }

  make(path: Path, file: NewFile, expected?: Expectations): Promise<Attributes> {
    if (this.hides(path)) return reserved();
    return this.immutable.isFixedName(path) ? this.immutable.refuseToMake(path) : this.names.make(path, file, expected);
  }

  link(from: Path, to: Path, expected?: Expectations): Promise<Attributes> {
    if (this.hides(from)) return absent();
    if (this.hides(to)) return reserved();
    // A name elsewhere would be a way to write to an immutable file.
    if (this.immutable.isImmutable(from) || this.immutable.isFixedName(to)) return this.immutable.refuse(from, to);
    return this.names.link(from, to, expected);
  }

  rename(from: Path, to: Path, replace: boolean, expected?: Expectations): Promise<void> {
    if (this.hides(from)) return absent();
    if (this.hides(to)) return reserved();
    if (this.immutable.isFixedTree(from) || this.immutable.isFixedTree(to)) return this.immutable.refuse(from, to);
    return this.names.rename(from, to, replace, expected);
  }

  unlink(path: Path, expected?: Expectations): Promise<void> {
    return this.remove(path, false, expected);
  }

  rmdir(path: Path, expected?: Expectations): Promise<void> {
    return this.remove(path, true, expected);
  }

  setAttributes(path: Path, changes: AttributeChanges, expected?: Expectations): Promise<Attributes> {
    if (this.hides(path)) return absent();
    if (this.immutable.isImmutable(path)) return this.immutable.refuse(path);
    return this.attributes.setAttributes(path, changes, expected);
  }

  syncDirectory(path: Path): Promise<void> {
    return this.hides(path) ? absent() : this.attributes.syncDirectory(path);
  }

  getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    return this.hides(path) ? absent() : this.attributes.getXattr(path, key);
  }

  listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]> {
    return this.hides(path) ? absent() : this.attributes.listXattrs(path, scope);
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void> {
    return this.changeXattr(path, key, value, mode);
  }

  removeXattr(path: Path, key: Bytes): Promise<void> {
    return this.changeXattr(path, key, undefined, 'any');
  }

  async locate(file: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined> {
    const path = await this.locator.locate(file, lastPath, scan);
    return path === undefined || this.hides(path) ? undefined : path;
  }

  watch(watcher: Watcher): () => void {
    return this.notifier.watch(watcher);
  }

  listen(listener: OpenFileListener): () => void {
    return this.notifier.listen(listener);
  }

  /** The stores hide their other reserved folders themselves. This one is in the tree, so that it has copies and a manager. */
  private hides(path: Path): boolean {
    return this.hidesHistory && isInHistory(path);
  }

  private async listRoot(after: number, options?: ListOptions): Promise<Page> {
    const page = await this.listings.list(ROOT, after, options);
    const hidden = page.entries.find(({ name }) => name === HISTORY_NAME);
    if (!hidden) return page;
    const entries = page.entries.filter((entry) => entry !== hidden);
    return entries.length > 0 || page.isLast ? { ...page, entries } : this.listings.list(ROOT, hidden.cookie, options);
  }

  private remove(path: Path, isDirectory: boolean, expected: Expectations): Promise<void> {
    if (this.hides(path)) return absent();
    return this.immutable.isFixedName(path)
      ? this.immutable.refuse(path)
      : this.names.remove(path, isDirectory, expected);
  }

  private async changeXattr(path: Path, key: Bytes, value: Uint8Array | undefined, mode: XattrMode): Promise<void> {
    if (this.hides(path)) return absent();
    checkXattrKey(key);
    if (this.immutable.isImmutable(path)) return this.immutable.refuse(path);
    await this.attributes.changeXattr(path, key, value, mode);
  }
}

function absent(): Promise<never> {
  return Promise.reject(new FsError('ENOENT'));
}

function reserved(): Promise<never> {
  return Promise.reject(new FsError('EINVAL', `${HISTORY} is reserved for the history of files`));
}
