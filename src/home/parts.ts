import type { KeyedMutex, ReadWriteLock } from '../core/locks';
import type { Path } from '../core/path';
import type { Context } from '../membership/context';
import type { Replicas } from '../replica/replicas';
import type { ReplicatedStore } from '../replica/replicated-store';
import type { FileLocks } from './file-locks';
import type { FileTokens } from './file-tokens';
import type { Handles } from './handles';
import type { Inodes } from './inodes';
import type { Journals } from './journals';
import type { Locator } from './locator';
import type { Reservations } from './reservations';

/** The state that a home's handlers share. */
export interface HomeParts {
  readonly context: Context;
  readonly store: ReplicatedStore;
  readonly replicas: Replicas;
  readonly inodes: Inodes;
  readonly tokens: FileTokens;
  readonly handles: Handles;
  readonly locks: FileLocks;
  readonly reservations: Reservations;
  readonly journals: Journals;
  readonly locator: Locator;
  /** Read by every change by path; written to rename a directory or make a stand-in. Taken before `pathLocks`. */
  readonly treeLock: ReadWriteLock;
  /** Keeps a path on one file from when its tokens are recalled until it is changed. Taken before a file's gate. */
  readonly pathLocks: KeyedMutex<Path>;
}

export function holdingPath<T>(home: HomeParts, path: Path, work: () => Promise<T>): Promise<T> {
  return home.treeLock.reading(() => home.pathLocks.holding(path, work));
}
