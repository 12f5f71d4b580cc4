import { posix } from 'node:path';
import { FsError } from '../../../base/errors';
import { isDirectory, MAX_IO_BYTES } from '../../../base/files/attributes';
import { asPath, type Bytes, MAX_NAME_BYTES, ROOT, toBytes } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import { AUTH_SYS } from '../rpc/rpc';
import { readHandle, writeOptionalAttributes } from '../types';

const MAX_MOUNT_PATH_BYTES = 1024;
const PAGE_BYTES = 4096;
const PREFERRED_LISTING_BYTES = 64 << 10;
/** ext4's, the lowest of the usual disks. */
const MAX_LINKS = 65_000;
const HAS_LINKS = 0x01;
const HAS_SYMLINKS = 0x02;
const IS_HOMOGENEOUS = 0x08;
const CAN_SET_TIME = 0x10;

/** The procedures that describe the file system as a whole, and the MOUNT program, which gives a client its first handle. */
export function volumeProcedures(fileSystem: FileSystem, handles: HandleCache, allow: readonly string[]) {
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

  async function mnt({ input, output }: NfsCall): Promise<void> {
    const path = asPath(posix.resolve(ROOT, input.bytes(MAX_MOUNT_PATH_BYTES)) as Bytes);
    const attributes = await fileSystem.stat(path);
    if (!isDirectory(attributes)) throw new FsError('ENOTDIR');
    const flavorCount = 1;
    output.bytes(handles.handleOf({ path, attributes })).u32(flavorCount).u32(AUTH_SYS);
  }

  /** A mount is good on every node and through restarts, so no node could keep a true list of them. */
  function dump({ output }: NfsCall): void {
    output.boolean(false);
  }

  function umnt({ input }: NfsCall): void {
    input.bytes(MAX_MOUNT_PATH_BYTES);
  }

  function listExports({ output }: NfsCall): void {
    output.boolean(true).bytes(ROOT);
    for (const range of allow) output.boolean(true).bytes(toBytes(range));
    output.boolean(false).boolean(false);
  }

  return { fsstat, fsinfo, pathconf, mnt, dump, umnt, listExports };
}
