import { type Steps, stepwise, wait } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import { MAX_IO_BYTES, SYNC_MODES, type SyncMode } from '../../../base/files/attributes';
import { modeWithoutSetId } from '../../../base/files/permissions';
import type { OpenFile } from '../../../federal/file-system';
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

  const read = stepwise(function* (call: NfsCall): Steps<void> {
    const { input, output } = call;
    const handle = readHandle(input);
    const offset = input.u64();
    const count = Math.min(input.u32(), MAX_IO_BYTES);
    call.charge.replyBytes = count;

    const hint = handles.hintFor(handle);
    const target = (hint && (yield* wait(openFiles.openAt(hint)))) ?? (yield* wait(handles.resolve(handle)));
    const { size } = (call.subject = target.attributes);
    checkRead(target.attributes, call.caller);
    // The reply shows the file as it was when its size was taken.
    const length = Math.min(count, size - offset);
    const data = length > 0 ? yield* wait(openFiles.use(target, 'read', (file) => file.read(offset, length))) : NOTHING;

    writeOptionalAttributes(call, target.attributes);
    output.u32(data.length).boolean(data.length < length || offset + data.length >= size);
    output.finalOpaque(data);
  });

  const write = stepwise(function* (call: NfsCall): Steps<void> {
    const { input, output, caller } = call;
    const handle = readHandle(input);
    const offset = input.u64();
    const count = input.u32();
    const stability = input.upTo(FILE_SYNC);
    const sent = input.opaque(Infinity);

    const target = yield* wait(handles.resolve(handle));
    checkWrite(target.attributes, caller);
    if (count > sent.length) throw new FsError('EINVAL');
    if (!Number.isSafeInteger(offset + count)) throw new FsError('EFBIG');
    const data = sent.subarray(0, Math.min(count, MAX_IO_BYTES));
    const sync = SYNC_MODES[stability] ?? 'all';

    // The store's kernel clears the set-ID bits by itself, unless the node writes as root.
    const mode = isRoot && caller.uid !== 0 && count > 0 ? modeWithoutSetId(target.attributes) : undefined;
    if (mode !== undefined) yield* wait(openFiles.use(target, 'read-write', (file) => file.setAttributes({ mode })));
    const written = yield* wait(
      count > 0
        ? openFiles.write(target, { data, offset, sync })
        : openFiles.use(target, 'read-write', (file) => writeNothing(file, sync)),
    );
    writeWccData(call, shownAs(target, written.attributes));
    output.u32(data.length).u32(stability).fixed(written.verifier);
  });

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
