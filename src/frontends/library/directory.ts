import type { Dirent } from 'node:fs';
import { posix } from 'node:path';
import { type FileType, isDirectory } from '../../base/files/attributes';
import { ignoring } from '../../base/errors';
import { KeyedMutex } from '../../base/locks';
import { type Bytes, isWithin, type Path, toBuffer, toText } from '../../base/path';
import { visitTree, walkTree } from '../../base/walk';
import { encode, integerArgument, MAX_UINT32, type Options, optionsArgument, pathArgument } from './arguments';
import type { Backend } from './backend';
import { failedIn, withCode, wrongType } from './errors';
import type { DirectoryPage } from './operations';
import { toDirent } from './stats';
import { callBack } from './open-files/streams';

interface Entry {
  readonly name: Bytes;
  readonly type: FileType;
}

export function joinBytes(directory: Bytes, name: Bytes): Bytes {
  return posix.join(directory, name) as Bytes;
}

function entriesOf({ names, types }: DirectoryPage): Entry[] {
  return names.map((name, index) => ({ name, type: types[index] as FileType }));
}

/** A directory's entries, a page at a time. There is always a first page. */
export async function* directoryPages(
  backend: Backend,
  path: Bytes,
  syscall: string,
): AsyncGenerator<DirectoryPage, undefined> {
  const failed = failedIn(syscall, path);
  let page = await backend.call('list', path, 0).catch(failed);
  yield page;
  while (page.next !== undefined) yield (page = await backend.call('list', page.directory, page.next).catch(failed));
}

/** A directory's path, in the form in which the program gave the top one's. */
function parentPathOf(path: Bytes, given: unknown): string | Buffer {
  return given instanceof Uint8Array ? toBuffer(path) : toText(path);
}

export async function readdir(backend: Backend, given: unknown, givenOptions: unknown): Promise<unknown[]> {
  const { encoding, recursive, withFileTypes } = optionsArgument(givenOptions);
  const results: unknown[] = [];
  const top = { path: pathArgument(given), prefix: '', ancestors: [] as Path[] };

  /** Node descends through links when it lists names, and not when it lists types. A cycle ends at its link. */
  const leadsDeeper = async (path: Bytes, type: FileType, ancestors: Path[]) => {
    if (type !== 'symlink' || withFileTypes) return type === 'directory';
    const target = await backend.call('realpath', path).catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EACCES'));
    if (target === undefined || ancestors.some((ancestor) => isWithin(ancestor, target))) return false;
    return isDirectory(await backend.call('stat', target, false));
  };

  const visit = async (next: typeof top) => {
    const children: (typeof top)[] = [];
    const { path, prefix } = next;
    const pages: DirectoryPage[] = [];
    for await (const page of directoryPages(backend, path, 'scandir')) pages.push(page);
    const ancestors = [...next.ancestors, (pages[0] as DirectoryPage).directory];
    const parentPath = parentPathOf(path, given);
    for (const { name, type } of pages.flatMap(entriesOf).sort((a, b) => (a.name < b.name ? -1 : 1))) {
      const relative = (prefix + name) as Bytes;
      results.push(withFileTypes ? toDirent(encode(name, encoding), type, parentPath) : encode(relative, encoding));
      if (!recursive) continue;
      const child = joinBytes(path, name);
      if (await leadsDeeper(child, type, ancestors).catch(failedIn('stat', child))) {
        children.push({ path: child, prefix: `${relative}/`, ancestors });
      }
    }
    return children.reverse();
  };
  await (recursive ? visitTree(top, visit) : visit(top));
  return results;
}

function dirClosedError(): Error {
  return withCode('ERR_DIR_CLOSED', new Error('Directory handle was closed'));
}

/** The promise, or with a callback nothing. */
function answer<T>(work: () => Promise<T>, callback: unknown): Promise<T> | undefined {
  if (callback === undefined) return work();
  if (typeof callback !== 'function') throw wrongType('callback', 'of type function', callback);
  callBack(work(), callback as () => void);
  return undefined;
}

/** Node's `Dir`. It holds one page of entries, and nothing in the federation. */
export class Dir {
  readonly path: string | Buffer;
  readonly #backend: Backend;
  readonly #options: Options;
  readonly #mutex = new KeyedMutex<'read'>();
  readonly #subdirectories: Bytes[] = [];
  readonly #pages = this.#allPages();
  #directory: Bytes;
  /** The next one last. */
  #entries: Entry[] = [];
  #failure: Error | undefined;
  #isClosed = false;

  private constructor(backend: Backend, given: unknown, options: unknown) {
    this.#backend = backend;
    this.#directory = pathArgument(given);
    this.#options = optionsArgument(options);
    integerArgument(this.#options.bufferSize ?? 1, 'options.bufferSize', 1, MAX_UINT32);
    this.path = parentPathOf(this.#directory, given);
  }

  static async open(backend: Backend, path: unknown, options: unknown): Promise<Dir> {
    const dir = new Dir(backend, path, options);
    await dir.#turnPage();
    return dir;
  }

  read(callback?: unknown): Promise<Dirent | null> | undefined {
    return answer(() => this.#read(), callback);
  }

  readSync(): never {
    throw withCode('ERR_METHOD_NOT_IMPLEMENTED', new Error('A federation has no synchronous reads; use read().'));
  }

  close(callback?: unknown): Promise<void> | undefined {
    return answer(async () => {
      this.closeSync();
      await this.#mutex.holding('read', () => Promise.resolve());
    }, callback);
  }

  closeSync(): void {
    if (this.#isClosed) throw dirClosedError();
    this.#isClosed = true;
  }

  async *entries(): AsyncGenerator<Dirent> {
    try {
      for (let entry = await this.#read(); entry; entry = await this.#read()) yield entry;
    } finally {
      await this.close();
    }
  }

  [Symbol.asyncIterator](): AsyncGenerator<Dirent> {
    return this.entries();
  }

  #read(): Promise<Dirent | null> {
    if (this.#isClosed) return Promise.reject(dirClosedError());
    return this.#mutex.holding('read', async () => {
      while (this.#entries.length === 0) if (!(await this.#turnPage())) return null;
      const { name, type } = this.#entries.pop() as Entry;
      if (this.#options.recursive && type === 'directory') this.#subdirectories.push(joinBytes(this.#directory, name));
      return toDirent(encode(name, this.#options.encoding), type, parentPathOf(this.#directory, this.path));
    });
  }

  /** @returns false at the end. After a failure it fails again, so that no listing ends early unnoticed. */
  async #turnPage(): Promise<boolean> {
    if (this.#failure) throw this.#failure;
    const { value: page } = await this.#pages.next().catch((error: unknown) => {
      throw (this.#failure = error as Error);
    });
    if (page) this.#entries = entriesOf(page).reverse();
    return page !== undefined;
  }

  async *#allPages(): AsyncGenerator<DirectoryPage, undefined> {
    for await (const directory of walkTree(this.#directory, () => this.#subdirectories.splice(0).reverse())) {
      this.#directory = directory;
      yield* directoryPages(this.#backend, directory, 'opendir');
    }
  }
}
