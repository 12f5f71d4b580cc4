import type { Procedure } from '../call';
import { access, getattr, setattr } from './attributes';
import { create, mkdir, mknod, symlink } from './create';
import { commit, read, write } from './data';
import { readdir, readdirplus } from './listing';
import { lookup, readlink } from './lookup';
import { dump, listExports, mnt, umnt } from './mount';
import { link, remove, rename, rmdir } from './names';
import { fsinfo, fsstat, pathconf } from './volume';

export const VERSION = 3;
export const NFS_PROGRAM = 100003;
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

/** By program and procedure number, from RFC 1813. */
export const PROGRAMS: Readonly<Record<number, Readonly<Record<number, ProcedureSpec>>>> = {
  [NFS_PROGRAM]: {
    0: { run: nothing },
    1: { run: getattr, failure: [] },
    2: { run: setattr, failure: ['change'], once: true },
    3: { run: lookup, failure: ['attributes'] },
    4: { run: access, failure: ['attributes'] },
    5: { run: readlink, failure: ['attributes'] },
    6: { run: read, failure: ['attributes'] },
    7: { run: write, failure: ['change'], once: true, resultBytes: 16 },
    8: { run: create, failure: ['change'], once: true, creates: true },
    9: { run: mkdir, failure: ['change'], once: true, creates: true },
    10: { run: symlink, failure: ['change'], once: true, creates: true },
    11: { run: mknod, failure: ['change'], once: true, creates: true },
    12: { run: remove, failure: ['change'], once: true },
    13: { run: rmdir, failure: ['change'], once: true },
    14: { run: rename, failure: ['change', 'change'], once: true },
    15: { run: link, failure: ['attributes', 'change'], once: true },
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
