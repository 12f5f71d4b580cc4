// This folder gives programs the federation's tree in the shape of `node:fs/promises`. It has two halves. This file is the
// top of the one on the program's thread, which checks arguments and gives results and errors Node's shapes. It calls
// operations.ts through a `Backend`; that half resolves paths and uses the `FileSystem`, usually on a worker thread.
import { randomInt } from 'node:crypto';
import { constants } from 'node:fs';
import { sleep, systemClock } from '../../base/clock';
import { FsError, hasCode, ignoring } from '../../base/errors';
import { type AttributeChanges, isDirectory } from '../../base/files/attributes';
import { MAY_WRITE, permits } from '../../base/files/permissions';
import { type Bytes, toText } from '../../base/path';
import {
  bitsArgument,
  booleanOption,
  encode,
  integerArgument,
  MAX_INT32,
  MAX_UINT32,
  modeArgument,
  modeChange,
  objectArgument,
  optionsArgument,
  ownerChange,
  pathArgument,
  timesChange,
} from './arguments';
import { type Backend, InlineBackend } from './backend';
import { currentCaller, newFileOfCaller } from './caller';
import { cp } from './cp';
import { Dir, readdir } from './directory';
import { directoryRefused, failedIn, systemError } from './errors';
import { fileMethods } from './open-files/file-methods';
import { createOperations, DescriptorTable } from './operations';
import type { Tree } from './resolve';
import { toStatFs, toStats } from './stats';
import type { FederationFs } from './types';

const TEMP_CHARACTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';
const TEMP_SUFFIX_LENGTH = 6;
const MAX_TEMP_ATTEMPTS = 100;

function tempSuffix(): string {
  return Array.from({ length: TEMP_SUFFIX_LENGTH }, () => TEMP_CHARACTERS[randomInt(TEMP_CHARACTERS.length)]).join('');
}

function removalArguments(given: unknown) {
  const options = objectArgument(given);
  return {
    recursive: booleanOption(options, 'recursive'),
    force: booleanOption(options, 'force'),
    maxRetries: integerArgument(options.maxRetries ?? 0, 'options.maxRetries', 0, MAX_UINT32),
    retryDelayMs: integerArgument(options.retryDelay ?? 100, 'options.retryDelay', 0, MAX_INT32),
  };
}

