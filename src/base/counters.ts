/** What one process has done, for `stats`. */
export class Counters {
  /** Merges of the stores' directories of one path into one listing. */
  dirmerges = 0;
  dirmergeAsks = 0;
  recalls = 0;
  readonly lookups = { table: 0, manager: 0, parent: 0, dirmerge: 0 };
  bytesRead = 0;
  bytesWritten = 0;
  bytesCopied = 0;
  /** This and the next three count the blocks that readers fetch from each other's caches. */
  bytesLent = 0;
  bytesBorrowed = 0;
  borrowsMissed = 0;
  referrals = 0;
  openFiles = 0;
  /** How the store's files and directories are watched for other programs' changes: by inotify, or by polling. */
  watches = 0;
  polled = 0;
  /** How often one could be neither, so that its tokens were recalled unchecked. */
  unwatched = 0;
}
