// Performs the operations of a plan on a `FileSystem`, and gives their results in the model's terms.
import { andThen } from '#dist/base/awaitable.js';
import assert from 'node:assert/strict';
import { PERMISSION_MASK, TYPE_BITS, typeOf } from '#dist/base/files/attributes.js';
import { FsError } from '#dist/base/errors.js';
import { abridge } from './model.mjs';
import { WatchedCache } from './watched-cache.mjs';

export const newFile = (type, mode, target) => ({ mode: TYPE_BITS[type] | mode, uid: 0, gid: 0, target });

/** `{ name: type }` */
export async function listAll(fileSystem, path) {
  const types = {};
  for (let after = 0; ;) {
    const { entries, isLast, missing } = await fileSystem.list(path, after);
    assert.deepEqual(missing, [], 'only a partial listing may lack a node');
    for (const { name, type, cookie } of entries) {
      assert.ok(cookie > after && !(name in types), `${name} is listed once, in the order of cookies`);
      [types[name], after] = [type, cookie];
    }
    if (isLast) return types;
  }
}

function resultOf(attributes) {
  if (!attributes) return { code: 'ENOENT' };
  const { mode, nlink, size, ino, version } = attributes;
  return { type: typeOf(mode), mode: mode & PERMISSION_MASK, nlink, size, ino, version };
}

export class Actor {
  files = new Map();
  #cache;

  constructor(fileSystem, process) {
    this.fileSystem = fileSystem;
    this.process = process;
  }

  /** False where an earlier `open` went otherwise than planned. */
  canPerform({ kind, handle }) {
    return handle === undefined || this.files.has(handle) === (kind !== 'open');
  }

  async perform(operation) {
    try {
      return (await this.#operations[operation.kind](operation, this.files.get(operation.handle))) ?? {};
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      return error.detail ? { code: error.code, detail: error.detail } : { code: error.code };
    }
  }

  /** Looks that are followed by reads, after which a process opens the files that it looks at. */
  async #leadUpToRead(path) {
    try {
      for (let count = 0; count < 3; count++) {
        await this.fileSystem.lookup(path);
        await (await this.fileSystem.open(path, { access: 'read' })).close();
      }
      await this.fileSystem.lookup(path);
    } catch (error) {
      if (!(error instanceof FsError) || error.code === 'EIO') throw error;
    }
  }

  #operations = {
    stat: ({ path }) => andThen(this.fileSystem.stat(path), resultOf),
    lookup: async ({ path }) => resultOf((await this.fileSystem.lookup(path)).attributes),
    cachedStat: ({ path }) =>
      (this.#cache ??= new WatchedCache(this.fileSystem, this.process)).stat(path).then(resultOf),
    readlink: async ({ path }) => ({ target: await this.fileSystem.readlink(path) }),
    list: async ({ path }) => ({ entries: await listAll(this.fileSystem, path) }),
    mkdir: ({ path }) => andThen(this.fileSystem.make(path, newFile('directory', 0o755)), resultOf),
    symlink: ({ path, target }) => andThen(this.fileSystem.make(path, newFile('symlink', 0o777, target)), resultOf),
    link: ({ path, to }) => this.fileSystem.link(path, to).then(resultOf),
    rename: ({ path, to, replace }) => this.fileSystem.rename(path, to, replace),
    unlink: ({ path }) => this.fileSystem.unlink(path),
    rmdir: ({ path }) => this.fileSystem.rmdir(path),
    chmod: async ({ path, mode }) => void (await this.fileSystem.setAttributes(path, { mode })),
    truncate: async ({ path, size }) => void (await this.fileSystem.setAttributes(path, { size })),
    open: async ({ path, handle, create, exclusive, truncate, readOnly }) => {
      if (readOnly) await this.#leadUpToRead(path);
      const options = {
        access: readOnly ? 'read' : 'read-write',
        create: create ? newFile('file', 0o644) : undefined,
        exclusive,
        truncate,
      };
      const file = await this.fileSystem.open(path, options);
      this.files.set(handle, file);
      return { created: file.created };
    },

    fstat: async (_, file) => resultOf((await file.stat()).attributes),
    read: async ({ offset, length }, file) => ({
      text: abridge(Buffer.from(await file.read(offset, length)).toString()),
    }),
    async write({ text, offset }, file) {
      const data = Buffer.from(text);
      await file.write(data, offset);
      data.fill('?'); // The caller may reuse it.
    },
    ftruncate: async ({ size }, file) => void (await file.setAttributes({ size })),
    flush: (_, file) => file.flush(),
    lock: ({ handle, family, type, start, end, waitMs }, file) => {
      const lock = { family, type, start, end, owner: handle, pid: 1 };
      if (waitMs === undefined) return file.lock(lock);
      const patience = new AbortController();
      const timer = this.process.clock.after(waitMs, () => patience.abort());
      return file.lock(lock, patience.signal).finally(() => timer.cancel());
    },
    close: ({ handle }, file) => {
      this.files.delete(handle);
      return file.close();
    },
  };
}
