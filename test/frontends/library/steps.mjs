// Random calls of every `fs` and `FileHandle` method. A step's `run(side)` gives a result that must not depend on whether
// `side.fs` is Node's or a federation's.
import { constants, Dirent, existsSync, lstatSync, readdirSync, Stats, statSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import { isRoot } from '../../support/needs.mjs';

const { O_APPEND, O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_RDWR, O_WRONLY } = constants;
const { boolean, constantFrom: oneOf, nat } = fc;
const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));

// Each `..` follows a name and each link's target ends in one, so no path leaves the sequence's directory.
const name = oneOf('d', 'e', 'f', 'g', 'l', 'm', 'é');
const inner = weighted(
  [8, name],
  [6, fc.tuple(oneOf('d', 'd', 'e', 'l'), name).map((parts) => parts.join('/'))],
  [1, fc.tuple(name, oneOf('/', '//', '/./', '/../', '/e/'), name).map((parts) => parts.join(''))],
);
const ending = weighted([30, oneOf('')], [3, oneOf('/')], [1, oneOf('/.', '/..', `/${'n'.repeat(256)}`)]);
const path = fc.tuple(inner, ending).map((parts) => parts.join(''));
const target = fc.tuple(oneOf('', '', '$ROOT/'), inner, oneOf('', '', '', '/')).map((parts) => parts.join(''));

// The library gives Node 20's results. Against a later version, the inputs leave out the cases where Node has changed.
const isNode20 = process.versions.node.startsWith('20.');

// An ordinary user keeps its own access, so that the trees can be compared.
const mode = isRoot ? oneOf(0o644, 0o600, 0o755, 0o777, 0o1777, 0o2750, 0, '640') : oneOf(0o700, 0o755, 0o777, '750');
// Later versions' `copyFile` also copies the owner.
const id = isRoot ? oneOf(-1, 0, isNode20 ? 1234 : 0) : oneOf(-1, -1, 0, process.getuid());
// Later versions do not cut a time to whole microseconds.
const time = isNode20
  ? oneOf(0, 1_000_000_000.123456, '86400', new Date(1_700_000_000_123))
  : oneOf(0, 1_000_000_000.015625, '86400', new Date(1_700_000_000_125));
const text = oneOf('', 'x', 'héllo\n', 'one\ntwo\n', 'abcdefghij'.repeat(900));
const position = oneOf(null, null, 0, 3, 5000);
const encoding = oneOf(undefined, 'utf8', 'hex', 'latin1');
const nameEncoding = oneOf(undefined, 'buffer', 'latin1');
const writeFlag = oneOf(undefined, undefined, 'w', 'wx', 'a', 'ax', 'r+', 'r', 'as');
const openFlags = weighted(
  [5, oneOf('r', 'r', 'r+', 'r+', 'w', 'w+', 'wx', 'a', 'a+', 'ax+', 'rs+')],
  [1, oneOf(O_NOFOLLOW, O_DIRECTORY, O_CREAT, O_RDWR | O_CREAT | O_NOFOLLOW, O_WRONLY | O_APPEND, 'bad')],
);
const switches = (...keys) => fc.record(Object.fromEntries(keys.map((key) => [key, boolean()])), { requiredKeys: [] });

/** A directory's size and link count are its file system's own business. */
export function describeStats(stats) {
  const { mode, uid, gid, size, nlink } = stats;
  return { isStats: stats instanceof Stats, mode, uid, gid, ...(stats.isDirectory() ? {} : { size, nlink }) };
}

const describeTimes = ({ atimeMs, mtimeMs, mtime }) => ({ atimeMs, mtimeMs, mtime });

function describeEntry(entry) {
  if (!(entry instanceof Dirent)) return entry;
  return [entry.parentPath, entry.name, entry.isFile(), entry.isDirectory(), entry.isSymbolicLink()];
}

