import type { Awaitable } from '../base/awaitable';
import { FsError } from '../base/errors';
import type { XattrMode } from '../base/files/attributes';
import type { Expectations } from '../base/files/expected';
import { HISTORY, HISTORY_NAME, isInHistory } from '../base/files/history-paths';
import { type Bytes, type Path, ROOT } from '../base/path';
import { isImmutable } from '../config/policies';
import type { ChangeNotifier } from './change-notifier';
import type { FileOpener } from './data/file-opener';
import type { ReadOnlyAccess } from './data/read-only-access';
import type { SingleCalls } from './data/single-calls';
import type { FileSystem, ListOptions, Lookup, Page } from './file-system';
import { type AttributeOperations, checkXattrKey } from './names/attribute-operations';
import type { FileLocator } from './names/file-locator';
import { type ImmutableGuard, isFixedName, isFixedTree } from './names/immutable';
import type { Lookups } from './names/lookups';
import type { NameOperations } from './names/name-operations';

const NOTHING: Lookup = { attributes: undefined, nameUntilMs: -Infinity, attributesUntilMs: -Infinity };

/**
 * The federation's tree as one front end sees it. Each call is refused here if its path is reserved or immutable, and
 * is otherwise handed to the class that carries it out, whose own result it returns.
 * @param hidesHistory True for all but the code that keeps the history.
 */
export function federalFileSystem(
  lookups: Lookups,
  locator: FileLocator,
  names: NameOperations,
  attributes: AttributeOperations,
  opener: FileOpener,
  reads: ReadOnlyAccess,
  single: SingleCalls,
  immutable: ImmutableGuard,
  notifier: ChangeNotifier,
  space: FileSystem['space'],
  hidesHistory: boolean,
): FileSystem {
  const { config } = immutable;
  // The stores hide their other reserved folders themselves. This one is in the tree, so that it has copies and a manager.
  const hides = (path: Path) => hidesHistory && isInHistory(path);

  function remove(path: Path, isDirectory: boolean, expected: Expectations): Awaitable<void> {
    if (hides(path)) return absent();
    return isFixedName(config, path) ? immutable.refuse(path) : names.remove(path, isDirectory, expected);
  }

  async function changeXattr(path: Path, key: Bytes, value: Uint8Array | undefined, mode: XattrMode): Promise<void> {
    if (hides(path)) return absent();
    checkXattrKey(key);
    if (isImmutable(config, path)) return immutable.refuse(path);
    await attributes.changeXattr(path, key, value, mode);
  }

  return {
    stat: (path) => (hides(path) ? absent() : lookups.stat(path)),
    lookup: (path) => (hides(path) ? NOTHING : lookups.lookup(path)),
    list(path, after, options) {
      if (path === ROOT && hidesHistory) return listRootWithoutHistory(lookups, after, options);
      return hides(path) ? absent() : lookups.list(path, after, options);
    },
    readlink: (path) => (hides(path) ? absent() : lookups.readlink(path)),
    open(path, options) {
      if (hides(path)) return options.create ? reserved() : absent();
      return opener.open(path, options);
    },
    readSmall: (path) => (hides(path) ? absent() : reads.readSmall(path)),
    readAt: (path, file, read) =>
      hides(path) || isImmutable(config, path) ? undefined : single.readAt(path, file, read),
    writeAt: (path, file, write) =>
      hides(path) || isImmutable(config, path) ? undefined : single.writeAt(path, file, write),
    make(path, file, expected) {
      if (hides(path)) return reserved();
      return isFixedName(config, path) ? immutable.refuseToMake(path) : names.make(path, file, expected);
    },
    link(from, to, expected) {
      if (hides(from)) return absent();
      if (hides(to)) return reserved();
      // A name elsewhere would be a way to write to an immutable file.
      if (isImmutable(config, from) || isFixedName(config, to)) return immutable.refuse(from, to);
      return names.link(from, to, expected);
    },
    rename(from, to, replace, expected) {
      if (hides(from)) return absent();
      if (hides(to)) return reserved();
      if (isFixedTree(config, from) || isFixedTree(config, to)) return immutable.refuse(from, to);
      return names.rename(from, to, replace, expected);
    },
    unlink: (path, expected) => remove(path, false, expected),
    rmdir: (path, expected) => remove(path, true, expected),
    setAttributes(path, changes, expected) {
      if (hides(path)) return absent();
      return isImmutable(config, path) ? immutable.refuse(path) : attributes.setAttributes(path, changes, expected);
    },
    syncDirectory: (path, home) => (hides(path) ? absent() : attributes.syncDirectory(path, home)),
    getXattr: (path, key) => (hides(path) ? absent() : attributes.getXattr(path, key)),
    listXattrs: (path, scope) => (hides(path) ? absent() : attributes.listXattrs(path, scope)),
    setXattr: changeXattr,
    removeXattr: (path, key) => changeXattr(path, key, undefined, 'any'),
    space,
    async locate(file, lastPath, scan) {
      const path = await locator.locate(file, lastPath, scan);
      return path === undefined || hides(path) ? undefined : path;
    },
    watch: (watcher) => notifier.watch(watcher),
    listen: (listener) => notifier.listen(listener),
  };
}

async function listRootWithoutHistory(lookups: Lookups, after: number, options?: ListOptions): Promise<Page> {
  const page = await lookups.list(ROOT, after, options);
  const hidden = page.entries.find(({ name }) => name === HISTORY_NAME);
  if (!hidden) return page;
  const entries = page.entries.filter((entry) => entry !== hidden);
  return entries.length > 0 || page.isLast ? { ...page, entries } : lookups.list(ROOT, hidden.cookie, options);
}

function absent(): Promise<never> {
  return Promise.reject(new FsError('ENOENT'));
}

function reserved(): Promise<never> {
  return Promise.reject(new FsError('EINVAL', `${HISTORY} is reserved for the history of files`));
}
