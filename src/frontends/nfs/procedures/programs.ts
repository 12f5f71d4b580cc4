// This folder has the procedures of NFS version 3 and of its MOUNT program (RFC 1813), a file for each group of them.
// Each reads its arguments, checks the caller's rights, acts on the `FileSystem` and writes its results. This file builds
// them, and gives them their numbers.
import type { Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { Procedure } from '../call';
import type { HandleCache } from '../handle-cache';
import type { OpenFileCache } from '../open-file-cache';
import type { OutageRetrier } from '../outage-retrier';
import type { RenameGuard } from '../rename-guard';
import type { Warn } from '../warnings';
import { attributeProcedures } from './attributes';
import { createProcedures } from './create';
import { dataProcedures } from './data';
import { lookupProcedures } from './lookups';
import { nameProcedures } from './names';
import { StableStorage } from './stable-storage';
import { volumeProcedures } from './volume';

export const VERSION = 3;
const NFS_PROGRAM = 100003;
export const MOUNT_PROGRAM = 100005;

export interface ProcedureSpec {
  readonly run: Procedure;
  /** What follows the status in the reply to a failure. Absent where the reply has no status. */
  readonly failure?: readonly ('attributes' | 'change')[];
  /** A second call with the same id gets the first reply. */
  readonly once?: true;
  /** On success, a new file's handle and attributes come before the parts of `failure`. */
  readonly creates?: true;
  /** On success, so many bytes come after those parts. */
  readonly resultBytes?: number;
}

const nothing: Procedure = () => undefined;

/** By program and procedure number. */
export type Programs = Readonly<Record<number, Readonly<Record<number, ProcedureSpec>>>>;

export function createPrograms(
  fileSystem: FileSystem,
  handles: HandleCache,
  guard: RenameGuard,
  openFiles: OpenFileCache,
  retrier: OutageRetrier,
  warn: Warn,
  { allow, isReadOnly }: { readonly allow: readonly string[]; readonly isReadOnly: (path: Path) => boolean },
): Programs {
  const storage = new StableStorage(fileSystem, openFiles, retrier);
  const { getattr, access, setattr } = attributeProcedures(handles, guard, storage, isReadOnly);
  const { lookup, readlink, readdir, readdirplus } = lookupProcedures(fileSystem, handles, guard);
  const { read, write, commit } = dataProcedures(handles, openFiles);
  const creating = createProcedures(fileSystem, handles, guard, openFiles, storage, warn);
  const { remove, rmdir, rename } = nameProcedures(fileSystem, handles, guard, openFiles, storage);
  const { fsstat, fsinfo, pathconf, mnt, dump, umnt, listExports } = volumeProcedures(fileSystem, handles, allow);

  return {
    [NFS_PROGRAM]: {
      0: { run: nothing },
      1: { run: getattr, failure: [] },
      2: { run: setattr, failure: ['change'], once: true },
      3: { run: lookup, failure: ['attributes'] },
      4: { run: access, failure: ['attributes'] },
      5: { run: readlink, failure: ['attributes'] },
      6: { run: read, failure: ['attributes'] },
      7: { run: write, failure: ['change'], once: true, resultBytes: 16 },
      8: { run: creating.create, failure: ['change'], once: true, creates: true },
      9: { run: creating.mkdir, failure: ['change'], once: true, creates: true },
      10: { run: creating.symlink, failure: ['change'], once: true, creates: true },
      11: { run: creating.mknod, failure: ['change'], once: true, creates: true },
      12: { run: remove, failure: ['change'], once: true },
      13: { run: rmdir, failure: ['change'], once: true },
      14: { run: rename, failure: ['change', 'change'], once: true },
      15: { run: creating.link, failure: ['attributes', 'change'], once: true },
      16: { run: readdir, failure: ['attributes'] },
      17: { run: readdirplus, failure: ['attributes'] },
      18: { run: fsstat, failure: ['attributes'] },
      19: { run: fsinfo, failure: ['attributes'] },
      20: { run: pathconf, failure: ['attributes'] },
      21: { run: commit, failure: ['change'] },
    },
    [MOUNT_PROGRAM]: {
      0: { run: nothing },
      1: { run: mnt, failure: [] },
      2: { run: dump },
      3: { run: umnt },
      4: { run: nothing },
      5: { run: listExports },
    },
  };
}
