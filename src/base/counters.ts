/** What one process has done, for `stats`. */
export class Counters {
  dirmerges = 0;
  dirmergeAsks = 0;
  recalls = 0;
  readonly lookups = { table: 0, manager: 0, parent: 0, dirmerge: 0 };
  bytesRead = 0;
  bytesWritten = 0;
  bytesCopied = 0;
  bytesLent = 0;
  bytesBorrowed = 0;
  borrowsMissed = 0;
  referrals = 0;
  openFiles = 0;
}
