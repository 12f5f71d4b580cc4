// What a single file system would do, one operation at a time. States are plain data and never change.
import { isWithin, nameOf, parentOf } from '#dist/base/path.js';

/** Locks tell this many bytes apart. One more stands for all that follow. */
export const LOCKABLE_BYTES = 3;

const EMPTY = { size: 0, marks: {} };
const OPEN_ERRORS = { directory: 'EISDIR', symlink: 'ELOOP' };

/** Text with each run of zeros as `<count>`, so that sparse files stay short. */
export const abridge = (text) => text.replace(/\0+/g, (zeros) => `<${zeros.length}>`);

function textOf({ size, marks }, offset = 0, length = Infinity) {
  const end = Math.min(size, offset + length);
  let [text, next] = ['', offset];
  const skipTo = (position) => (text += position > next ? `<${position - next}>` : '');
  for (const position of Object.keys(marks).map(Number)) {
    if (position < offset || position >= end) continue;
    skipTo(position);
    text += marks[position];
    next = position + 1;
  }
  return skipTo(end);
}

const filtered = (object, keep) => Object.fromEntries(Object.entries(object).filter(([key, it]) => keep(key, it)));

function written({ size, marks }, text, offset) {
  const added = Object.fromEntries([...text].map((mark, index) => [offset + index, mark]));
  return { size: Math.max(size, offset + text.length), marks: { ...marks, ...added } };
}

const newFile = (type, mode, rest) => ({ type, mode, contents: EMPTY, version: undefined, oldVersions: [], ...rest });

/** `names`, `handles`: the id of each one's file. `locks`: the type of each `FILE FAMILY BYTE HANDLE`. */
export function initialState(tree) {
  const state = { names: {}, files: {}, handles: {}, locks: {} };
  const add = (path, file) => {
    if (path !== '/') add(parentOf(path), newFile('directory', 0o755));
    state.names[path] = path;
    state.files[path] = file;
  };
  add('/', newFile('directory', 0o755));
  for (const [path, value] of Object.entries(tree)) {
    if (typeof value === 'string') add(path, newFile('file', 0o644, { contents: written(EMPTY, value, 0) }));
    else add(path, value.target ? newFile('symlink', 0o777, value) : newFile('directory', 0o755));
  }
  return state;
}

/** States share most of their tables and files, so each is spelt out once. */
const spellings = new WeakMap();

function spelt(value, spell) {
  if (typeof value !== 'object') return value;
  if (!spellings.has(value)) spellings.set(value, spell(value));
  return spellings.get(value);
}

/** Equal for equal states. */
export function keyOf(state) {
  const spellTable = (table) =>
    Object.keys(table)
      .sort()
      .map((key) => `${key}=${spelt(table[key], JSON.stringify)}`)
      .join();
  return Object.values(state)
    .map((table) => spelt(table, spellTable))
    .join('|');
}

/** `{ path: description }`, as `describeFile` gives it. */
export function treeOf({ names, files }) {
  const describe = ({ type, mode, contents, target }) => describeFile(type, mode, target ?? textOf(contents));
  return Object.fromEntries(Object.entries(names).map(([path, id]) => [path, describe(files[id])]));
}

export const describeFile = (type, mode, text) => `${type} ${mode.toString(8)} ${text}`;

const fileAt = (state, path) => state.files[state.names[path]];
const childrenOf = (state, path) => Object.keys(state.names).filter((it) => it !== '/' && parentOf(it) === path);

function parentError(state, path) {
  const parent = fileAt(state, parentOf(path));
  if (!parent) return parentError(state, parentOf(path)) || 'ENOENT';
  return parent.type !== 'directory' && 'ENOTDIR';
}

const absenceError = (state, path) => parentError(state, path) || (!fileAt(state, path) && 'ENOENT');
const presenceError = (state, path) => parentError(state, path) || (fileAt(state, path) && 'EEXIST');
const typeError = (state, path, codes) => absenceError(state, path) || codes[fileAt(state, path).type];

/** Any of the errors that apply may be given: which comes first is the business of the front ends' tests. */
function unless(errors, succeed) {
  const codes = errors.filter(Boolean);
  return codes.length > 0 ? { codes } : succeed();
}

const withFile = (state, id, changes) => ({
  ...state,
  files: { ...state.files, [id]: { ...state.files[id], ...changes } },
});
const withName = (state, path, id) => ({ ...state, names: { ...state.names, [path]: id } });
const withHandle = (state, handle, id) => ({ ...state, handles: { ...state.handles, [handle]: id } });
const without = (table, gone) => filtered(table, (key) => key !== gone);

