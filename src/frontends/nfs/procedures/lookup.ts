import { FsError } from '../../../base/errors';
import { typeOf } from '../../../base/files/attributes';
import { checkDirectory, MAY_EXECUTE } from '../../../base/files/permissions';
import { join, parentOf } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import type { RenameGuard } from '../rename-guard';
import { checkName, readDirOpArgs, readHandle, writeOptionalAttributes } from '../types';

/** The procedures with which a client resolves a path. */
export function lookupProcedures(fileSystem: FileSystem, handles: HandleCache, guard: RenameGuard) {
  async function lookup(call: NfsCall): Promise<void> {
    const { directory, name } = readDirOpArgs(call.input);

    const parent = await guard.resolve(call, directory);
    call.subject = parent.attributes;
    checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
    const path =
      name === '.' ? parent.path : name === '..' ? parentOf(parent.path) : join(parent.path, checkName(name));
    const attributes = name === '.' ? parent.attributes : await fileSystem.stat(path);
    await guard.confirm(call);

    call.output.bytes(handles.handleOf({ path, attributes }));
    writeOptionalAttributes(call, attributes);
    writeOptionalAttributes(call, parent.attributes);
  }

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

  return { lookup, readlink };
}
