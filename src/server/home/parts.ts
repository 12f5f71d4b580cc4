import { checkExpected, type Expected } from '../../base/files/expected';
import type { PathLocks } from '../../base/locks';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { Replicas } from '../replica/replicas';
import type { ReplicatedStore } from '../replica/replicated-store';
import type { FileLocks } from './locks/file-locks';
import { statIfThere } from '../../store/walk';
import type { FileTokens } from './files/file-tokens';
import type { HomeHandles } from './files/handles';
import type { StoreInodes } from './inodes';
import type { ChangeLogs } from './merge/change-logs';
import type { Locator } from './names/locator';
import type { ShareReservations } from './files/share-reservations';

/** The state that a home's handlers share. */
export interface HomeParts {
  readonly context: Context;
  readonly store: ReplicatedStore;
  readonly replicas: Replicas;
  readonly inodes: StoreInodes;
  readonly tokens: FileTokens;
  readonly handles: HomeHandles;
  readonly locks: FileLocks;
  readonly reservations: ShareReservations;
  readonly changeLogs: ChangeLogs;
  readonly locator: Locator;
  /**
   * Keeps a path on one file from when its tokens are recalled until it is changed. Taken before a file's gate. The whole
   * tree is locked to rename a directory or make a stand-in.
   */
  readonly pathLocks: PathLocks;
}

/** Holds `paths` and those of `expected`. @throws EIDRM */
export function holdingPaths<T>(
  home: HomeParts,
  paths: readonly Path[],
  expected: readonly Expected[] | undefined,
  work: () => Promise<T>,
): Promise<T> {
  const checked = expected ? () => checkPaths(home, expected).then(work) : work;
  return home.pathLocks.holdingAll(expected ? paths.concat(expected.map(({ path }) => path)) : paths, checked);
}

export async function checkPaths({ store, inodes }: HomeParts, expected: readonly Expected[]): Promise<void> {
  for (const { path } of expected) {
    const stat = await statIfThere(store, path);
    checkExpected(expected, path, stat && inodes.attributesOf(stat));
  }
}
