import type { Context } from '../../cluster/context';
import type { Archive } from './storage/archive';
import type { Cleaner } from './storage/cleaner';
import type { Recorder } from './recorder';
import type { VersionedFile } from './versioned-file';
import type { PathLocks } from '../../base/locks';

/** What all front ends of one process share. */
export interface HistoryParts {
  readonly context: Context;
  readonly archive: Archive;
  readonly recorder: Recorder;
  readonly cleaner: Cleaner;
  /**
   * Orders this process's work on the history of each path. A mount learns of a close only after the program has gone on,
   * and this keeps its next call behind that version. Processes need no order: records are only added, under new names.
   */
  readonly pathLocks: PathLocks;
  /** The files that are open for writing, by inode number. */
  readonly writers: Map<number, Set<VersionedFile>>;
}
