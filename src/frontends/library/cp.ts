// `fs.cp`, with Node's options and refusals. It works on bytes, so it also copies names that are not UTF-8.
import { posix } from 'node:path';
import { type ErrorCode, ignoring } from '../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  isDirectory,
  PERMISSION_MASK,
  typeOf,
} from '../../base/files/attributes';
import { type Bytes, isWithin, type Path, ROOT, toText } from '../../base/path';
import { visitTree } from '../../base/walk';
import { bitsArgument, booleanOption, objectArgument, pathArgument } from './arguments';
import type { Backend } from './backend';
import { newFileOfCaller } from './caller';
import { directoryPages, joinBytes } from './directory';
import { directoryRefused, failedIn, SystemError, withCode, wrongType } from './errors';

const REFUSALS = {
  EINVAL: ['Invalid src or dest', 'EINVAL'],
  EEXIST: ['Target already exists', 'EEXIST'],
  DIR_TO_NON_DIR: ['Cannot overwrite non-directory with directory', 'EISDIR'],
  NON_DIR_TO_DIR: ['Cannot overwrite directory with non-directory', 'ENOTDIR'],
  SOCKET: ['Cannot copy a socket file', 'EINVAL'],
  FIFO_PIPE: ['Cannot copy a FIFO pipe', 'EINVAL'],
  SYMLINK_TO_SUBDIRECTORY: ['Cannot overwrite symlink in subdirectory of self', 'EINVAL'],
} satisfies Record<string, [string, ErrorCode]>;

/** `reason` may hold paths, as bytes. */
function refusal(kind: keyof typeof REFUSALS, reason: string, to: Bytes): SystemError {
  const [summary, cause] = REFUSALS[kind];
  return new SystemError(`ERR_FS_CP_${kind}`, summary, cause, toText(reason as Bytes), 'cp', toText(to));
}

function intoItself(from: Bytes, to: Bytes, path = to): SystemError {
  return refusal('EINVAL', `cannot copy ${from} to a subdirectory of self ${to}`, path);
}

function absolute(...parts: string[]): Path {
  return posix.resolve(ROOT, ...parts) as Path;
}

function settingsOf(given: unknown) {
  const options = objectArgument(given);
  const { filter } = options;
  if (filter !== undefined && typeof filter !== 'function') throw wrongType('options.filter', 'a function', filter);
  const settings = {
    dereference: booleanOption(options, 'dereference'),
    errorOnExist: booleanOption(options, 'errorOnExist'),
    force: booleanOption(options, 'force', true),
    preserveTimestamps: booleanOption(options, 'preserveTimestamps'),
    recursive: booleanOption(options, 'recursive'),
    verbatimSymlinks: booleanOption(options, 'verbatimSymlinks'),
    mode: bitsArgument(options.mode),
    filter: filter as ((from: string, to: string) => unknown) | undefined,
  };
  if (settings.dereference && settings.verbatimSymlinks) {
    const message = 'Option "dereference" cannot be used in combination with option "verbatimSymlinks"';
    throw withCode('ERR_INCOMPATIBLE_OPTION_PAIR', new TypeError(message));
  }
  return settings;
}

interface Pair {
  readonly from: Bytes;
  readonly to: Bytes;
  readonly source: Attributes;
  readonly target: Attributes | undefined;
}

class RecursiveCopy {
  constructor(
    private readonly backend: Backend,
    private readonly settings: ReturnType<typeof settingsOf>,
  ) {}

  async run(from: Bytes, to: Bytes): Promise<void> {
    const pair = await this.examine(from, to);
    if (!pair) return;
    await this.refuseSourceAboveTarget(pair);
    const parent = posix.dirname(to) as Bytes;
    if (this.settings.recursive && isDirectory(pair.source)) await this.refuseTargetDeepInSource(pair);
    if (!(await this.statIfPresent(parent, true))) await this.mkdir('mkdirWithParents', parent);
    await visitTree(pair, (each) =>
      isDirectory(each.source) ? this.copyDirectory(each) : this.copyLeaf(each).then(() => []),
    );
  }

  /** @returns `undefined` for what the filter leaves out. */
  private async examine(from: Bytes, to: Bytes): Promise<Pair | undefined> {
    const { filter, dereference } = this.settings;
    if (filter && !(await filter(toText(from), toText(to)))) return undefined;
    const source = await this.stat(from, dereference);
    const target = await this.statIfPresent(to, dereference);
    if (target?.ino === source.ino) throw refusal('EINVAL', 'src and dest cannot be the same', to);
    if (target && isDirectory(source) !== isDirectory(target)) {
      throw isDirectory(source)
        ? refusal('DIR_TO_NON_DIR', `cannot overwrite non-directory ${to} with directory ${from}`, to)
        : refusal('NON_DIR_TO_DIR', `cannot overwrite directory ${to} with non-directory ${from}`, to);
    }
    if (isDirectory(source) && isWithin(absolute(to), absolute(from))) throw intoItself(from, to);
    return { from, to, source, target };
  }

