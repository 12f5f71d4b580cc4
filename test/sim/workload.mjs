// The work that goes on while processes fail, and what it must then find.
import assert from 'node:assert/strict';
import { isWithin, nameOf, parentOf } from '#dist/base/path.js';
import { newFile } from './actor.mjs';

export const DIRECTORIES = ['/p', '/p/q', '/r'];
export const PIECE_BYTES = 6;
const WHOLE_FILE = { family: 'range', start: 0, end: Infinity, pid: 1 };

export const contentsOf = (id, length) => ''.padEnd(length, `${id};`);

/** Ends a piece of work that met an error which it may meet, or whose process died. */
export class Interrupted extends Error {}

export function unlessInterrupted(error) {
  if (!(error instanceof Interrupted)) throw error;
}

async function namesIn(fileSystem, path) {
  const { entries, isLast } = await fileSystem.list(path, 0);
  assert.ok(isLast);
  return entries.map(({ name }) => name);
}

/**
 * Each file and directory is `{ id, type, paths, flushedBytes, sentBytes, changes, isBusy }`. It has several `paths`
 * during a rename, and for good after one that failed; `undefined` among them means that it may not exist.
 *
 * A piece of work gets a `call(what, start, ...codes)`, which makes one call as its process and gives `undefined` for
 * one of `codes`. `call.session` is what that process keeps open, `call.mayFail` allows it errors for once, and
 * `call.others()` gives a `call` for each other process. `call.watchAll()()` is false once a sole copy may have been out of reach.
 */
export class Workload {
  items = [];
  /** A sole copy on a lost node is not replaced by a file of its name, and comes back as a conflict. */
  contested = new Set();

  constructor(paths, nodes) {
    this.nodes = nodes;
    for (const path of paths) this.#add({ id: nameOf(path), type: 'file', paths: [path] }, PIECE_BYTES);
  }

  /** Those that are surely at one path. */
  settled(type) {
    return this.items.filter((item) => item.paths.length === 1 && item.paths[0] && (!type || item.type === type));
  }

