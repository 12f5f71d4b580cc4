import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { MAX_NAME_BYTES } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import { readHandle, writeOptionalAttributes } from '../types';

const PAGE_BYTES = 4096;
const PREFERRED_LISTING_BYTES = 64 << 10;
/** ext4's, the lowest of the usual disks. */
const MAX_LINKS = 65_000;
const HAS_LINKS = 0x01;
const HAS_SYMLINKS = 0x02;
const IS_HOMOGENEOUS = 0x08;
const CAN_SET_TIME = 0x10;

/** The procedures that describe the file system as a whole. */
export function volumeProcedures(fileSystem: FileSystem, handles: HandleCache) {
  async function begin(call: NfsCall): Promise<void> {
    const { attributes } = await handles.resolve(readHandle(call.input));
    writeOptionalAttributes(call, attributes);
  }

  async function fsstat(call: NfsCall): Promise<void> {
    await begin(call);
    const { bytesTotal, bytesFree, bytesAvailable, filesTotal, filesFree } = await fileSystem.space();
    const unchangingSeconds = 0;
    call.output.u64(bytesTotal).u64(bytesFree).u64(bytesAvailable);
    call.output.u64(filesTotal).u64(filesFree).u64(filesFree).u32(unchangingSeconds);
  }

  async function fsinfo(call: NfsCall): Promise<void> {
    await begin(call);
    const { output } = call;
    const writeTransferSizes = () => output.u32(MAX_IO_BYTES).u32(MAX_IO_BYTES).u32(PAGE_BYTES);
    const timeStep = { seconds: 0, nanoseconds: 1 };
    writeTransferSizes(); // READ: the largest, the best and the best multiple.
    writeTransferSizes(); // WRITE.
    output.u32(PREFERRED_LISTING_BYTES).u64(Number.MAX_SAFE_INTEGER);
    output.u32(timeStep.seconds).u32(timeStep.nanoseconds);
    output.u32(HAS_LINKS | HAS_SYMLINKS | IS_HOMOGENEOUS | CAN_SET_TIME);
  }

  async function pathconf(call: NfsCall): Promise<void> {
    await begin(call);
    const traits = { refusesLongNames: true, restrictsChown: true, ignoresCase: false, preservesCase: true };
    call.output.u32(MAX_LINKS).u32(MAX_NAME_BYTES);
    for (const trait of Object.values(traits)) call.output.boolean(trait);
  }

  return { fsstat, fsinfo, pathconf };
}
