// A file system in memory that answers as Linux does for root. It outlives the processes that use it.
import { PERMISSION_MASK, SET_GID, SET_UID, TYPE_BITS, typeOf } from '#dist/base/files/attributes.js';
import { FsError } from '#dist/base/errors.js';
import { asPath, nameOf, namesOf, parentOf, isWithin, ROOT, toBytes, toText } from '#dist/base/path.js';
import { JOURNAL_FOLDER } from '#dist/server/replica/hidden-names.js';

const BLOCK_BYTES = 4096;
const KEEP_SIZE = 1;
const PUNCH_HOLE = 2;
const GROUP_EXECUTE = 0o010;

export function fail(code) {
  throw new FsError(code);
}

/** The blocks that hold some of the bytes from `start` up to `end`. */
function* blocksOf(start, end) {
  for (let index = Math.floor(start / BLOCK_BYTES); start < end && index * BLOCK_BYTES < end; index++) {
    const blockStart = index * BLOCK_BYTES;
    const from = Math.max(start - blockStart, 0);
    yield { index, from, to: Math.min(end - blockStart, BLOCK_BYTES), done: blockStart + from - start };
  }
}

class Inode {
  nlink = 0;
  size = 0;
  opens = 0;
  blocks = new Map();
  entries = new Map();
  xattrs = new Map();
  /** Those of `opens` that can write. */
  writers = 0;
  /** Told of each event, as inotify is: `change`, `open`, `self` when it is moved or freed, and `name` with the name. */
  watchers = new Set();

  constructor(disk, ino, { mode, uid, gid, rdev = 0, target }) {
    Object.assign(this, { disk, ino, uid, gid, rdev, target, type: typeOf(mode) });
    this.generation = ++disk.inodesMade;
    this.permissions = this.type === 'symlink' ? 0o777 : mode & PERMISSION_MASK;
    this.size = this.type === 'directory' ? BLOCK_BYTES : (target?.length ?? 0);
    this.atimeNs = this.mtimeNs = this.ctimeNs = this.birthtimeNs = disk.nowNs();
  }

  stat() {
    const { generation, nlink, uid, gid, rdev, size, atimeNs, mtimeNs, ctimeNs, birthtimeNs } = this;
    const mode = TYPE_BITS[this.type] | this.permissions;
    const blocks = (this.blocks.size * BLOCK_BYTES) / 512;
    const [dev, ino] = [1n, BigInt(this.ino)];
    return { mode, nlink, uid, gid, rdev, size, blocks, dev, ino, generation, atimeNs, mtimeNs, ctimeNs, birthtimeNs };
  }

  changed() {
    this.ctimeNs = this.disk.nowNs();
    this.tell('change');
  }

  modified() {
    this.mtimeNs = this.ctimeNs = this.disk.nowNs();
    if (this.type !== 'directory') this.tell('change');
  }

  tell(event, name) {
    for (const watcher of this.watchers) watcher(event, name);
  }

  /** A shared mapping whose descriptor is closed. No store gives an event, and only the first moves the times. */
  map() {
    let isDirty = false;
    this.opens++;
    this.writers++;
    this.tell('open');
    return {
      store: (text, offset = 0) => {
        this.#block(Math.floor(offset / BLOCK_BYTES)).write(text, offset % BLOCK_BYTES);
        if (!isDirty) this.mtimeNs = this.ctimeNs = this.disk.nowNs();
        isDirty = true;
      },
      unmap: () => void (this.opens--, this.writers--),
    };
  }

  read(buffer, offset) {
    const count = Math.max(0, Math.min(buffer.length, this.size - offset));
    buffer.fill(0, 0, count);
    for (const { index, from, to, done } of blocksOf(offset, offset + count)) {
      this.blocks.get(index)?.copy(buffer, done, from, to);
    }
    return count;
  }

  text() {
    const contents = Buffer.alloc(this.type === 'file' ? this.size : 0);
    this.read(contents, 0);
    return contents.toString();
  }

  /** A write that fills the disk leaves its first part behind, as write(2) does. */
  write(data, offset) {
    for (const { index, from, to, done } of blocksOf(offset, offset + data.length)) {
      this.#block(index).set(data.subarray(done, done + to - from), from);
      this.size = Math.max(this.size, index * BLOCK_BYTES + to);
      this.modified();
    }
  }

