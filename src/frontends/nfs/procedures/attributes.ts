import { type AttributeChanges, type Attributes, typeOf } from '../../../base/files/attributes';
import { hasCode } from '../../../base/errors';
import { parentOf } from '../../../base/path';
import { MAY_EXECUTE, MAY_READ, MAY_WRITE, permits } from '../../../base/files/permissions';
import type { NfsCall } from '../call';
import { resolvePath } from '../rename-guard';
import { checkSetattr } from '../rights';
import { expecting, type LocatedFile, movedError, shownAs } from '../search';
import { finishing, syncDirectory } from './stable-storage';
import { NfsError } from '../status';
import { readChanges, readHandle, readTime, writeAttributes, writeWccData, writeOptionalAttributes } from '../types';

const READ = 0x01;
const LOOKUP = 0x02;
const MODIFY = 0x04;
const EXTEND = 0x08;
const DELETE = 0x10;
const EXECUTE = 0x20;

const DIRECTORY_RIGHTS = [
  [READ, MAY_READ],
  [LOOKUP, MAY_EXECUTE],
  [MODIFY | EXTEND | DELETE, MAY_WRITE | MAY_EXECUTE],
] as const;
const FILE_RIGHTS = [
  [READ, MAY_READ],
  [MODIFY | EXTEND, MAY_WRITE],
  [EXECUTE, MAY_EXECUTE],
] as const;

export async function getattr(call: NfsCall): Promise<void> {
  const { attributes } = await call.server.handles.resolve(readHandle(call.input));
  writeAttributes(call, attributes);
}

export async function access(call: NfsCall): Promise<void> {
  const handle = readHandle(call.input);
  const asked = call.input.u32();

  const { path, attributes } = await call.server.handles.resolve(handle);
  let granted = 0;
  for (const [rights, needed] of typeOf(attributes.mode) === 'directory' ? DIRECTORY_RIGHTS : FILE_RIGHTS) {
    if (permits(attributes, call.caller, needed)) granted |= rights;
  }
  if (call.server.isReadOnly(path)) granted &= ~(MODIFY | EXTEND | DELETE);
  writeOptionalAttributes(call, attributes);
  call.output.u32(asked & granted);
}

export async function setattr(call: NfsCall): Promise<void> {
  const handle = readHandle(call.input);
  const changes = readChanges(call.input);
  const guardNs = call.input.boolean() ? readTime(call.input) : undefined;

  const target = await resolvePath(call, handle);
  if (guardNs !== undefined && guardNs !== target.attributes.ctimeNs) throw new NfsError('NOT_SYNC');
  writeWccData(call, await changeAttributes(call, target, changes));
}

/** Checks the caller's right to the changes, makes them and puts them on disk. */
export async function changeAttributes(
  call: NfsCall,
  target: LocatedFile,
  asked: AttributeChanges,
): Promise<Attributes> {
  const { fileSystem, openFiles, verifier } = call.server;
  const changes = checkSetattr(target.attributes, call.caller, asked);
  if (Object.values(changes).every((change) => change === undefined)) return target.attributes;

  const type = typeOf(target.attributes.mode);
  if (type === 'file') {
    const after = await openFiles.use(target, changes.size === undefined ? 'read' : 'read-write', (file) =>
      file.setAttributes(changes),
    );
    await finishing(call, () => openFiles.use(target, 'read', (file) => verifier.sync(file, false)));
    return shownAs(target, after);
  }
  const after = await fileSystem.setAttributes(target.path, changes, expecting(target)).catch((error: unknown) => {
    throw hasCode(error, 'EIDRM', 'ENOENT', 'ENOTDIR') ? movedError() : error;
  });
  await syncDirectory(call, type === 'directory' ? target.path : parentOf(target.path));
  return shownAs(target, after);
}