export function fsOver(backend: Backend): FederationFs {
  async function stat(syscall: 'stat' | 'lstat', given: unknown, options: unknown) {
    const path = pathArgument(given);
    try {
      return toStats(await backend.call('stat', path, syscall === 'stat'), options);
    } catch (error) {
      throw systemError(error, syscall, path);
    }
  }

  async function change(syscall: string, follow: boolean, given: unknown, changes: () => AttributeChanges) {
    const path = pathArgument(given);
    await backend.call('setAttributes', path, follow, changes()).catch(failedIn(syscall, path));
  }

  async function removeTree(path: Bytes, { maxRetries, retryDelayMs }: ReturnType<typeof removalArguments>) {
    for (let retries = 1; ; retries++) {
      try {
        await backend.call('removeTree', path);
        return;
      } catch (error) {
        const mayPass = hasCode(error, 'EBUSY', 'EMFILE', 'ENFILE', 'ENOTEMPTY', 'EPERM');
        if (!mayPass || retries > maxRetries) throw systemError(error, 'rmdir', path);
      }
      await sleep(systemClock, retries * retryDelayMs);
    }
  }

  const fs = {
    constants,
    ...fileMethods(backend),
    stat: (path: unknown, options?: unknown) => stat('stat', path, options),
    lstat: (path: unknown, options?: unknown) => stat('lstat', path, options),
    chmod: (path: unknown, mode: unknown) => change('chmod', true, path, () => modeChange(mode)),
    chown: (path: unknown, uid: unknown, gid: unknown) => change('chown', true, path, () => ownerChange(uid, gid)),
    lchown: (path: unknown, uid: unknown, gid: unknown) => change('lchown', false, path, () => ownerChange(uid, gid)),
    utimes: (path: unknown, atime: unknown, mtime: unknown) =>
      change('utime', true, path, () => timesChange(atime, mtime)),
    lutimes: (path: unknown, atime: unknown, mtime: unknown) =>
      change('lutime', false, path, () => timesChange(atime, mtime)),

    async access(given: unknown, mode?: unknown): Promise<void> {
      const [path, wanted] = [pathArgument(given), bitsArgument(mode)];
      const attributes = await backend.call('access', path, (wanted & MAY_WRITE) !== 0).catch(failedIn('access', path));
      if (wanted && !permits(attributes, currentCaller(), wanted))
        throw systemError(new FsError('EACCES'), 'access', path);
    },

    async statfs(given: unknown, options?: unknown) {
      const path = pathArgument(given);
      return toStatFs(await backend.call('space', path).catch(failedIn('statfs', path)), options);
    },

    async readlink(given: unknown, options?: unknown) {
      const [{ encoding }, path] = [optionsArgument(options), pathArgument(given)];
      return encode(await backend.call('readlink', path).catch(failedIn('readlink', path)), encoding);
    },

    async realpath(given: unknown, options?: unknown) {
      const [{ encoding }, path] = [optionsArgument(options), pathArgument(given)];
      return encode(await backend.call('realpath', path).catch(failedIn('realpath', path)), encoding);
    },

    readdir: (path: unknown, options?: unknown) => readdir(backend, path, options),
    opendir: (path: unknown, options?: unknown) => Dir.open(backend, path, options),
    cp: (from: unknown, to: unknown, options?: unknown) => cp(backend, from, to, options),

    async mkdir(given: unknown, modeOrOptions?: unknown): Promise<string | undefined> {
      const isMode = typeof modeOrOptions === 'number' || typeof modeOrOptions === 'string';
      const options = isMode ? { mode: modeOrOptions } : objectArgument(modeOrOptions || undefined);
      const path = pathArgument(given);
      const operation = booleanOption(options, 'recursive') ? 'mkdirWithParents' : 'mkdir';
      const directory = newFileOfCaller('directory', modeArgument(options.mode, 0o777));
      const first = await backend.call(operation, path, directory).catch(failedIn('mkdir', path));
      return typeof first === 'string' ? toText(first) : undefined;
    },

    async mkdtemp(given: unknown, options?: unknown) {
      const [{ encoding }, prefix] = [optionsArgument(options), pathArgument(given, 'prefix')];
      for (let attempts = 1; ; attempts++) {
        const path = (prefix + tempSuffix()) as Bytes;
        try {
          await backend.call('mkdir', path, { ...newFileOfCaller('directory', 0o700), hasRandomName: true });
          return encode(path, encoding);
        } catch (error) {
          if (!hasCode(error, 'EEXIST') || attempts === MAX_TEMP_ATTEMPTS) throw systemError(error, 'mkdtemp', path);
        }
      }
    },

    async symlink(givenTarget: unknown, given: unknown): Promise<void> {
      const [target, path] = [pathArgument(givenTarget, 'target'), pathArgument(given)];
      await backend
        .call('symlink', target, path, newFileOfCaller('symlink', 0o777))
        .catch(failedIn('symlink', target, path));
    },

    async link(existingPath: unknown, newPath: unknown): Promise<void> {
      const [from, to] = [pathArgument(existingPath, 'existingPath'), pathArgument(newPath, 'newPath')];
      await backend.call('link', from, to).catch(failedIn('link', from, to));
    },

    async rename(oldPath: unknown, newPath: unknown): Promise<void> {
      const [from, to] = [pathArgument(oldPath, 'oldPath'), pathArgument(newPath, 'newPath')];
      await backend.call('rename', from, to).catch(failedIn('rename', from, to));
    },

    async copyFile(src: unknown, dest: unknown, mode?: unknown): Promise<void> {
      const [from, to] = [pathArgument(src, 'src'), pathArgument(dest, 'dest')];
      await backend
        .call('copyFile', from, to, bitsArgument(mode), newFileOfCaller('file', 0))
        .catch(failedIn('copyfile', from, to));
    },

    async unlink(given: unknown): Promise<void> {
      const path = pathArgument(given);
      await backend.call('unlink', path).catch(failedIn('unlink', path));
    },

    async rmdir(given: unknown, options?: unknown): Promise<void> {
      const [path, removal] = [pathArgument(given), removalArguments(options)];
      const top = removal.recursive && (await backend.call('stat', path, true).catch(failedIn('stat', path)));
      if (top && isDirectory(top)) await removeTree(path, removal);
      else await backend.call('rmdir', path).catch(failedIn('rmdir', path));
    },

    async rm(given: unknown, options?: unknown): Promise<void> {
      const [path, removal] = [pathArgument(given), removalArguments(options)];
      const stat = backend.call('stat', path, false);
      const top = await (removal.force ? stat.catch(ignoring('ENOENT')) : stat).catch(failedIn('lstat', path));
      if (!top) return;
      if (!isDirectory(top))
        await backend.call('unlink', path).catch(ignoring('ENOENT')).catch(failedIn('unlink', path));
      else if (removal.recursive) await removeTree(path, removal);
      else throw directoryRefused('rm', 'is a directory', path);
    },
  };
  // Node declares an overload for each combination of options; here each method is one function that checks its own.
  return fs satisfies Record<keyof FederationFs, unknown> as unknown as FederationFs;
}

/** `fs` for a `FileSystem` on this thread. */
export function createFs(fileSystem: Tree): FederationFs {
  return fsOver(new InlineBackend(createOperations(fileSystem, new DescriptorTable())));
}