  /** Links can put the target inside the source although their paths have nothing in common. */
  private async refuseSourceAboveTarget({ from, to, source }: Pair): Promise<void> {
    const sourceParent = absolute(posix.dirname(from));
    let below = to;
    let above = absolute(posix.dirname(to));
    while (above !== sourceParent && above !== ROOT) {
      if ((await this.statIfPresent(above, true))?.ino === source.ino) throw intoItself(from, below);
      below = above;
      above = absolute(above, '..');
    }
  }

  /** Node misses a link that leads below the source's top, and then copies its own copies without end. */
  private async refuseTargetDeepInSource({ from, to }: Pair): Promise<void> {
    const realpath = (path: Bytes) => this.backend.call('realpath', path).catch(() => undefined);
    const source = await realpath(from);
    for (let path = to, below; path !== below; below = path, path = posix.dirname(path) as Bytes) {
      const real = await realpath(path);
      if (real === undefined) continue;
      if (source !== undefined && isWithin(real, source)) throw intoItself(from, to);
      return;
    }
  }

  private copyLeaf(pair: Pair): Promise<void> {
    switch (typeOf(pair.source.mode)) {
      case 'symlink':
        return this.copyLink(pair);
      case 'socket':
        throw refusal('SOCKET', `cannot copy a socket file: ${pair.to}`, pair.to);
      case 'fifo':
        throw refusal('FIFO_PIPE', `cannot copy a FIFO pipe: ${pair.to}`, pair.to);
      default:
        return this.copyFile(pair);
    }
  }

  /** Yields each entry for the walk to copy. */
  private async *copyDirectory({ from, to, source, target }: Pair): AsyncGenerator<Pair> {
    if (!this.settings.recursive) throw directoryRefused('cp', `${toText(from)} is a directory (not copied)`, from);
    if (!target) await this.mkdir('mkdir', to);
    for await (const { names } of directoryPages(this.backend, from, 'opendir')) {
      for (const name of names) {
        const pair = await this.examine(joinBytes(from, name), joinBytes(to, name));
        if (pair) yield pair;
      }
    }
    if (!target) await this.change('chmod', to, { mode: source.mode & PERMISSION_MASK });
  }

  private async copyFile({ from, to, source, target }: Pair): Promise<void> {
    const { force, errorOnExist, mode, preserveTimestamps } = this.settings;
    if (target && !force) {
      if (errorOnExist) throw refusal('EEXIST', `${to} already exists`, to);
      return;
    }
    if (target) await this.unlink(to);
    await this.backend
      .call('copyFile', from, to, mode, newFileOfCaller('file', 0))
      .catch(failedIn('copyfile', from, to));
    if (preserveTimestamps) await this.change('utime', to, { atimeNs: source.atimeNs, mtimeNs: source.mtimeNs });
  }

  private async copyLink({ from, to, target }: Pair): Promise<void> {
    let text = await this.readlink(from);
    if (!this.settings.verbatimSymlinks && !text.startsWith('/')) text = absolute(posix.dirname(from), text);
    if (target && typeOf(target.mode) === 'symlink') {
      const [leadsTo, ledTo] = [absolute(text), absolute(posix.dirname(to), await this.readlink(to))];
      if (isWithin(ledTo, leadsTo)) throw intoItself(text, ledTo, to);
      if (isDirectory(await this.stat(from, true)) && isWithin(leadsTo, ledTo)) {
        throw refusal('SYMLINK_TO_SUBDIRECTORY', `cannot overwrite ${ledTo} with ${text}`, to);
      }
      await this.unlink(to);
    }
    await this.backend
      .call('symlink', text, to, newFileOfCaller('symlink', 0o777))
      .catch(failedIn('symlink', text, to));
  }

  private stat(path: Bytes, follow: boolean): Promise<Attributes> {
    return this.backend.call('stat', path, follow).catch(failedIn(follow ? 'stat' : 'lstat', path));
  }

  private statIfPresent(path: Bytes, follow: boolean): Promise<Attributes | undefined> {
    const stat = this.backend.call('stat', path, follow).catch(ignoring('ENOENT'));
    return stat.catch(failedIn(follow ? 'stat' : 'lstat', path));
  }

  private mkdir(operation: 'mkdir' | 'mkdirWithParents', path: Bytes): Promise<unknown> {
    return this.backend.call(operation, path, newFileOfCaller('directory', 0o777)).catch(failedIn('mkdir', path));
  }

  private readlink(path: Bytes): Promise<Bytes> {
    return this.backend.call('readlink', path).catch(failedIn('readlink', path));
  }

  private unlink(path: Bytes): Promise<void> {
    return this.backend.call('unlink', path).catch(failedIn('unlink', path));
  }

  private change(syscall: string, path: Bytes, changes: AttributeChanges): Promise<void> {
    return this.backend.call('setAttributes', path, true, changes).catch(failedIn(syscall, path));
  }
}

export async function cp(backend: Backend, from: unknown, to: unknown, options: unknown): Promise<void> {
  await new RecursiveCopy(backend, settingsOf(options)).run(pathArgument(from, 'src'), pathArgument(to, 'dest'));
}
