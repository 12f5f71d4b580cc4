import { FsError } from '../base/errors';
import type { AttributeChanges, Attributes, Identity, NewFile, Space, XattrMode } from '../base/files/attributes';
import type { Expected } from '../base/files/expected';
import { HISTORY, HISTORY_NAME, isInHistory } from '../base/files/history-paths';
import { type Bytes, type Path, ROOT } from '../base/path';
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

const NOTHING: Lookup = { attributes: undefined, nameUntilMs: -Infinity, attributesUntilMs: -Infinity };

export function absent(): Promise<never> {
  return Promise.reject(new FsError('ENOENT'));
}

function reserved(): Promise<never> {
  return Promise.reject(new FsError('EINVAL', `${HISTORY} is reserved for the history of files`));
}

/** The tree without the history folder. It hands on each call's own promise, so it costs one comparison. */
export class VisibleTree implements FileSystem {
  constructor(protected readonly tree: FileSystem) {}

  stat(path: Path): Promise<Attributes> {
    return isInHistory(path) ? absent() : this.tree.stat(path);
  }

  lookup(path: Path): Promise<Lookup> {
    return isInHistory(path) ? Promise.resolve(NOTHING) : this.tree.lookup(path);
  }

  list(path: Path, after: number, options?: ListOptions): Promise<Page> {
    if (path === ROOT) return this.listRoot(after, options);
    return isInHistory(path) ? absent() : this.tree.list(path, after, options);
  }

  readlink(path: Path): Promise<Bytes> {
    return isInHistory(path) ? absent() : this.tree.readlink(path);
  }

  open(path: Path, options: OpenOptions): Promise<OpenFile> {
    if (isInHistory(path)) return options.create ? reserved() : absent();
    return this.tree.open(path, options);
  }

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    return isInHistory(path) ? absent() : this.tree.readSmall(path);
  }

  make(path: Path, file: NewFile, expected?: readonly Expected[]): Promise<Attributes> {
    return isInHistory(path) ? reserved() : this.tree.make(path, file, expected);
  }

  link(from: Path, to: Path, expected?: readonly Expected[]): Promise<Attributes> {
    if (isInHistory(from)) return absent();
    return isInHistory(to) ? reserved() : this.tree.link(from, to, expected);
  }

  rename(from: Path, to: Path, replace: boolean, expected?: readonly Expected[]): Promise<void> {
    if (isInHistory(from)) return absent();
    return isInHistory(to) ? reserved() : this.tree.rename(from, to, replace, expected);
  }

  unlink(path: Path, expected?: readonly Expected[]): Promise<void> {
    return isInHistory(path) ? absent() : this.tree.unlink(path, expected);
  }

  rmdir(path: Path, expected?: readonly Expected[]): Promise<void> {
    return isInHistory(path) ? absent() : this.tree.rmdir(path, expected);
  }

  setAttributes(path: Path, changes: AttributeChanges, expected?: readonly Expected[]): Promise<Attributes> {
    return isInHistory(path) ? absent() : this.tree.setAttributes(path, changes, expected);
  }

  syncDirectory(path: Path): Promise<void> {
    return isInHistory(path) ? absent() : this.tree.syncDirectory(path);
  }

  getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    return isInHistory(path) ? absent() : this.tree.getXattr(path, key);
  }

  listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]> {
    return isInHistory(path) ? absent() : this.tree.listXattrs(path, scope);
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void> {
    return isInHistory(path) ? absent() : this.tree.setXattr(path, key, value, mode);
  }

  removeXattr(path: Path, key: Bytes): Promise<void> {
    return isInHistory(path) ? absent() : this.tree.removeXattr(path, key);
  }

  space(): Promise<Space> {
    return this.tree.space();
  }

  async locate(file: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined> {
    const path = await this.tree.locate(file, lastPath, scan);
    return path === undefined || isInHistory(path) ? undefined : path;
  }

  watch(watcher: Watcher): () => void {
    return this.tree.watch(watcher);
  }

  listen(listener: OpenFileListener): () => void {
    return this.tree.listen(listener);
  }

  private async listRoot(after: number, options?: ListOptions): Promise<Page> {
    const page = await this.tree.list(ROOT, after, options);
    const hidden = page.entries.find(({ name }) => name === HISTORY_NAME);
    if (!hidden) return page;
    const entries = page.entries.filter((entry) => entry !== hidden);
    return entries.length > 0 || page.isLast ? { ...page, entries } : this.tree.list(ROOT, hidden.cookie, options);
  }
}
