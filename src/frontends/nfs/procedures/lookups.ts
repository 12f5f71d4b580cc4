import { type Steps, stepwise, wait } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import { MAX_IO_BYTES, typeOf } from '../../../base/files/attributes';
import { checkDirectory, MAY_EXECUTE, MAY_READ, permits } from '../../../base/files/permissions';
import { type Bytes, join, type Name, parentOf, toBytes } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { LocatedFile, NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import { MAX_HANDLE_BYTES } from '../handle-codec';
import type { RenameGuard } from '../rename-guard';
import { padded } from '../rpc/xdr';
import { NfsError } from '../status';
import { ATTRIBUTES_BYTES, checkName, readDirOpArgs, readHandle, writeOptionalAttributes } from '../types';

const COOKIE_VERIFIER_BYTES = 8;
/** Cookies come from names and never go out of date, so the verifier is always zero. */
const COOKIE_VERIFIER = toBytes(new Uint8Array(COOKIE_VERIFIER_BYTES));
const DOTS = [
  { name: toBytes('.'), cookie: 1 },
  { name: toBytes('..'), cookie: 2 },
];
/** The directory's attributes, the verifier, the end of the list and `eof`. */
const FRAME_BYTES = ATTRIBUTES_BYTES + COOKIE_VERIFIER_BYTES + 8;
/** "Another follows", the file's id, the name's length and the cookie. */
const ENTRY_BYTES = 24;
const PLUS_BYTES = ATTRIBUTES_BYTES + 8 + MAX_HANDLE_BYTES;
/** Entries are examined this many at a time. */
const BATCH_SIZE = 64;

interface Listed {
  readonly name: Bytes;
  readonly cookie: number;
  readonly ino?: number | undefined;
}

/** Two entries with one cookie go into the same reply, since the client asks next for what follows that cookie. */
function countFitting(entries: readonly Listed[], roomBytes: number, isPlus: boolean): number {
  let count = 0;
  let bytes = 0;
  for (const [index, { name, cookie }] of entries.entries()) {
    bytes += ENTRY_BYTES + padded(name.length) + (isPlus ? PLUS_BYTES : 0);
    if (bytes > roomBytes || count >= BATCH_SIZE) break;
    if (entries[index + 1]?.cookie !== cookie) count = index + 1;
  }
  return count;
}

/** The procedures that read names: those with which a client resolves a path, and the listings. */
export function lookupProcedures(fileSystem: FileSystem, handles: HandleCache, guard: RenameGuard) {
  const lookup = stepwise(function* (call: NfsCall): Steps<void> {
    const { directory, name } = readDirOpArgs(call.input);

    const parent = yield* wait(guard.resolve(call, directory));
    call.subject = parent.attributes;
    checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
    const path =
      name === '.' ? parent.path : name === '..' ? parentOf(parent.path) : join(parent.path, checkName(name));
    const attributes = name === '.' ? parent.attributes : yield* wait(fileSystem.stat(path));
    yield* wait(guard.confirm(call));

    call.output.bytes(handles.handleOf({ path, attributes }));
    writeOptionalAttributes(call, attributes);
    writeOptionalAttributes(call, parent.attributes);
  });

  async function readlink(call: NfsCall): Promise<void> {
    const { path, attributes } = await guard.resolve(call, readHandle(call.input));
    call.subject = attributes;
    if (typeOf(attributes.mode) !== 'symlink') throw new FsError('EINVAL');
    // Nothing in a link's attributes shows that a directory above it has moved.
    const directory = parentOf(path);
    call.located.push({ path: directory, attributes: await fileSystem.stat(directory) });
    const target = await fileSystem.readlink(path);
    await guard.confirm(call);

    writeOptionalAttributes(call, attributes);
    call.output.bytes(target);
  }

  async function list(call: NfsCall, isPlus: boolean): Promise<void> {
    const { input, output } = call;
    const handle = readHandle(input);
    let after = input.u64();
    input.skip(COOKIE_VERIFIER_BYTES);
    // `dircount` is a hint, and heeding it would only cost round trips.
    if (isPlus) input.u32();
    const maxBytes = Math.min(input.u32(), MAX_IO_BYTES);
    call.charge.replyBytes = maxBytes;

    const directory = await guard.resolve(call, handle);
    call.subject = directory.attributes;
    checkDirectory(directory.attributes, call.caller, MAY_READ);
    if (maxBytes < FRAME_BYTES) throw new NfsError('TOOSMALL');
    writeOptionalAttributes(call, directory.attributes);
    output.fixed(COOKIE_VERIFIER);

    const start = output.length;
    let waiting: readonly Listed[] = DOTS.filter(({ cookie }) => cookie > after);
    let isLast = !Number.isSafeInteger(after);
    while (waiting.length > 0 || !isLast) {
      const roomBytes = maxBytes - FRAME_BYTES - (output.length - start);
      if (waiting.length === 0) {
        const numbered = isPlus ? 0 : Math.floor(roomBytes / ENTRY_BYTES);
        ({ entries: waiting, isLast } = await fileSystem.list(directory.path, after, { numbered }));
        continue;
      }
      const batch = waiting.slice(0, countFitting(waiting, roomBytes, isPlus));
      if (batch.length === 0) break;
      await writeEntries(call, directory, batch, isPlus);
      after = batch.at(-1)?.cookie ?? after;
      waiting = waiting.slice(batch.length);
    }

    await guard.confirm(call);
    const isEnd = waiting.length === 0;
    if (!isEnd && output.length === start) throw new NfsError('TOOSMALL');
    output.boolean(false).boolean(isEnd);
  }

  /** A name stays listed even if its node is lost or it has just gone, so that no error can shorten a listing. */
  async function examine(directory: LocatedFile, { name, ino }: Listed): Promise<LocatedFile | undefined> {
    // Only a listing without PLUS has the numbers, and it needs nothing else.
    if (ino !== undefined) return undefined;
    if (name === '.') return directory;
    try {
      const path = name === '..' ? parentOf(directory.path) : join(directory.path, name as Name);
      return { path, attributes: await fileSystem.stat(path) };
    } catch (error) {
      if (error instanceof FsError) return undefined;
      throw error;
    }
  }

  async function writeEntries(call: NfsCall, directory: LocatedFile, entries: Listed[], isPlus: boolean) {
    const { output } = call;
    const maySearch = permits(directory.attributes, call.caller, MAY_EXECUTE);
    const files = await Promise.all(entries.map((entry) => examine(directory, entry)));
    for (const [index, { name, cookie, ino }] of entries.entries()) {
      const file = files[index];
      output.boolean(true).u64(ino ?? file?.attributes.ino ?? cookie);
      output.bytes(name).u64(cookie);
      if (!isPlus) continue;
      const shown = maySearch ? file : undefined;
      writeOptionalAttributes(call, shown?.attributes);
      output.boolean(shown !== undefined);
      if (shown) output.bytes(handles.handleOf(shown));
    }
  }

  return {
    lookup,
    readlink,
    readdir: (call: NfsCall) => list(call, false),
    readdirplus: (call: NfsCall) => list(call, true),
  };
}