  allocate(offset, length, mode) {
    if (length === 0) fail('EINVAL');
    if (mode === (PUNCH_HOLE | KEEP_SIZE)) this.erase(offset, offset + length);
    else if (mode & ~KEEP_SIZE) fail('ENOTSUP');
    else for (const { index } of blocksOf(offset, offset + length)) this.#block(index);
    if (mode === 0) this.size = Math.max(this.size, offset + length);
    this.modified();
  }

  seek(offset, target) {
    if (offset >= this.size) fail('ENXIO');
    let index = Math.floor(offset / BLOCK_BYTES);
    if (target === 'hole') while (this.blocks.has(index)) index++;
    else index = [...this.blocks.keys()].reduce((a, b) => (b >= index ? Math.min(a, b) : a), Infinity);
    const found = Math.max(offset, index * BLOCK_BYTES);
    return target === 'data' && found >= this.size ? fail('ENXIO') : Math.min(found, this.size);
  }

  erase(start, end) {
    for (const [index, block] of this.blocks) {
      const [from, to] = [start, end].map((at) => Math.min(Math.max(at - index * BLOCK_BYTES, 0), BLOCK_BYTES));
      block.fill(0, from, to);
      if (to - from < BLOCK_BYTES) continue;
      this.blocks.delete(index);
      this.disk.bytesUsed -= BLOCK_BYTES;
    }
  }

  setAttributes({ size, uid, gid, mode, atimeNs, mtimeNs }) {
    if (size !== undefined) {
      if (this.type !== 'file') fail(this.type === 'directory' ? 'EISDIR' : 'EINVAL');
      this.erase(size, Infinity);
      this.size = size;
      this.modified();
    }
    if (mode !== undefined && this.type === 'symlink') fail('ENOTSUP');
    if ((uid ?? gid) !== undefined && this.type !== 'directory') {
      this.permissions &= ~(SET_UID | (this.permissions & GROUP_EXECUTE ? SET_GID : 0));
    }
    this.uid = uid ?? this.uid;
    this.gid = gid ?? this.gid;
    this.permissions = (mode ?? this.permissions) & PERMISSION_MASK;
    this.atimeNs = atimeNs === 'now' ? this.disk.nowNs() : (atimeNs ?? this.atimeNs);
    this.mtimeNs = mtimeNs === 'now' ? this.disk.nowNs() : (mtimeNs ?? this.mtimeNs);
    if ((uid ?? gid ?? mode ?? atimeNs ?? mtimeNs) !== undefined) this.changed();
  }

  #block(index) {
    if (!this.blocks.has(index)) {
      if (this.disk.bytesUsed + BLOCK_BYTES > this.disk.capacityBytes) fail('ENOSPC');
      this.disk.bytesUsed += BLOCK_BYTES;
      this.blocks.set(index, Buffer.alloc(BLOCK_BYTES));
    }
    return this.blocks.get(index);
  }
}

/**
 * A literal tree maps paths to a file's text, to `{}` for a directory or to `{ target }` for a symbolic link. Parents
 * are implied.
 */
export class MemoryDisk {
  bytesUsed = 0;
  inodesMade = 0;
  #inodes = new Map();

  /** @param clock Stamps the files, to the millisecond: on a real disk, too, changes in quick succession share a time. */
  constructor(clock, { id = 'memory', tree = {}, capacityBytes = 2 ** 40, watching } = {}) {
    Object.assign(this, { clock, id, capacityBytes });
    /** As inotify's limits. `maxWatches` is what the system claims, and `watchesLeft` what other programs leave of it. */
    this.watching = { maxWatches: 100_000, watchesLeft: Infinity, maxEvents: 16_384, ...watching };
    this.root = this.#newInode({ mode: TYPE_BITS.directory | 0o755, uid: 0, gid: 0 });
    this.root.nlink = 2;
    this.add(tree);
  }

  get inodeCount() {
    return this.#inodes.size;
  }

  inodeOf({ ino }) {
    return this.#inodes.get(Number(ino));
  }

  add(tree) {
    const make = (path, type, permissions, target) => {
      if (!this.find(parentOf(path))) make(parentOf(path), 'directory', 0o755);
      return this.make(path, { mode: TYPE_BITS[type] | permissions, uid: 0, gid: 0, target });
    };
    for (const [text, value] of Object.entries(tree)) {
      const path = toBytes(text);
      if (typeof value === 'string') make(path, 'file', 0o644).write(Buffer.from(value), 0);
      else if (value.target !== undefined) make(path, 'symlink', 0o777, toBytes(value.target));
      else if (!this.find(path)) make(path, 'directory', 0o755);
    }
  }

