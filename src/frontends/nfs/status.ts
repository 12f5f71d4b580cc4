import { type ErrorCode, FsError } from '../../base/errors';

/** `nfsstat3` of RFC 1813. `mountstat3` is a part of it. */
export const STATUS = {
  OK: 0,
  PERM: 1,
  NOENT: 2,
  IO: 5,
  NXIO: 6,
  ACCES: 13,
  EXIST: 17,
  XDEV: 18,
  NODEV: 19,
  NOTDIR: 20,
  ISDIR: 21,
  INVAL: 22,
  FBIG: 27,
  NOSPC: 28,
  ROFS: 30,
  MLINK: 31,
  NAMETOOLONG: 63,
  NOTEMPTY: 66,
  DQUOT: 69,
  STALE: 70,
  BADHANDLE: 10001,
  NOT_SYNC: 10002,
  NOTSUPP: 10004,
  TOOSMALL: 10005,
  SERVERFAULT: 10006,
  BADTYPE: 10007,
  JUKEBOX: 10008,
} as const;
type NfsStatus = keyof typeof STATUS;

/** A final answer, for what has no errno. Unlike EIO, it is never tried again. */
export class NfsError extends Error {
  constructor(readonly status: NfsStatus) {
    super(status);
  }
}

/** Any other errno has the status of its own name, if there is one. */
const STATUS_OF_CODE: Partial<Record<ErrorCode, NfsStatus>> = {
  EBUSY: 'ACCES',
  ETXTBSY: 'ACCES',
  ELOOP: 'INVAL',
  ENOTSUP: 'NOTSUPP',
  EOPNOTSUPP: 'NOTSUPP',
  // Shortages that pass: the client asks again.
  EAGAIN: 'JUKEBOX',
  EMFILE: 'JUKEBOX',
  ENFILE: 'JUKEBOX',
  ENOMEM: 'JUKEBOX',
};

const MOUNT_STATUSES: NfsStatus[] = ['PERM', 'NOENT', 'ACCES', 'NOTDIR', 'INVAL', 'NAMETOOLONG', 'SERVERFAULT'];

export function statusOf(error: unknown): NfsStatus {
  if (error instanceof NfsError) return error.status;
  if (!(error instanceof FsError)) return 'SERVERFAULT';
  const name = error.code.slice(1);
  return STATUS_OF_CODE[error.code] ?? (name in STATUS ? (name as NfsStatus) : 'IO');
}

export function asMountStatus(status: NfsStatus): NfsStatus {
  return MOUNT_STATUSES.includes(status) ? status : 'IO';
}
