// This folder has what the commands and staging share as clients of a federation: a connection that resolves the paths
// a user has typed (this file), and the wording of errors as sentences with a remedy.
import { currentCaller } from '../../frontends/library/caller';
import { guard } from '../../frontends/library/guard';
import { find, resolvePath, type Tree } from '../../frontends/library/resolve';
import type { Config } from '../../config/config';
import { ignoring } from '../../base/errors';
import { fromEscapedText, type Path } from '../../base/path';
import type { Caller } from '../../base/files/permissions';
import { allPages } from '../../base/walk';
import { isDirectory } from '../../base/files/attributes';
import type { Entry, ListOptions, Page } from '../../federal/file-system';
import { historyOperations } from '../../node/history-operations';
import type { Service } from '../../node/service';

/** For a command that reads each byte once, and so needs a cache only to read ahead. */
export const READING_ONCE: Partial<Config> = { cacheSizeBytes: 32 << 20 };

/** A connection to a federation, for work on paths that a user has typed. */
export class Client {
  readonly fileSystem: Tree;
  /** The lost nodes that may have left an answer incomplete. */
  readonly lost = new Set<string>();

  constructor(
    readonly config: Config,
    readonly service: Service,
    private readonly checksPermissions = false,
  ) {
    this.fileSystem = this.treeAt();
  }

  /** Whose permissions this process must check, since the stores do not. */
  get caller(): Caller | undefined {
    return this.checksPermissions ? currentCaller() : undefined;
  }

  get history(): ReturnType<typeof historyOperations> {
    return historyOperations(this.service, this.fileSystem, this.caller);
  }

  /** @param node Which counts as local for new files. */
  treeAt(node?: string): Tree {
    const fileSystem = this.service.fileSystem(node);
    return this.checksPermissions ? guard(fileSystem, currentCaller()) : fileSystem;
  }

  /** @param follow Whether a symbolic link at the end of the path is followed. */
  async resolve(argument: string, follow: boolean): Promise<Path> {
    return resolvePath(this.fileSystem, fromEscapedText(argument), { follow });
  }

  /** The directory that `argument` leads to, if it leads to one. */
  async findDirectory(argument: string): Promise<Path | undefined> {
    const found = await find(this.fileSystem, fromEscapedText(argument), true).catch(
      ignoring('ENOENT', 'ENOTDIR', 'ELOOP'),
    );
    return found && isDirectory(found.attributes) ? found.path : undefined;
  }

  async *pages(path: Path, options?: ListOptions): AsyncGenerator<readonly Entry[]> {
    for await (const page of allPages((after) => this.page(path, after, options))) {
      this.noteLost(page.missing);
      yield page.entries;
    }
  }

  nodesUp(): string[] {
    return this.service.members().flatMap(({ name, state, isLeaving }) => (state === 'up' && !isLeaving ? name : []));
  }

  noteLost(names: readonly string[]): void {
    for (const name of names) this.lost.add(name);
  }

  protected page(path: Path, after: number, options?: ListOptions): Promise<Page> {
    return this.fileSystem.list(path, after, options);
  }
}