  /** The literal tree, which names only those directories that are empty. */
  dump() {
    const tree = {};
    for (const [path, inode] of this.walk()) {
      if (inode.entries.size > 0) continue;
      const other = inode.type === 'symlink' ? { target: toText(inode.target) } : {};
      tree[toText(path)] = inode.type === 'file' ? inode.text() : other;
    }
    return tree;
  }

  /** Every `[path, inode]` but the root and the replica journal, parents first. */
  *walk(directory = this.root, prefix = '') {
    for (const [name, inode] of directory.entries) {
      if (`${prefix}/${name}` === JOURNAL_FOLDER) continue;
      yield [`${prefix}/${name}`, inode];
      yield* this.walk(inode, `${prefix}/${name}`);
    }
  }

  nowNs() {
    return BigInt(Math.floor(this.clock.wallMs())) * 1_000_000n;
  }

  find(path) {
    let inode = this.root;
    for (const name of namesOf(asPath(path))) {
      if (inode.type !== 'directory') fail('ENOTDIR');
      inode = inode.entries.get(name);
      if (!inode) return undefined;
    }
    return inode;
  }

  get(path) {
    return this.find(path) ?? fail('ENOENT');
  }

  directory(path) {
    const inode = this.get(path);
    return inode.type === 'directory' ? inode : fail('ENOTDIR');
  }

  make(path, file) {
    const parent = this.#parentOfNew(path);
    if (typeOf(file.mode) === 'symlink' && !file.target) fail('ENOENT');
    const inode = this.#newInode(file);
    if (parent.permissions & SET_GID) {
      inode.gid = parent.gid;
      if (inode.type === 'directory') inode.permissions |= SET_GID;
      else if (file.uid !== 0 && file.gid !== parent.gid && file.mode & GROUP_EXECUTE) inode.permissions &= ~SET_GID;
    }
    this.#attach(parent, nameOf(path), inode);
    return inode;
  }

  link(from, to) {
    const inode = this.get(from);
    const parent = this.#parentOfNew(to);
    if (inode.type === 'directory') fail('EPERM');
    this.#attach(parent, nameOf(to), inode);
  }

  rename(from, to, replace) {
    const [source, target] = [from, to].map((path) => this.directory(parentOf(asPath(path))));
    if (from === ROOT || to === ROOT) fail('EBUSY');
    const inode = this.get(from);
    const replaced = this.find(to);
    if (replaced && !replace) fail('EEXIST');
    if (replaced === inode) return;
    if (isWithin(to, from)) fail('EINVAL');
    if (isWithin(from, to)) fail('ENOTEMPTY');
    // The name that is replaced gives one event, as it gets its new inode.
    const { watchers } = target;
    target.watchers = new Set();
    try {
      if (replaced) this.remove(to, inode.type === 'directory');
    } finally {
      target.watchers = watchers;
    }
    this.#detach(source, nameOf(from));
    this.#attach(target, nameOf(to), inode);
    inode.tell('self');
  }

  remove(path, isDirectory) {
    const inode = this.get(path);
    if (isDirectory !== (inode.type === 'directory')) fail(isDirectory ? 'ENOTDIR' : 'EISDIR');
    if (path === ROOT) fail('EBUSY');
    if (inode.entries.size > 0) fail('ENOTEMPTY');
    this.#detach(this.get(parentOf(path)), nameOf(path));
    this.freeIfUnused(inode);
  }

  freeIfUnused(inode) {
    if (inode.nlink > 0 || inode.opens > 0) return;
    inode.erase(0, Infinity);
    this.#inodes.delete(inode.ino);
    inode.tell('self');
  }

  /** Takes the lowest free number, as ext4 does. */
  #newInode(file) {
    let ino = 2;
    while (this.#inodes.has(ino)) ino++;
    this.#inodes.set(ino, new Inode(this, ino, file));
    return this.#inodes.get(ino);
  }

  #parentOfNew(path) {
    return this.find(path) ? fail('EEXIST') : this.directory(parentOf(path));
  }

  #attach(parent, name, inode) {
    parent.entries.set(name, inode);
    this.#countLinks(parent, inode, 1);
    parent.tell('name', name);
  }

  #detach(parent, name) {
    this.#countLinks(parent, parent.entries.get(name), -1);
    parent.entries.delete(name);
    parent.tell('name', name);
  }

  #countLinks(parent, inode, change) {
    inode.nlink += inode.type === 'directory' ? 2 * change : change;
    if (inode.type === 'directory') parent.nlink += change;
    inode.changed();
    parent.modified();
  }
}