function withContents(state, id, contents) {
  const { version, oldVersions, contents: old } = state.files[id];
  if (textOf(old) === textOf(contents)) return state;
  return withFile(state, id, { contents, version: undefined, oldVersions: oldVersions.concat(version ?? []) });
}

function truncated(state, id, size) {
  return withContents(state, id, { size, marks: filtered(state.files[id].contents.marks, (at) => at < size) });
}

/** Forgets the files that have neither a name nor a handle. */
function swept(state) {
  const used = new Set([...Object.values(state.names), ...Object.values(state.handles)]);
  return { ...state, files: filtered(state.files, (id) => used.has(id)) };
}

function attributesOf(state, id) {
  const { type, mode, contents, target } = state.files[id];
  const paths = Object.keys(state.names).filter((path) => state.names[path] === id);
  if (type !== 'directory') return { type, mode, nlink: paths.length, size: target?.length ?? contents.size };
  const subdirectories = childrenOf(state, paths[0]).filter((path) => fileAt(state, path).type === 'directory');
  return { type, mode, nlink: 2 + subdirectories.length };
}

/** `shows` is the file whose `ino` and `version` come with the answer. */
const showing = (state, id) => ({ state, shows: id, value: attributesOf(state, id) });

function make(state, { id, path }, file) {
  return unless([presenceError(state, path)], () => showing(withName(withFile(state, id, file), path, id), id));
}

function remove(state, path, errors) {
  return unless(errors, () => ({ state: swept({ ...state, names: without(state.names, path) }) }));
}

function rename(state, { path: from, to, replace }) {
  const [source, target] = [fileAt(state, from), fileAt(state, to)];
  const isReplacing = source && target && source !== target;
  const errors = [
    absenceError(state, from),
    parentError(state, to),
    target && !replace && 'EEXIST',
    from !== to && source?.type === 'directory' && isWithin(to, from) && 'EINVAL',
    isReplacing && childrenOf(state, to).length > 0 && 'ENOTEMPTY',
    isReplacing && source.type === 'directory' && target.type !== 'directory' && 'ENOTDIR',
    isReplacing && source.type !== 'directory' && target.type === 'directory' && 'EISDIR',
  ];
  return unless(errors, () => {
    if (source === target) return { state };
    const moved = ([path, id]) => [isWithin(path, from) ? to + path.slice(from.length) : path, id];
    return {
      state: swept({ ...state, names: Object.fromEntries(Object.entries(without(state.names, to)).map(moved)) }),
    };
  });
}

function open(state, operation) {
  const { id, path, handle, create, exclusive } = operation;
  if (create && (exclusive || !fileAt(state, path))) {
    const { codes, state: next } = make(state, operation, newFile('file', 0o644));
    return codes ? { codes } : { state: withHandle(next, handle, id), value: { created: true } };
  }
  return unless([typeError(state, path, OPEN_ERRORS)], () => ({
    state: withHandle(state, handle, state.names[path]),
    value: { created: false },
  }));
}

function lock(state, { handle, family, type, start, end }) {
  const prefixes = [];
  for (let byte = start; byte < Math.min(end, LOCKABLE_BYTES + 1); byte++) {
    prefixes.push(`${state.handles[handle]} ${family} ${byte} `);
  }
  const own = prefixes.map((prefix) => prefix + handle);
  const others = filtered(state.locks, (key) => !own.includes(key));
  const conflicts = ([key, held]) => prefixes.some((it) => key.startsWith(it)) && [held, type].includes('exclusive');
  if (type === 'none') return { state: { ...state, locks: others } };
  return unless([Object.entries(others).some(conflicts) && 'EAGAIN'], () => ({
    state: { ...state, locks: { ...others, ...Object.fromEntries(own.map((key) => [key, type])) } },
  }));
}

const stat = (state, { path }) => unless([absenceError(state, path)], () => showing(state, state.names[path]));
const contentsOf = (state, handle) => state.files[state.handles[handle]].contents;

