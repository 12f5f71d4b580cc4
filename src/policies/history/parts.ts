import type { Context } from '../../cluster/context';
import type { Archive } from './storage/archive';
import type { Cleaner } from './storage/cleaner';
import type { Recorder } from './recorder';
import type { Turns } from './turns';
import type { VersionedFile } from './versioned-file';

/** What all front ends of one process share. */
export interface HistoryParts {
  readonly context: Context;
  readonly archive: Archive;
  readonly recorder: Recorder;
  readonly cleaner: Cleaner;
  readonly turns: Turns;
  /** The files that are open for writing, by inode number. */
  readonly writers: Map<number, Set<VersionedFile>>;
}
