// The numbers of linux/fuse.h that FedFS uses.

export const MAJOR_VERSION = 7;
/** Linux 6.9, which brought passthrough. */
export const MINOR_VERSION = 40;
/** Linux 3.15. Every structure used here has had its present size since. */
export const OLDEST_MINOR_VERSION = 23;
/** Linux 6.18. */
export const PRUNE_MINOR_VERSION = 45;

export const ROOT_ID = 1;
/** In a listing, for a name whose file cannot be examined. */
export const UNKNOWN_INO = 0xffffffff;

export const FEATURE = {
  asyncRead: 1n << 0n,
  posixLocks: 1n << 1n,
  bigWrites: 1n << 5n,
  flockLocks: 1n << 10n,
  autoInvalidateData: 1n << 12n,
  readdirPlus: 1n << 13n,
  readdirPlusAuto: 1n << 14n,
  asyncDirectIo: 1n << 15n,
  parallelDirectoryOperations: 1n << 18n,
  maxPages: 1n << 22n,
  killPrivileges: 1n << 28n,
  extendedInit: 1n << 30n,
  directIoAllowsMmap: 1n << 36n,
  passthrough: 1n << 37n,
} as const;

export const OPEN_REPLY = { directIo: 1 << 0, keepCache: 1 << 1, passthrough: 1 << 7 } as const;

export const NOTIFY = { invalidateInode: 2, invalidateEntry: 3, store: 4, prune: 9 } as const;

/** By their values in fcntl(2). */
export const LOCK_TYPES = ['shared', 'exclusive', 'none'] as const;
