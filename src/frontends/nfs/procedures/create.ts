import {
  type AttributeChanges,
  type Attributes,
  FILE_TYPES,
  type FileType,
  type NewFile,
  PERMISSION_MASK,
  SET_GID,
  SET_UID,
  STICKY,
  TYPE_BITS,
  typeOf,
} from '../../../base/files/attributes';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { join, MAX_PATH_BYTES, type Path } from '../../../base/path';
import { checkDirectory, mayUseGroup, MAY_EXECUTE, MAY_WRITE, permits } from '../../../base/files/permissions';
import type { NfsCall } from '../call';
import { changing, confirmPaths, resolvePath } from '../rename-guard';
import { isAsMade, judgeFailure } from './repeated-creates';
import { expecting, type LocatedFile } from '../search';
import { attributesIfAny, finishing, settle } from './stable-storage';
import { NfsError } from '../status';
import {
  checkName,
  isDots,
  NS_PER_SECOND,
  type DirOpArgs,
  readChanges,
  readDevice,
  readDirOpArgs,
  TYPE_NUMBERS,
  writeWccData,
  writeOptionalAttributes,
} from '../types';
import { changeAttributes } from './attributes';

const UNCHECKED = 0;
const EXCLUSIVE = 2;
const DEFAULT_MODES = { directory: 0o700, symlink: 0o777, other: 0o600 };
/** Marks a file whose exclusive CREATE has not yet stored its verifier. No program has a use for this mode. */
const UNFINISHED_MODE = STICKY;

export interface NewName {
  readonly parent: LocatedFile;
  readonly path: Path;
}

/** Where a name would go. It does not check that the caller may write there. */
export async function findPlace(call: NfsCall, { directory, name }: DirOpArgs): Promise<NewName> {
  const parent = await resolvePath(call, directory);
  checkDirectory(parent.attributes, call.caller, MAY_EXECUTE);
  if (isDots(name)) throw new FsError('EEXIST');
  return { parent, path: join(parent.path, checkName(name)) };
}

/** As in the kernel, a name that is taken counts before a directory that is closed. */
export async function checkMayAdd(call: NfsCall, { parent, path }: NewName): Promise<void> {
  if (permits(parent.attributes, call.caller, MAY_WRITE)) return;
  throw new FsError((await attributesIfAny(call, path)) ? 'EEXIST' : 'EACCES');
}

async function describeNew(call: NfsCall, place: NewName, type: FileType, asked: AttributeChanges): Promise<NewFile> {
  const { caller, server } = call;
  await checkMayAdd(call, place);
  if (server.uid !== 0 && caller.uid !== 0 && caller.uid !== server.uid) {
    server.gate.warn(
      `NFS refused to make a file for user ${caller.uid}, as it would belong to user ${server.uid}, ` +
        'who runs this node; run the nodes as root to serve several users.',
    );
    throw new FsError('EACCES');
  }

  const directory = place.parent.attributes;
  const inherited = directory.mode & SET_GID;
  const uid = caller.uid === 0 ? (asked.uid ?? 0) : caller.uid;
  const ownGid = asked.gid !== undefined && mayUseGroup(caller, asked.gid) ? asked.gid : caller.gid;
  const gid = inherited ? directory.gid : ownGid;
  let mode = type === 'symlink' ? DEFAULT_MODES.symlink : asked.mode;
  if (type === 'directory') mode = ((mode ?? DEFAULT_MODES.directory) & ~(SET_UID | SET_GID)) | inherited;
  else mode = (mode ?? DEFAULT_MODES.other) & (mayUseGroup(caller, gid) ? PERMISSION_MASK : ~SET_GID);
  return { mode: TYPE_BITS[type] | mode, uid, gid };
}

/** Applies what a `NewFile` cannot say, and answers. */
async function finishNew(call: NfsCall, place: NewName, made: Attributes, asked: AttributeChanges): Promise<void> {
  const { path, parent } = place;
  const size = typeOf(made.mode) === 'file' && asked.size !== made.size ? asked.size : undefined;
  const [atimeNs, mtimeNs] = [asked.atimeNs, asked.mtimeNs].map((time) => (time === 'now' ? undefined : time));
  const [attributes, directory] = await Promise.all([
    finishingFile(call, { path, attributes: made }, (file) => changeAttributes(call, file, { size, atimeNs, mtimeNs })),
    settle(call, parent),
  ]);
  writeCreated(call, { path, attributes }, directory);
}

/** `finishing`, for a step on a file that may have moved on by the time that it is tried again. */
function finishingFile<Result>(
  call: NfsCall,
  file: LocatedFile,
  step: (file: LocatedFile) => Promise<Result>,
): Promise<Result> {
  const { handles } = call.server;
  const handle = handles.handleOf(file);
  let tries = 0;
  return finishing(call, async () => step(tries++ === 0 ? file : await handles.resolve(handle)));
}