/** Each gives `{ codes }`, or `{ state, value?, shows? }`. */
const OPERATIONS = {
  stat,
  lookup: stat,
  cachedStat: stat,
  readlink: (state, { path }) =>
    unless([typeError(state, path, { file: 'EINVAL', directory: 'EINVAL' })], () => ({
      state,
      value: { target: fileAt(state, path).target },
    })),
  list: (state, { path }) =>
    unless([typeError(state, path, { file: 'ENOTDIR', symlink: 'ENOTDIR' })], () => ({ state })),
  listed: (state, { path }) => ({ state, value: { type: fileAt(state, path)?.type } }),

  mkdir: (state, operation) => make(state, operation, newFile('directory', 0o755)),
  symlink: (state, operation) => make(state, operation, newFile('symlink', 0o777, { target: operation.target })),
  link: (state, { path, to }) =>
    unless([typeError(state, path, { directory: 'EPERM' }), presenceError(state, to)], () =>
      showing(withName(state, to, state.names[path]), state.names[path]),
    ),
  rename,
  unlink: (state, { path }) => remove(state, path, [typeError(state, path, { directory: 'EISDIR' })]),
  rmdir: (state, { path }) =>
    remove(state, path, [
      typeError(state, path, { file: 'ENOTDIR', symlink: 'ENOTDIR' }),
      childrenOf(state, path).length > 0 && 'ENOTEMPTY',
    ]),
  chmod: (state, { path, mode }) =>
    unless([typeError(state, path, { symlink: 'ENOTSUP' })], () => ({
      state: withFile(state, state.names[path], { mode }),
    })),
  truncate: (state, { path, size }) =>
    unless([typeError(state, path, { directory: 'EISDIR', symlink: 'EINVAL' })], () => ({
      state: truncated(state, state.names[path], size),
    })),

  open,
  fstat: (state, { handle }) => showing(state, state.handles[handle]),
  read: (state, { handle, offset, length }) => ({
    state,
    value: { text: textOf(contentsOf(state, handle), offset, length) },
  }),
  write(state, { handle, text, offset }) {
    const old = contentsOf(state, handle);
    return {
      state: withContents(state, state.handles[handle], written(old, text, offset === 'end' ? old.size : offset)),
    };
  },
  ftruncate: (state, { handle, size }) => ({ state: truncated(state, state.handles[handle], size) }),
  flush: (state) => ({ state }),
  lock,
  convert(state, operation) {
    const held = state.locks[`${state.handles[operation.handle]} whole 0 ${operation.handle}`];
    return held === operation.type ? { state } : lock(state, { ...operation, type: 'none' });
  },
  close(state, { handle }) {
    const locks = filtered(state.locks, (key) => !key.endsWith(` ${handle}`));
    return { state: swept({ ...state, locks, handles: without(state.handles, handle) }) };
  },
};

const OBSERVATIONS = new Set(['stat', 'lookup', 'cachedStat', 'readlink', 'list', 'listed', 'fstat', 'read', 'flush']);

/** Whether it changes nothing, wherever it is placed. */
export const isObservation = ({ operation, result }) => result.code !== undefined || OBSERVATIONS.has(operation.kind);

/** The outcome if `operation` comes next. */
export const predict = (state, operation) => OPERATIONS[operation.kind](state, operation);

/** A file keeps its number and shares it with no other; its version never returns once its contents have changed. */
function identified(state, id, { ino, version }) {
  const file = state.files[id];
  if (file.ino === undefined ? Object.values(state.files).some((it) => it.ino === ino) : file.ino !== ino) return;
  if (file.oldVersions.includes(version)) return;
  const isNews = file.ino === undefined || (file.version === undefined && file.type === 'file');
  return isNews ? withFile(state, id, { ino, version: file.type === 'file' ? version : undefined }) : state;
}

/** The next state, or `undefined` if `operation` cannot have had `result` in this one. */
export function advance(state, { operation, result }) {
  if (operation.waitMs !== undefined && result.code === 'EINTR') return state;
  const { codes, state: next, value = {}, shows } = predict(state, operation);
  if (codes || result.code) return codes?.includes(result.code) ? state : undefined;
  // 1 is how a directory says that it does not count its subdirectories.
  const given = result.type === 'directory' && result.nlink === 1 ? { ...result, nlink: value.nlink } : result;
  if (Object.entries(value).some(([field, expected]) => given[field] !== expected)) return undefined;
  return shows === undefined ? next : identified(next, shows, result);
}

/** The atomic steps of a call. One with `after` follows that step. `names` are all that a directory can hold. */
export function stepsOf(call, names) {
  const { operation, result } = call;
  if (operation.family === 'whole') {
    // flock(2) lets go of the old lock before it tries for one of another type.
    const convert = { ...call, operation: { ...operation, kind: 'convert' }, result: {} };
    return [convert, { ...call, after: convert }];
  }
  if (result.code !== undefined) return [call];
  if (operation.kind === 'open' && operation.truncate && !result.created) {
    return [call, { ...call, after: call, operation: { kind: 'ftruncate', handle: operation.handle, size: 0 } }];
  }
  if (operation.kind !== 'list') return [call];
  const paths = [...new Set([...names, ...Object.keys(result.entries)])].map((name) => childOf(operation.path, name));
  const listed = (path) => ({
    ...call,
    operation: { kind: 'listed', path },
    result: { type: result.entries[nameOf(path)] },
  });
  return [call, ...paths.map(listed)];
}

export const childOf = (directory, name) => `${directory === '/' ? '' : directory}/${name}`;
