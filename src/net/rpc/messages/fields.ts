// This folder is the message table: every request that one process can send another, with its fields, its reply and
// whether it may run twice. Each file has the messages for one receiver or one purpose. This one has the fields that
// several use.
import { FILE_TYPES, SHARINGS } from '../../../base/files/attributes';
import {
  bool,
  bytes,
  type Codec,
  f64,
  i64,
  type Infer,
  list,
  mapped,
  name,
  oneOf,
  optional,
  path,
  struct,
  text,
  u16,
  u32,
  u53,
} from '../codec';

export const nodeId = u16;
export const epoch = u53;
/** Chosen at random by whoever asks for a change, so that it is made once, whoever dies. 0 where that cannot matter. */
export const operation = u53;
export const fileType = oneOf(FILE_TYPES);

/** Of a range of names, held a byte to a character as names are. */
export const prefix = bytes as Codec<string>;

export const identity = struct({ ino: u53, generation: u32 });

export const expected = optional(list(struct({ path, ino: u53, generation: u32 })));

/** One that its holder gives back. Its id is unique among its home's. */
export const readToken = struct({ ino: u53, tokenId: u53 });
export type ReadToken = Infer<typeof readToken>;

export const attributes = struct({
  ino: u53,
  generation: u32,
  version: u53,
  mode: u32,
  nlink: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  size: u53,
  blocks: u53,
  atimeNs: i64,
  mtimeNs: i64,
  ctimeNs: i64,
  birthtimeNs: i64,
});

const timeChange = mapped(
  struct({ ns: optional(i64) }),
  (time: bigint | 'now') => ({ ns: time === 'now' ? undefined : time }),
  ({ ns }): bigint | 'now' => ns ?? 'now',
);

export const attributeChanges = struct({
  size: optional(u53),
  uid: optional(u32),
  gid: optional(u32),
  mode: optional(u32),
  atimeNs: optional(timeChange),
  mtimeNs: optional(timeChange),
});

export const newFile = struct({ mode: u32, uid: u32, gid: u32, rdev: optional(u32), target: optional(bytes) });

/** What a name in a virtual directory stands for. */
const bindingFields = struct({
  type: fileType,
  /** The primary first. Empty for a directory, whose own manager knows its homes. */
  homes: list(nodeId),
  /** Several nodes have this name, so their files must be compared before anything changes it. */
  collides: bool,
  /** For a conflict alias, the name that the file has in its store. */
  realName: optional(name),
});
export type Binding = Infer<typeof bindingFields>;

const plainBindings = new Map<number, Binding>();

/** Nearly all names are one of a few things, and a directory table holds many, so those share their objects. */
function shared(received: Binding): Binding {
  const { type, homes, collides, realName } = received;
  if (collides || realName !== undefined || homes.length > 1) return received;
  const key = (homes[0] ?? -1) * FILE_TYPES.length + FILE_TYPES.indexOf(type);
  if (!plainBindings.has(key)) plainBindings.set(key, received);
  return plainBindings.get(key) ?? received;
}

export const binding = mapped(bindingFields, (sent: Binding) => sent, shared);

/** One home's part of a virtual directory. */
export const directoryStat = struct({
  attributes,
  /** Made only to hold a file that was placed here, so it does not speak for the directory. */
  isStandIn: bool,
  /** Orders one home's answers. A new stand-in shows another home's change time, which may be later. */
  diskCtimeNs: i64,
  /** What its manager last said the whole directory goes by. */
  knownAs: optional(identity),
});
export type DirectoryStat = Infer<typeof directoryStat>;

export const lockFamily = oneOf(['range', 'whole'] as const);

export const fileLock = struct({
  family: lockFamily,
  owner: text,
  type: oneOf(['shared', 'exclusive', 'none'] as const),
  start: f64,
  end: f64,
  pid: u32,
  excludesStore: optional(bool),
});
export type WireLock = Infer<typeof fileLock>;

export const stripe = struct({ start: u53, end: f64, runBytes: u53, strideBytes: u53 });

/** `term` counts the file's primaries. `secondaries` are where to look for the next. */
export const opened = struct({
  handle: u53,
  incarnation: f64,
  term: u32,
  secondaries: list(nodeId),
  sharing: optional(oneOf(SHARINGS)),
});
export type OpenedHandle = Infer<typeof opened>;

/** A rename that takes more than one node. */
export const intent = struct({
  id: operation,
  from: path,
  to: path,
  isDirectory: bool,
  /** Of a file: which it is on each of its homes, and what it replaces. */
  sources: list(identity),
  targets: list(struct({ ino: u53, generation: u32, mtimeNs: i64 })),
  /** The nodes that may have their part still to do. */
  homes: list(nodeId),
  /** It has been finished on all but `homes`. */
  isOwed: bool,
});
export type Intent = Infer<typeof intent>;
