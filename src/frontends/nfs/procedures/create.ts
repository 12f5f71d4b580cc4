import { orElse, type Steps, stepwise, wait } from '../../../base/awaitable';
import { NS_PER_SECOND, nsOf } from '../../../base/clock';
import { asNoAnswer, FsError, hasCode, ignoring } from '../../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  FILE_TYPES,
  type FileType,
  isSameFile,
  type NewFile,
  PERMISSION_MASK,
  SET_GID,
  SET_UID,
  STICKY,
  TYPE_BITS,
  typeOf,
} from '../../../base/files/attributes';
import {
  type Caller,
  checkDirectory,
  hasOwnersRights,
  MAY_EXECUTE,
  MAY_WRITE,
  mayUseGroup,
  permits,
} from '../../../base/files/permissions';
import { type Bytes, join, MAX_PATH_BYTES, type Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import { actualOf, changing, expecting, type LocatedFile, mayHaveRunBefore, type NfsCall, shownAs } from '../call';
import type { HandleCache } from '../handle-cache';
import type { OpenFileCache } from '../open-file-cache';
import type { RenameGuard } from '../rename-guard';
import { NfsError } from '../status';
import {
  checkName,
  type DirOpArgs,
  isDots,
  readChanges,
  readDevice,
  readDirOpArgs,
  readHandle,
  TYPE_NUMBERS,
  writeOptionalAttributes,
  writeWccData,
} from '../types';
import type { Warn } from '../warnings';
import type { StableStorage } from './stable-storage';

const UNCHECKED = 0;
const EXCLUSIVE = 2;
const DEFAULT_MODES = { directory: 0o700, symlink: 0o777, other: 0o600 };
/** Marks a file whose exclusive CREATE has not yet stored its verifier. No program has a use for this mode. */
const UNFINISHED_MODE = STICKY;

type Step = (file: LocatedFile) => Promise<Attributes>;
type MayBeOwn = (found: Attributes) => boolean | Promise<boolean>;

interface NewName {
  readonly parent: LocatedFile;
  readonly path: Path;
  /** The node that has it, once this call has made a regular file there. */
  home?: number;
}

/** The mode and owners that open(2) or mkdir(2) would give the file. The client has applied its umask. */
function newFileIn(directory: Attributes, caller: Caller, type: FileType, asked: AttributeChanges): NewFile {
  const inherited = directory.mode & SET_GID;
  const uid = caller.uid === 0 ? (asked.uid ?? 0) : caller.uid;
  const ownGid = asked.gid !== undefined && mayUseGroup(caller, asked.gid) ? asked.gid : caller.gid;
  const gid = inherited ? directory.gid : ownGid;
  let mode = type === 'symlink' ? DEFAULT_MODES.symlink : asked.mode;
  if (type === 'directory') mode = ((mode ?? DEFAULT_MODES.directory) & ~(SET_UID | SET_GID)) | inherited;
  else mode = (mode ?? DEFAULT_MODES.other) & (mayUseGroup(caller, gid) ? PERMISSION_MASK : ~SET_GID);
  return { mode: TYPE_BITS[type] | mode, uid, gid };
}

/** The procedures that make a name. */
export function createProcedures(
  fileSystem: FileSystem,
  handles: HandleCache,
  guard: RenameGuard,
  openFiles: OpenFileCache,
  storage: StableStorage,
  warn: Warn,
) {
  const serverUid = process.geteuid?.() ?? 0;
  const startedNs = nsOf(Date.now());

  /**
   * A call that may have run before gets NFS3ERR_IO in place of EEXIST, since it may have met the file that it made itself.
   * Mostly the file at `path` shows that it has not, and then this gives the call its true answer. For `catch`.
   */
  async function explain(call: NfsCall, path: Path, error: unknown, mayBeOwn: MayBeOwn): Promise<never> {
    const isInDoubt = mayHaveRunBefore(call) && hasCode(error, 'EEXIST');
    const found = isInDoubt && (await orElse(fileSystem.stat(path), asNoAnswer));
    if (!found || (await mayBeOwn(found))) throw error;
    await guard.confirm(call);
    throw new NfsError('EXIST');
  }

  /** Whether the file's owner and change time allow that an earlier run made it, here or in the server before this one. */
  function mayHaveMade({ caller, mayHaveActed }: NfsCall, file: Attributes): boolean {
    return hasOwnersRights(file, caller) && (mayHaveActed || file.ctimeNs < startedNs);
  }

  /** Tests whether a file is as the call would have left it. Its caller has had no answer, and so has put nothing into it. */
  function isAsMade(call: NfsCall, path: Path, type: FileType, target?: Bytes): MayBeOwn {
    return async (found) => {
      if (typeOf(found.mode) !== type || !mayHaveMade(call, found)) return false;
      if (type === 'symlink') return (await fileSystem.readlink(path)) === target;
      return type !== 'directory' || (await fileSystem.list(path, 0)).entries.length === 0;
    };
  }

  /** Where a name would go. It does not check that the caller may write there. */
  const findNewName = stepwise(function* (call: NfsCall, { directory, name }: DirOpArgs): Steps<NewName> {
    const parent = yield* wait(guard.resolve(call, directory));
    checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
    if (isDots(name)) throw new FsError('EEXIST');
    return { parent, path: join(parent.path, checkName(name)) };
  });

  /** As in the kernel, EEXIST comes before EACCES. */
  const checkMayAdd = stepwise(function* (call: NfsCall, { parent, path }: NewName): Steps<void> {
    if (permits(parent.attributes, call.caller, MAY_WRITE)) return;
    throw new FsError((yield* wait(orElse(fileSystem.stat(path), asNoAnswer))) ? 'EEXIST' : 'EACCES');
  });

  const describeNew = stepwise(function* (call: NfsCall, newName: NewName, type: FileType, asked: AttributeChanges) {
    const { caller } = call;
    yield* wait(checkMayAdd(call, newName));
    if (serverUid !== 0 && caller.uid !== 0 && caller.uid !== serverUid) {
      warn(
        `NFS refused to make a file for user ${caller.uid}, as it would belong to user ${serverUid}, ` +
          'who runs this node; run the nodes as root to serve several users.',
      );
      throw new FsError('EACCES');
    }
    return newFileIn(newName.parent.attributes, caller, type, asked);
  });

  /** Applies what a `NewFile` cannot say, and answers. */
  function finishNew(call: NfsCall, newName: NewName, made: Attributes, asked: AttributeChanges): Promise<void> {
    const size = typeOf(made.mode) === 'file' && asked.size !== made.size ? asked.size : undefined;
    const [atimeNs, mtimeNs] = [asked.atimeNs, asked.mtimeNs].map((time) => (time === 'now' ? undefined : time));
    const changes = { size, atimeNs, mtimeNs };
    return finish(call, newName, made, (file) => storage.setAttributes(file, call.caller, changes));
  }

  /** Saves the new name while it runs `step`, whose file may have moved on by the time that it is tried again. Then answers. */
  async function finish(call: NfsCall, { path, parent, home }: NewName, made: Attributes, step: Step): Promise<void> {
    const file = { path, attributes: made };
    const handle = handles.handleOf(file);
    let tries = 0;
    const stepping = storage.finish(async () => step(tries++ === 0 ? file : await handles.resolve(handle)));
    const [attributes, directory] = await Promise.all([stepping, storage.syncNames(parent, home)]);
    writeCreated(call, { path, attributes }, directory);
  }

  function writeCreated(call: NfsCall, file: LocatedFile, directory: Attributes | undefined): void {
    call.output.boolean(true).bytes(handles.handleOf(file));
    writeOptionalAttributes(call, file.attributes);
    writeWccData(call, directory);
  }

  /** @returns `undefined` if the name is taken. */
  const createFile = stepwise(function* (
    call: NfsCall,
    newName: NewName,
    asked: AttributeChanges,
  ): Steps<Attributes | undefined> {
    try {
      const file = yield* wait(describeNew(call, newName, 'file', asked));
      const expected = expecting(newName.parent);
      const opening = fileSystem.open(newName.path, { access: 'read-write', create: file, exclusive: true, expected });
      const opened = yield* wait(changing(call, opening));
      openFiles.adopt(opened);
      newName.home = opened.home;
      return opened.attributes;
    } catch (error) {
      if (hasCode(error, 'EEXIST')) return undefined;
      throw error;
    }
  });

  async function existingFile(call: NfsCall, path: Path): Promise<LocatedFile> {
    const attributes = await orElse(fileSystem.stat(path), ignoring('ENOENT'));
    if (!attributes) throw new FsError('EIO', 'a file was removed while it was being made');
    await guard.confirm(call);
    if (typeOf(attributes.mode) !== 'file') throw new NfsError('EXIST');
    return { path, attributes };
  }

  async function create(call: NfsCall): Promise<void> {
    const named = readDirOpArgs(call.input);
    const how = call.input.upTo(EXCLUSIVE);
    if (how === EXCLUSIVE) return createExclusively(call, named);
    const asked = readChanges(call.input);

    const newName = await findNewName(call, named);
    const made = await createFile(call, newName, asked);
    if (made) return finishNew(call, newName, made, asked);
    if (how !== UNCHECKED)
      return explain(call, newName.path, new FsError('EEXIST'), isAsMade(call, newName.path, 'file'));
    // As open(2) does with O_CREAT, this may truncate a file but leaves its mode and owner.
    const attributes = await storage.setAttributes(await existingFile(call, newName.path), call.caller, {
      size: asked.size,
    });
    writeCreated(call, { path: newName.path, attributes }, newName.parent.attributes);
  }

  /** The client's verifier is kept in the file's times until the client sets them, so any node knows a repeated call. */
  async function createExclusively(call: NfsCall, named: DirOpArgs): Promise<void> {
    const { input, caller } = call;
    // Some disks keep only 31 bits of seconds.
    const readHalf = () => BigInt(input.u32() % 2 ** 31) * NS_PER_SECOND;
    const stamp = { mtimeNs: readHalf(), atimeNs: readHalf() };

    const newName = await findNewName(call, named);
    const made = await createFile(call, newName, { mode: UNFINISHED_MODE });
    const found = made ?? (await existingFile(call, newName.path)).attributes;
    if (!made) {
      const { mode, size, mtimeNs, atimeNs } = found;
      const isStamped = mtimeNs === stamp.mtimeNs && atimeNs === stamp.atimeNs && hasOwnersRights(found, caller);
      const wasCutShort = (mode & PERMISSION_MASK) === UNFINISHED_MODE && mayHaveMade(call, found);
      if (size > 0 || !(isStamped || wasCutShort)) throw new NfsError('EXIST');
    }

    await finish(call, newName, found, (file) => storage.setTimesThenMode(file, stamp, DEFAULT_MODES.other));
  }

  async function make(
    call: NfsCall,
    named: DirOpArgs,
    type: FileType,
    asked: AttributeChanges,
    contents: Pick<NewFile, 'rdev' | 'target'> = {},
  ): Promise<void> {
    const newName = await findNewName(call, named);
    const file = await describeNew(call, newName, type, asked);
    const making = fileSystem.make(newName.path, { ...file, ...contents }, expecting(newName.parent));
    const made = await orElse(changing(call, making), (error: unknown) =>
      explain(call, newName.path, error, isAsMade(call, newName.path, type, contents.target)),
    );
    await finishNew(call, newName, made, asked);
  }

  function mkdir(call: NfsCall): Promise<void> {
    return make(call, readDirOpArgs(call.input), 'directory', readChanges(call.input));
  }

  function symlink(call: NfsCall): Promise<void> {
    const named = readDirOpArgs(call.input);
    const asked = readChanges(call.input);
    const target = call.input.bytes();
    if (target.length > MAX_PATH_BYTES) throw new FsError('ENAMETOOLONG');
    if (target === '' || target.includes('\0')) throw new FsError('EINVAL');
    return make(call, named, 'symlink', asked, { target });
  }

  function mknod(call: NfsCall): Promise<void> {
    const named = readDirOpArgs(call.input);
    const typeNumber = call.input.u32();
    const type = FILE_TYPES.find((candidate) => TYPE_NUMBERS[candidate] === typeNumber);
    if (type === 'fifo' || type === 'socket') return make(call, named, type, readChanges(call.input));
    if (type !== 'block' && type !== 'character') throw new NfsError('BADTYPE');

    const asked = readChanges(call.input);
    const rdev = readDevice(call.input);
    if (rdev === undefined) throw new FsError('EINVAL');
    if (call.caller.uid !== 0) throw new FsError('EPERM');
    return make(call, named, type, asked, { rdev });
  }

  async function link(call: NfsCall): Promise<void> {
    const handle = readHandle(call.input);
    const named = readDirOpArgs(call.input);

    const source = await guard.resolve(call, handle);
    const newName = await findNewName(call, named);
    await checkMayAdd(call, newName);
    const existing = call.actedOn && (await orElse(fileSystem.stat(newName.path), asNoAnswer));
    const file = actualOf(source);
    const linking = () =>
      orElse(
        changing(call, fileSystem.link(source.path, newName.path, expecting(source, newName.parent)), file),
        (error: unknown) => explain(call, newName.path, error, (found) => isSameFile(found, file)),
      );
    const attributes = existing && isSameFile(existing, file) ? existing : await linking();
    // Programs that link a file tend to remove its older name next.
    handles.noteAt(attributes, newName.path);

    writeOptionalAttributes(call, shownAs(source, attributes));
    writeWccData(call, await storage.syncNames(newName.parent));
  }

  return { create, mkdir, symlink, mknod, link };
}
