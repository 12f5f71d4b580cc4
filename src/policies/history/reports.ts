/** A state of a file's contents that is kept. */
export interface Version {
  /** Its id. Wherever one is asked for, its first 4 or more digits do, if no other version of the path has them. */
  version: string;
  /** ISO 8601, by the clock of `node`. */
  time: string;
  size: number;
  node: string;
  /** Those of the versions that it was made from which are still kept. */
  parents: string[];
  /** `current` is the live file, and `unresolved` a branch that waits for `resolve`. */
  state: 'current' | 'old' | 'unresolved' | 'damaged';
}
