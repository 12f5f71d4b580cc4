import { andThen, type Awaitable, type Steps, stepwise, wait } from '../../../base/awaitable';
import { isDirectory } from '../../../base/files/attributes';
import { MAY_EXECUTE, MAY_READ, MAY_WRITE, permits } from '../../../base/files/permissions';
import type { Path } from '../../../base/path';
import type { NfsCall } from '../call';
import type { HandleCache } from '../handle-cache';
import type { RenameGuard } from '../rename-guard';
import { NfsError } from '../status';
import { readChanges, readHandle, readTime, writeAttributes, writeOptionalAttributes, writeWccData } from '../types';
import type { StableStorage } from './stable-storage';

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

/** The procedures that read and change attributes. */
export function attributeProcedures(
  handles: HandleCache,
  guard: RenameGuard,
  storage: StableStorage,
  isReadOnly: (path: Path) => boolean,
) {
  function getattr(call: NfsCall): Awaitable<void> {
    return andThen(handles.resolve(readHandle(call.input)), ({ attributes }) => writeAttributes(call, attributes));
  }

  const access = stepwise(function* (call: NfsCall): Steps<void> {
    const handle = readHandle(call.input);
    const asked = call.input.u32();

    const { path, attributes } = yield* wait(handles.resolve(handle));
    let granted = 0;
    for (const [rights, needed] of isDirectory(attributes) ? DIRECTORY_RIGHTS : FILE_RIGHTS) {
      if (permits(attributes, call.caller, needed)) granted |= rights;
    }
    if (isReadOnly(path)) granted &= ~(MODIFY | EXTEND | DELETE);
    writeOptionalAttributes(call, attributes);
    call.output.u32(asked & granted);
  });

  async function setattr(call: NfsCall): Promise<void> {
    const handle = readHandle(call.input);
    const changes = readChanges(call.input);
    const guardNs = call.input.boolean() ? readTime(call.input) : undefined;

    const target = await guard.resolve(call, handle);
    if (guardNs !== undefined && guardNs !== target.attributes.ctimeNs) throw new NfsError('NOT_SYNC');
    writeWccData(call, await storage.setAttributes(target, call.caller, changes));
  }

  return { getattr, access, setattr };
}