function writeCreated(call: NfsCall, file: LocatedFile, directory: Attributes | undefined): void {
  call.output.boolean(true).bytes(call.server.handles.handleOf(file));
  writeOptionalAttributes(call, file.attributes);
  writeWccData(call, directory);
}

/** @returns `undefined` if the name is taken. */
async function createFile(call: NfsCall, place: NewName, asked: AttributeChanges): Promise<Attributes | undefined> {
  try {
    const file = await describeNew(call, place, 'file', asked);
    const options = { access: 'read-write', create: file, exclusive: true, expected: expecting(place.parent) } as const;
    const opened = await changing(call, call.server.fileSystem.open(place.path, options));
    call.server.openFiles.adopt(opened);
    return opened.attributes;
  } catch (error) {
    if (hasCode(error, 'EEXIST')) return undefined;
    throw error;
  }
}

async function existingFile(call: NfsCall, path: Path): Promise<LocatedFile> {
  const attributes = await call.server.fileSystem.stat(path).catch(ignoring('ENOENT'));
  if (!attributes) throw new FsError('EIO', 'a file was removed while it was being made');
  await confirmPaths(call);
  if (typeOf(attributes.mode) !== 'file') throw new NfsError('EXIST');
  return { path, attributes };
}

export async function create(call: NfsCall): Promise<void> {
  const named = readDirOpArgs(call.input);
  const how = call.input.upTo(EXCLUSIVE);
  if (how === EXCLUSIVE) return createExclusively(call, named);
  const asked = readChanges(call.input);

  const place = await findPlace(call, named);
  const made = await createFile(call, place, asked);
  if (made) return finishNew(call, place, made, asked);
  if (how !== UNCHECKED)
    return judgeFailure(call, place.path, new FsError('EEXIST'), isAsMade(call, place.path, 'file'));
  // As open(2) does with O_CREAT, this may truncate a file but leaves its mode and owner.
  const attributes = await changeAttributes(call, await existingFile(call, place.path), { size: asked.size });
  writeCreated(call, { path: place.path, attributes }, place.parent.attributes);
}

/** The client's verifier is kept in the file's times until the client sets them, so any node knows a repeated call. */
async function createExclusively(call: NfsCall, named: DirOpArgs): Promise<void> {
  const { input, caller, server } = call;
  // Some disks keep only 31 bits of seconds.
  const readHalf = () => BigInt(input.u32() % 2 ** 31) * NS_PER_SECOND;
  const stamp = { mtimeNs: readHalf(), atimeNs: readHalf() };

  const place = await findPlace(call, named);
  const made = await createFile(call, place, { mode: UNFINISHED_MODE });
  const target = made ? { path: place.path, attributes: made } : await existingFile(call, place.path);
  const { mode, size, uid, mtimeNs, atimeNs, ctimeNs } = target.attributes;
  const isUnfinished = (mode & PERMISSION_MASK) === UNFINISHED_MODE;
  if (!made) {
    const isStamped = mtimeNs === stamp.mtimeNs && atimeNs === stamp.atimeNs;
    const wasCutShort = isUnfinished && (call.mayHaveActed || ctimeNs < server.startedNs);
    const isCallers = size === 0 && (caller.uid === 0 || caller.uid === uid);
    if (!isCallers || !(isStamped || wasCutShort)) throw new NfsError('EXIST');
  }

  const [attributes, directory] = await Promise.all([
    finishingFile(call, target, (located) =>
      server.openFiles.use(located, 'read', async (file) => {
        await file.setAttributes(stamp);
        const after = await file.setAttributes({ mode: DEFAULT_MODES.other });
        await server.verifier.sync(file, false);
        return after;
      }),
    ),
    settle(call, place.parent),
  ]);
  writeCreated(call, { path: place.path, attributes }, directory);
}

async function make(
  call: NfsCall,
  named: DirOpArgs,
  type: FileType,
  asked: AttributeChanges,
  contents: Pick<NewFile, 'rdev' | 'target'> = {},
): Promise<void> {
  const place = await findPlace(call, named);
  const file = await describeNew(call, place, type, asked);
  const making = call.server.fileSystem.make(place.path, { ...file, ...contents }, expecting(place.parent));
  const made = await changing(call, making).catch((error: unknown) =>
    judgeFailure(call, place.path, error, isAsMade(call, place.path, type, contents.target)),
  );
  await finishNew(call, place, made, asked);
}

export function mkdir(call: NfsCall): Promise<void> {
  return make(call, readDirOpArgs(call.input), 'directory', readChanges(call.input));
}

export function symlink(call: NfsCall): Promise<void> {
  const named = readDirOpArgs(call.input);
  const asked = readChanges(call.input);
  const target = call.input.bytes();
  if (target.length > MAX_PATH_BYTES) throw new FsError('ENAMETOOLONG');
  if (target === '' || target.includes('\0')) throw new FsError('EINVAL');
  return make(call, named, 'symlink', asked, { target });
}

export function mknod(call: NfsCall): Promise<void> {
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
