import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { modeWithoutSetId } from '../../../base/files/permissions';
import type { NfsCall } from '../call';
import { checkRead, checkRegular, checkWrite } from '../rights';
import { shownAs } from '../search';
import { readHandle, writeWccData, writeOptionalAttributes } from '../types';

const UNSTABLE = 0;
const DATA_SYNC = 1;
const FILE_SYNC = 2;
const NOTHING = new Uint8Array();

export async function read(call: NfsCall): Promise<void> {
  const { input, output, server } = call;
  const handle = readHandle(input);
  const offset = input.u64();
  const count = Math.min(input.u32(), MAX_IO_BYTES);
  call.charge.replyBytes = count;

  const hint = server.handles.hintFor(handle);
  const target = (hint && (await server.openFiles.openAt(hint))) ?? (await server.handles.resolve(handle));
  const { size } = (call.subject = target.attributes);
  checkRead(target.attributes, call.caller);
  // The reply shows the file as it was when its size was taken.
  const length = Math.min(count, size - offset);
  const data = length > 0 ? await server.openFiles.use(target, 'read', (file) => file.read(offset, length)) : NOTHING;

  writeOptionalAttributes(call, target.attributes);
  output.u32(data.length).boolean(data.length < length || offset + data.length >= size);
  output.finalOpaque(data);
}

export async function write(call: NfsCall): Promise<void> {
  const { input, output, caller, server } = call;
  const handle = readHandle(input);
  const offset = input.u64();
  const count = input.u32();
  const stability = input.upTo(FILE_SYNC);
  const sent = input.opaque(Infinity);

  const target = await server.handles.resolve(handle);
  checkWrite(target.attributes, caller);
  if (count > sent.length) throw new FsError('EINVAL');
  if (!Number.isSafeInteger(offset + count)) throw new FsError('EFBIG');
  const data = sent.subarray(0, Math.min(count, MAX_IO_BYTES));

  await server.openFiles.use(target, 'read-write', async (file) => {
    // A node that is not root has the kernel clear them.
    const mode = server.uid === 0 && caller.uid !== 0 && count > 0 ? modeWithoutSetId(target.attributes) : undefined;
    if (mode !== undefined) await file.setAttributes({ mode });
    const verifier = count > 0 ? await server.verifier.write(file, data, offset) : server.verifier.current;
    const synced = stability === UNSTABLE ? undefined : server.verifier.sync(file, stability === DATA_SYNC);
    const [{ attributes }] = await Promise.all([file.stat(), synced]);
    if (synced && verifier !== server.verifier.current) throw new FsError('EIO', 'a write may be lost before its sync');
    writeWccData(call, shownAs(target, attributes));
    output.u32(data.length).u32(stability).fixed(verifier);
  });
}

export async function commit(call: NfsCall): Promise<void> {
  const { input, output, server } = call;
  const handle = readHandle(input);
  // The whole file is synced, whatever the offset and count.
  input.u64();
  input.u32();

  const target = await server.handles.resolve(handle);
  checkRegular(target.attributes);
  await server.openFiles.use(target, 'read', async (file) => {
    const [{ attributes }] = await Promise.all([file.stat(), server.verifier.sync(file, false)]);
    writeWccData(call, shownAs(target, attributes));
    output.fixed(server.verifier.current);
  });
}
