import { andThen, type Awaitable, type Steps, stepwise, wait } from '../../../base/awaitable';
import { type ErrorCode, FsError } from '../../../base/errors';
import { MAX_IO_BYTES, SYNC_MODES, type SyncMode } from '../../../base/files/attributes';
import { modeWithoutSetId } from '../../../base/files/permissions';
import type { Bytes } from '../../../base/path';
import type { OpenFile, ReadResult, SingleRead, SingleWrite } from '../../../federal/file-system';
import { type NfsCall, shownAs } from '../call';
import type { HandleCache } from '../handle-cache';
import type { OpenFileCache } from '../open-file-cache';
import { readHandle, writeOptionalAttributes, writeWccData } from '../types';
import type { Written } from '../write-verifier';
import { checkRead, checkRegular, checkWrite } from './rights';

/** UNSTABLE, DATA_SYNC and this are numbered in the order of `SYNC_MODES`. */
const FILE_SYNC = 2;
const NOTHING = new Uint8Array();

/** The procedures on a regular file's data. */
export function dataProcedures(handles: HandleCache, openFiles: OpenFileCache) {
  const { verifier } = openFiles;
  const isRoot = process.geteuid?.() === 0;

  async function writeNothing(file: OpenFile, sync: SyncMode): Promise<Written> {
    const [{ attributes }] = await Promise.all([file.stat(), sync !== 'none' && verifier.sync(file, sync === 'data')]);
    return { attributes, verifier: verifier.current };
  }

  const findAndRead = stepwise(function* (call: NfsCall, handle: Bytes, read: SingleRead): Steps<ReadResult> {
    const { offset } = read;
    const target = yield* wait(handles.resolve(handle));
    const attributes = (call.subject = target.attributes);
    checkRead(attributes, read.caller);
    // The reply shows the file as it was when its size was taken.
    const length = Math.min(read.length, attributes.size - offset);
    const data = length > 0 ? yield* wait(openFiles.use(target, 'read', (file) => file.read(offset, length))) : NOTHING;
    return { attributes, data };
  });

  function read(call: NfsCall): Awaitable<void> {
    const { input, output, caller } = call;
    const handle = readHandle(input);
    const offset = Math.min(input.u64(), Number.MAX_SAFE_INTEGER);
    const length = (call.charge.replyBytes = Math.min(input.u32(), MAX_IO_BYTES));

    const asked = { caller, offset, length };
    const single = handles.tryAt(handle, (file) => openFiles.readOnce(file, asked));
    const reading = andThen(single, (result) => result ?? findAndRead(call, handle, asked));
    return andThen(reading, ({ attributes, data }) => {
      writeOptionalAttributes(call, attributes);
      output.u32(data.length).boolean(data.length < length || offset + data.length >= attributes.size);
      output.finalOpaque(data);
    });
  }

  /** @param fault Of the arguments, which counts only after the caller's rights. */
  const findAndWrite = stepwise(function* (handle: Bytes, write: SingleWrite, fault?: ErrorCode): Steps<Written> {
    const { caller, data, sync } = write;
    const target = yield* wait(handles.resolve(handle));
    checkWrite(target.attributes, caller);
    if (fault) throw new FsError(fault);

    // The store's kernel clears the set-ID bits by itself, unless the node writes as root.
    const mode = isRoot && caller.uid !== 0 && data.length > 0 ? modeWithoutSetId(target.attributes) : undefined;
    if (mode !== undefined) yield* wait(openFiles.use(target, 'read-write', (file) => file.setAttributes({ mode })));
    const { attributes, verifier } = yield* wait(
      data.length > 0
        ? openFiles.write(target, write)
        : openFiles.use(target, 'read-write', (file) => writeNothing(file, sync)),
    );
    return { attributes: shownAs(target, attributes), verifier };
  });

  function write(call: NfsCall): Awaitable<void> {
    const { input, output, caller } = call;
    const handle = readHandle(input);
    const offset = input.u64();
    const count = input.u32();
    const stability = input.upTo(FILE_SYNC);
    const sent = input.opaque(Infinity);

    const data = sent.subarray(0, Math.min(count, MAX_IO_BYTES));
    const asked = { caller, data, offset, sync: SYNC_MODES[stability] ?? 'all' };
    const fault = count > sent.length ? 'EINVAL' : Number.isSafeInteger(offset + count) ? undefined : 'EFBIG';
    const single = fault || count === 0 ? undefined : handles.tryAt(handle, (file) => openFiles.writeOnce(file, asked));
    const writing = andThen(single, (written) => written ?? findAndWrite(handle, asked, fault));
    return andThen(writing, (written) => {
      writeWccData(call, written.attributes);
      output.u32(data.length).u32(stability).fixed(written.verifier);
    });
  }

  async function commit(call: NfsCall): Promise<void> {
    const { input, output } = call;
    const handle = readHandle(input);
    // The whole file is synced, whatever the offset and count.
    input.u64();
    input.u32();

    const target = await handles.resolve(handle);
    checkRegular(target.attributes);
    const written = await openFiles.use(target, 'read', (file) => writeNothing(file, 'all'));
    writeWccData(call, shownAs(target, written.attributes));
    output.fixed(written.verifier);
  }

  return { read, write, commit };
}