function orUndefined(look) {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Whether a walk of the plain tree that follows links could go round in circles. */
function hasLinkToDirectory(folder) {
  return readdirSync(folder, { withFileTypes: true }).some((entry) => {
    const child = `${folder}/${entry.name}`;
    return entry.isDirectory() ? hasLinkToDirectory(child) : orUndefined(() => statSync(child).isDirectory());
  });
}

const isDirectory = (file) => orUndefined(() => statSync(file).isDirectory());
const isRealDirectory = (file) => orUndefined(() => lstatSync(file.replace(/\/$/, '')).isDirectory());

/** `skip` names the cases where Node's own result is a matter of chance, or where docs/reference/library.md says that they differ. */
const FS_STEPS = {
  access: { args: [path, nat(7)], run: ({ fs, at }, file, wanted) => fs.access(at(file), wanted) },
  appendFile: { args: [path, text], run: ({ fs, at }, file, data) => fs.appendFile(at(file), data) },
  chmod: { args: [path, mode], run: ({ fs, at }, file, bits) => fs.chmod(at(file), bits) },
  chown: { args: [path, id, id], run: ({ fs, at }, file, uid, gid) => fs.chown(at(file), uid, gid) },
  lchown: { args: [path, id, id], run: ({ fs, at }, file, uid, gid) => fs.lchown(at(file), uid, gid) },
  copyFile: {
    args: [path, path, oneOf(0, 0, constants.COPYFILE_EXCL, constants.COPYFILE_FICLONE)],
    skip: ({ at }, from, to) => isDirectory(at(from)) && orUndefined(() => !lstatSync(at(to)).isDirectory()),
    run: ({ fs, at }, from, to, flags) => fs.copyFile(at(from), at(to), flags),
  },
  cp: {
    args: [inner, inner, switches('recursive', 'force', 'errorOnExist', 'dereference', 'preserveTimestamps')],
    skip: ({ at, root }, from, to, options) =>
      // Node looks at both paths at once, and reports whichever fails first.
      (!existsSync(at(from)) && (to.includes('/') || options.dereference)) ||
      (options.recursive &&
        isDirectory(at(from)) &&
        (options.dereference || to.includes('/')) &&
        hasLinkToDirectory(root)),
    // How far a failed copy of a tree got depends on the order of the listing.
    isUnorderedFailure: ({ at }, error, from, to) => isDirectory(at(from)) && ![at(from), at(to)].includes(error.path),
    run: ({ fs, at }, from, to, options) => fs.cp(at(from), at(to), options),
  },
  link: { args: [path, path], run: ({ fs, at }, from, to) => fs.link(at(from), at(to)) },
  lstat: {
    args: [path, switches('bigint')],
    run: async ({ fs, at }, file, options) => describeStats(await fs.lstat(Buffer.from(at(file)), options)),
  },
  stat: {
    args: [inner, switches('bigint')],
    run: async ({ fs, at }, file, options) => describeStats(await fs.stat(pathToFileURL(at(file)), options)),
  },
  statfs: {
    args: [path],
    run: async ({ fs, at }, file) =>
      Object.keys(await fs.statfs(at(file)))
        .filter((key) => key !== 'frsize') // Node 20 does not have it.
        .sort(),
  },
  utimes: {
    args: [path, time, time],
    run: ({ fs, at }, file, ...times) =>
      fs.utimes(at(file), ...times).then(() => fs.stat(at(file)).then(describeTimes)),
  },
  lutimes: {
    args: [inner, time, time],
    run: ({ fs, at }, file, ...times) =>
      fs
        .lutimes(at(file), ...times)
        .then(() => fs.lstat(at(file)))
        .then(({ mtimeMs }) => mtimeMs),
  },
  mkdir: {
    weight: 3,
    args: [path, fc.record({ recursive: boolean(), mode }, { requiredKeys: [] })],
    run: ({ fs, at }, file, options) => fs.mkdir(at(file), options),
  },
  mkdtemp: {
    args: [inner],
    async run({ fs, at }, prefix) {
      const made = await fs.mkdtemp(at(prefix)).catch(({ code, syscall }) => Promise.reject({ code, syscall }));
      const stats = await fs.stat(made);
      await fs.rmdir(made);
      return [made.replace(/[a-zA-Z0-9]{6}$/, '*'), describeStats(stats)];
    },
  },
  open: {
    weight: 3,
    args: [nat(1), path, openFlags, mode],
    async run({ fs, at, handles }, slot, file, flags, bits) {
      const handle = await fs.open(at(file), flags, bits);
      await handles[slot].close();
      handles[slot] = handle;
    },
  },
  opendir: {
    args: [path, switches('recursive')],
    async run({ fs, at }, file, options) {
      const entries = [];
      for await (const entry of await fs.opendir(at(file), options)) entries.push(describeEntry(entry));
      return entries.sort();
    },
    skip: (_, file, options) => options.recursive && file.includes('..'),
  },
  readdir: {
    args: [path, switches('recursive', 'withFileTypes'), nameEncoding],
    skip: ({ root }, file, { recursive, withFileTypes }) =>
      recursive && (file.includes('..') || (!withFileTypes && hasLinkToDirectory(root))),
    async run({ fs, at }, file, options, encoding) {
      const entries = await fs.readdir(at(file), options.recursive ? options : { ...options, encoding });
      return entries.map(describeEntry);
    },
  },
  readFile: { weight: 2, args: [path, encoding], run: ({ fs, at }, file, encoding) => fs.readFile(at(file), encoding) },
  readlink: { args: [path, nameEncoding], run: ({ fs, at }, file, encoding) => fs.readlink(at(file), encoding) },
  realpath: { args: [path, nameEncoding], run: ({ fs, at }, file, encoding) => fs.realpath(at(file), encoding) },
  rename: {
    weight: 5,
    args: [path, path],
    // Versions of Linux differ in which of these two faults they report.
    skip: ({ at }, from, to) =>
      [from, to].some((file) => file.endsWith('/')) && !isRealDirectory(at(from)) && isDirectory(at(to)),
    run: ({ fs, at }, from, to) => fs.rename(at(from), at(to)),
  },
  rm: {
    args: [path, switches('recursive', 'force')],
    skip: (_, file, options) => options.recursive && file.includes('..'),
    run: ({ fs, at }, file, options) => fs.rm(at(file), options),
  },
  rmdir: { weight: 2, args: [path], run: ({ fs, at }, file) => fs.rmdir(at(file)) },
  symlink: {
    weight: 2,
    args: [target, path],
    run: ({ fs, at, root }, text, file) => fs.symlink(text.replace('$ROOT', root), at(file)),
  },
  truncate: {
    args: [path, oneOf(undefined, 2, 70_000, -1)],
    run: ({ fs, at }, file, size) => fs.truncate(at(file), size),
  },
  unlink: { weight: 2, args: [path], run: ({ fs, at }, file) => fs.unlink(at(file)) },
  writeFile: {
    weight: 3,
    args: [
      path,
      fc.oneof(text, fc.array(text, { maxLength: 2 })),
      fc.record({ flag: writeFlag, mode, flush: boolean() }),
    ],
    run: ({ fs, at }, file, data, options) => fs.writeFile(at(file), data, options),
  },
  createReadStream: {
    args: [path, oneOf({}, { start: 2 }, { end: 4 }, { start: 1, end: 6000, highWaterMark: 1000 })],
    run: ({ fs, at }, file, options) => buffer(fs.createReadStream(at(file), options)),
  },
  createWriteStream: {
    args: [path, fc.array(text, { maxLength: 3 }), oneOf({}, { flags: 'a' }, { flags: 'r+', start: 2, flush: true })],
    run: ({ fs, at }, file, chunks, options) => pipeline(chunks, fs.createWriteStream(at(file), options)),
  },
};

/** What a lock that nobody contests must give. Node has none. */
async function asIfLocked(handle) {
  const isOpen = handle.fd !== -1;
  if (!isOpen || (await handle.stat()).isDirectory()) throw { code: isOpen ? 'EISDIR' : 'EBADF' };
}

const codeOnly = ({ code }) => Promise.reject({ code });

async function closingAfter(handle, work) {
  try {
    return await work();
  } finally {
    await handle.close();
  }
}

const HANDLE_STEPS = {
  appendFile: { args: [text], run: (handle, data) => handle.appendFile(data) },
  chmod: { args: [mode], run: (handle, bits) => handle.chmod(bits) },
  chown: { args: [id, id], run: (handle, uid, gid) => handle.chown(uid, gid) },
  close: { args: [], run: (handle) => handle.close().then(() => handle.fd) },
  datasync: { args: [], run: (handle) => handle.datasync() },
  sync: { args: [], run: (handle) => handle.sync() },
  stat: { args: [switches('bigint')], run: async (handle, options) => describeStats(await handle.stat(options)) },
  truncate: { args: [oneOf(0, 4, 9999)], run: (handle, size) => handle.truncate(size) },
  utimes: {
    args: [time, time],
    run: (handle, ...times) => handle.utimes(...times).then(() => handle.stat().then(describeTimes)),
  },
  readFile: { args: [encoding], run: (handle, encoding) => handle.readFile(encoding) },
  writeFile: { args: [text, encoding], run: (handle, data, encoding) => handle.writeFile(data, encoding) },
  read: {
    weight: 2,
    args: [nat(3), oneOf(0, 4, 7, 99), position, boolean()],
    async run(handle, offset, length, position, isNamed) {
      const buffer = Buffer.alloc(12, '.');
      const reading = isNamed
        ? handle.read({ buffer, offset, length, position })
        : handle.read(buffer, offset, length, position);
      return { ...(await reading) };
    },
  },
  readv: {
    args: [position],
    run: async (handle, position) => ({ ...(await handle.readv([Buffer.alloc(3), new Uint16Array(4)], position)) }),
  },
  write: {
    weight: 2,
    args: [text, position, boolean()],
    async run(handle, data, position, isText) {
      const writing = isText
        ? handle.write(data, position)
        : handle.write(Buffer.from(`>${data}`), 1, undefined, position);
      return (await writing).bytesWritten;
    },
  },
  writev: {
    args: [fc.array(text, { maxLength: 3 }), position],
    run: async (handle, parts, position) =>
      (
        await handle.writev(
          parts.map((part) => Buffer.from(part)),
          position,
        )
      ).bytesWritten,
  },
  createReadStream: {
    args: [oneOf({}, { start: 1, end: 5 })],
    run: (handle, options) => closingAfter(handle, () => buffer(handle.createReadStream(options))),
  },
  createWriteStream: {
    args: [text],
    run: (handle, data) => closingAfter(handle, () => pipeline([data], handle.createWriteStream())),
  },
  readLines: {
    args: [],
    run: (handle) =>
      closingAfter(handle, async () => {
        const lines = [];
        for await (const line of handle.readLines()) lines.push(line);
        return lines;
      }),
  },
  readableWebStream: {
    args: [],
    async run(handle) {
      // Node's own never lets go of a handle whose web stream has failed.
      if (handle.fd !== -1) await handle.read(Buffer.alloc(1), 0, 1, 0);
      return closingAfter(handle, () => buffer(handle.readableWebStream({ type: 'bytes' })));
    },
  },
  lock: {
    args: [oneOf('shared', 'exclusive')],
    run: (handle, type) => handle.lock?.(type).then(() => handle.unlock(), codeOnly) ?? asIfLocked(handle),
  },
  unlock: { args: [], run: (handle) => handle.unlock?.().catch(codeOnly) ?? asIfLocked(handle) },
};

const onHandle = ({ args, run, weight }) => ({
  weight,
  args: [nat(1), ...args],
  run: ({ handles }, slot, ...rest) => run(handles[slot], ...rest),
});

/** By method name; those of a `FileHandle` start with `handle.`. */
export const STEPS = {
  ...FS_STEPS,
  ...Object.fromEntries(Object.entries(HANDLE_STEPS).map(([method, step]) => [`handle.${method}`, onHandle(step)])),
};

export const anyStep = weighted(
  ...Object.entries(STEPS).map(([method, { args, weight = 1 }]) => [
    weight,
    fc.record({ method: fc.constant(method), member: nat(3), args: fc.tuple(...args) }, { noNullPrototype: true }),
  ]),
);