  list = async (call, directory) => {
    const isHere = (path) => path !== undefined && parentOf(path) === directory;
    const possible = () => this.items.flatMap(({ paths }) => paths.filter(isHere));
    const [before, changesBefore] = [possible(), this.#changes];
    const expected = this.settled().filter(({ paths }) => isHere(paths[0]));
    const listing = call(`list ${directory}`, (fs) => namesIn(fs, directory));
    const isMissing = async (path) => !(await listing).includes(nameOf(path)) && 'A listing is silently short';
    await Promise.all([listing, ...expected.map((item) => this.#observing(item, isMissing))]);
    if (this.#changes !== changesBefore) return;
    for (const name of await listing) {
      const path = `${directory}/${name}`;
      assert.ok(
        [...DIRECTORIES, ...before].includes(path) || this.contested.has(path.split('.fedfs-conflict-')[0]),
        `A listing has a name that should be gone\n  ${path}`,
      );
    }
  };

  read = (call, item) =>
    this.#observing(item, async (path) => {
      const { flushedBytes } = item;
      // As the kernel does, which leads to early opens.
      await call(`lookup ${path}`, (fs) => fs.lookup(path));
      const file = await call(`open ${path}`, (fs) => fs.open(path, { access: 'read' }), 'ENOENT');
      if (!file) return 'A file is said not to exist';
      const close = () => call(`close ${item.id}`, () => file.close());
      return this.#judge(item, flushedBytes, await call(`read ${item.id}`, () => file.read(0, 4096)).finally(close));
    });

  work = {
    create: (call, pick, _, prefix = '') => {
      const parent = pick([...DIRECTORIES, ...this.settled('directory')]);
      const options = { access: 'write', create: newFile('file', 0o644), exclusive: true };
      return this.#changing(parent.paths ? [parent] : [], () =>
        this.#make('file', parent.paths?.[0] ?? parent, prefix, async (item, path, making) => {
          const file = await making(() => call(`create ${path}`, (fs) => fs.open(path, options)));
          await this.#extend(call, item, file).finally(() => call(`close ${item.id}`, () => file.close()));
        }),
      );
    },
    // Each process has a prefix in the first directory, as ranks do, and then looks at the directory.
    createInRange: async (call) => {
      call.session.prefix ??= `w${this.#prefixes++}.`;
      for (let left = 2; left > 0; left--)
        await this.work.create(call, ([first]) => first, undefined, call.session.prefix);
      await call(`stat ${DIRECTORIES[0]}`, (fs) => fs.stat(DIRECTORIES[0]));
      await this.list(call, DIRECTORIES[0]);
    },
    mkdir: (call, pick) =>
      this.#make('directory', pick(DIRECTORIES), '', (item, path, making) =>
        making(() => call(`mkdir ${path}`, (fs) => fs.make(path, newFile('directory', 0o755)))),
      ),
    extend: (call, pick) =>
      this.#withOne(pick(this.settled('file')), async (item, path) => {
        const file = await call(`open ${path}`, (fs) => fs.open(path, { access: 'write' }));
        await this.#extend(call, item, file).finally(() => call(`close ${item.id}`, () => file.close()));
      }),
    rename: (call, pick, pickAgain) =>
      this.#withOne(pick(this.settled()), (item, from, tree) => {
        const to = `${pickAgain(DIRECTORIES)}/${item.id}.${item.changes}`;
        const rename = () => call(`rename ${from} ${to}`, (fs) => fs.rename(from, to, true));
        return this.#moving(tree, (path) => to + path.slice(from.length), rename);
      }),
    replace: (call, pick, pickAgain) => {
      const [source, target] = [pick(this.settled('file')), pickAgain(this.settled('file'))];
      if (source === target) return Promise.resolve();
      const [[from], [to]] = [source.paths, target.paths];
      const isCalm = call.watchAll();
      const rename = async () => {
        await call(`rename ${from} ${to}`, (fs) => fs.rename(from, to, true)).finally(() => {
          if (!isCalm()) this.contested.add(to);
        });
        if (!isCalm()) throw new Interrupted();
      };
      return this.#changing([source, target], () =>
        this.#moving([source, target], (path) => (path === from ? to : undefined), rename),
      );
    },
    remove: (call, pick) =>
      this.#withOne(pick(this.settled()), async (item, path, tree) => {
        const method = item.type === 'file' ? 'unlink' : 'rmdir';
        if (tree.length === 1)
          await this.#moving(
            tree,
            () => undefined,
            () => call(`${method} ${path}`, (fs) => fs[method](path)),
          );
      }),
    migrate: (call, pick, pickAgain) =>
      this.#withOne(pick(this.settled()), (item, path) => {
        const node = pickAgain(this.nodes());
        return call.mayFail(`migrate ${path} ${node}`, async (fs, service) => {
          if (service.members().some(({ name }) => name === node)) await service.migrate(path, node);
        });
      }),
    list: (call, pick) => this.list(call, pick(DIRECTORIES)),
    stat: (call, pick) =>
      this.#observing(pick(this.settled()), async (path) => {
        return !(await call(`stat ${path}`, (fs) => fs.stat(path), 'ENOENT')) && 'A file is said not to exist';
      }),
    read: (call, pick) => this.read(call, pick(this.settled('file'))),

    // These keep one of the first files open, whatever becomes of its name or its nodes.
    writeOpen: (call, pick) =>
      this.#withOpen(call, pick, async (item, file) => {
        if (item.isWritten) return;
        await this.#exclusively(item, 'isWritten', () => this.#extend(call, item, file));
        const readers = call.others().filter(({ session }) => session.files.has(item));
        await Promise.all(
          readers.map((reader) =>
            this.#readOpen(reader, item, reader.session.files.get(item)).catch(unlessInterrupted),
          ),
        );
      }),
    readOpen: (call, pick) => this.#withOpen(call, pick, (item, file) => this.#readOpen(call, item, file)),
    // From the third lock in a row on, a process may do without the home.
    lockOpen: (call, pick, pickAgain) =>
      this.#withOpen(call, pick, async (item, file) => {
        if (call.session.isLocking) return;
        await this.#exclusively(call.session, 'isLocking', async () => {
          for (let left = pickAgain([1, 1, 4, 5]); left > 0; left--) await this.#toggleLock(call, item, file);
        });
      }),
  };

  #changes = 0;
  #prefixes = 0;

  #add(fields, bytes = 0) {
    const item = { flushedBytes: bytes, sentBytes: bytes, changes: 0, ...fields };
    this.items.push(item);
    return item;
  }

  #judge(item, flushedBytes, data) {
    const text = Buffer.from(data).toString();
    if (!text.startsWith(contentsOf(item.id, flushedBytes))) return 'A read lacks flushed bytes';
    return text.length > item.sentBytes && 'A write has been made twice';
  }

  #exclusively(item, flag, work) {
    item[flag] = true;
    return work().finally(() => (item[flag] = false));
  }

  /** Lets `change` have `items` to itself, unless other work has one of them. */
  async #changing(items, change) {
    if (items.some((item) => item.isBusy || item.isWritten || item.paths.length > 1)) return;
    for (const item of items) item.isBusy = true;
    await change().finally(() => items.forEach((item) => (item.isBusy = false)));
  }

  /** Moves `items` by `call`, so that each has both paths until that succeeds. */
  async #moving(items, newPathOf, call) {
    this.#changes++;
    for (const item of items) {
      item.paths.push(newPathOf(item.paths[0]));
      item.changes++;
    }
    const value = await call();
    for (const item of items) item.paths.shift();
    return value;
  }

  #make(type, directory, prefix, call) {
    const item = this.#add({ id: `n${this.items.length}`, type, paths: [undefined], isBusy: true });
    const path = `${directory}/${prefix}${item.id}`;
    return call(item, path, (start) => this.#moving([item], () => path, start)).finally(() => (item.isBusy = false));
  }

  /** It appends for as long as the file's size is certain. */
  async #extend(call, item, file) {
    if (item.isExtending) return;
    await this.#exclusively(item, 'isExtending', async () => {
      const [start, size] = [item.flushedBytes, item.flushedBytes + 2 * PIECE_BYTES];
      const isAppend = !item.isUncertain;
      item.isUncertain = true;
      // An append that failed may yet land, after whatever is written next.
      item.sentBytes = isAppend ? size : Infinity;
      for (let offset = start; offset < size; offset += PIECE_BYTES) {
        const data = Buffer.from(contentsOf(item.id, offset + PIECE_BYTES).slice(offset));
        await call(`write ${item.id} at ${offset}`, () => file.write(data, isAppend ? 'end' : offset));
      }
      await call(`flush ${item.id}`, () => file.flush());
      Object.assign(item, { flushedBytes: size, isUncertain: !isAppend });
    });
  }

  /** Gives `observe` the path of `item`. What it then finds wrong counts unless the item has moved meanwhile. */
  async #observing(item, observe) {
    if (!item) return;
    const { changes } = item;
    const problem = await observe(item.paths[0]);
    if (problem && item.changes === changes) assert.fail(`${problem}\n  ${item.paths[0]}`);
  }

  /** Changes `item`, if there is one, with all that may be beneath it. */
  async #withOne(item, change) {
    if (!item) return;
    const [path] = item.paths;
    const tree = this.items.filter(({ paths }) => paths.some((other) => other && isWithin(other, path)));
    await this.#changing(tree, () => change(item, path, tree));
  }

  async #readOpen(call, item, file) {
    const read = async () => this.#judge(item, item.flushedBytes, await file.read(0, 4096));
    const problem = await call(`read ${item.id}`, read);
    assert.ok(!problem, `${problem}\n  ${item.id}`);
  }

  async #toggleLock(call, item, file) {
    const { session } = call;
    const isHolder = item.lockedBy?.session === session;
    const lock = { ...WHOLE_FILE, owner: 'one', type: isHolder ? 'none' : 'exclusive' };
    if (isHolder) item.lockedBy = undefined;
    // Without replicas a lock goes with the file's home.
    const areNodesSpared = call.watchAll();
    const isSet = await call(`lock ${item.id} ${lock.type}`, () => file.lock(lock).then(() => true), 'EAGAIN');
    if (!isSet || isHolder) return;
    assert.ok(!item.lockedBy?.isHeld(), `Two processes hold one lock\n  ${item.id}`);
    const isHeld = () => session.isUnharmed() && areNodesSpared();
    if (isHeld()) item.lockedBy = { session, isHeld };
  }

  async #withOpen(call, pick, use) {
    const { files } = call.session;
    const item = pick(this.items.slice(0, 2));
    if (!files.has(item) && this.settled().includes(item)) {
      const [[path], { changes }] = [item.paths, item];
      const file = await call(`open ${path}`, (fs) => fs.open(path, { access: 'read-write' }), 'ENOENT');
      if (file && item.changes === changes) files.set(item, file);
      else if (file) await call(`close ${item.id}`, () => file.close());
    }
    if (files.has(item)) await use(item, files.get(item));
  }
}
