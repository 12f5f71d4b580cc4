import { typeOf } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { join, parentOf } from '../../../base/path';
import { checkDirectory, MAY_EXECUTE } from '../../../base/files/permissions';
import type { NfsCall } from '../call';
import { confirmPaths, resolvePath } from '../rename-guard';
import { checkName, readHandle, readDirOpArgs, writeOptionalAttributes } from '../types';

export async function lookup(call: NfsCall): Promise<void> {
  const { fileSystem, handles } = call.server;
  const { directory, name } = readDirOpArgs(call.input);

  const parent = await resolvePath(call, directory);
  call.subject = parent.attributes;
  checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
  const path = name === '.' ? parent.path : name === '..' ? parentOf(parent.path) : join(parent.path, checkName(name));
  const attributes = name === '.' ? parent.attributes : await fileSystem.stat(path);
  await confirmPaths(call);

  call.output.bytes(handles.handleOf({ path, attributes }));
  writeOptionalAttributes(call, attributes);
  writeOptionalAttributes(call, parent.attributes);
}

export async function readlink(call: NfsCall): Promise<void> {
  const { path, attributes } = await resolvePath(call, readHandle(call.input));
  call.subject = attributes;
  if (typeOf(attributes.mode) !== 'symlink') throw new FsError('EINVAL');
  // Nothing in a link's attributes shows that a directory above it has moved.
  const directory = parentOf(path);
  call.located.push({ path: directory, attributes: await call.server.fileSystem.stat(directory) });
  const target = await call.server.fileSystem.readlink(path);
  await confirmPaths(call);

  writeOptionalAttributes(call, attributes);
  call.output.bytes(target);
}
