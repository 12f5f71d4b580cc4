// The values in a replica journal, format 1. They name stores and never nodes, since ids change from job to job.
// Nanoseconds and local inode numbers are decimal strings, and names are escaped text.
import type { FileType } from '../../../base/files/attributes';

/** The keys of these two are fixed. */
export const JOB_KEY = 0;
export const ROOT_KEY = 1;

export interface JobEntry {
  readonly kind: 'job';
  /** Of the federation that wrote last. */
  readonly origin: number;
  /** The store has been searched for copies that no journal knows. */
  readonly isSearched: boolean;
}

/**
 * `home` is the store whose disk the number comes from, unless it was issued. The number contains that store's node id,
 * and so changes with it.
 */
export interface SavedIdentity {
  readonly ino: number;
  readonly generation: number;
  readonly home?: number | undefined;
}

export interface SavedGlobalId extends SavedIdentity {
  readonly birthtime: string;
}

export interface DirectoryEntry {
  readonly kind: 'directory';
  readonly parent?: number | undefined;
  readonly name: string;
  readonly id?: SavedGlobalId | undefined;
  readonly isHidden?: true | undefined;
  readonly mirrors: readonly number[];
  readonly primaries: readonly number[];
  readonly wanted?: number | undefined;
  readonly movingTo?: string | undefined;
}

export type SavedName = readonly [directory: number, name: string, parkedAt?: string];

export type SavedHolder = readonly [
  store: number,
  mark: number,
  origin: 'made' | 'found' | 'placed' | 'left',
  readmitted?: number,
];

/** A `Copy`. `turn` is its `term`, and `isHot` its `isDirty`. */
export interface FileEntry {
  readonly kind: 'file';
  readonly id: SavedGlobalId;
  readonly type: FileType;
  /** Absent before it is made. */
  readonly local?: readonly [ino: string, generation: number] | undefined;
  readonly size: number;
  readonly mtime: string;
  readonly rights: readonly [mode: number, uid: number, gid: number];
  /** This copy's change time, and the primary's that is shown in its place. */
  readonly ctimes?: readonly [own: string, shown: string] | undefined;
  readonly sequence: number;
  readonly turn: number;
  readonly wanted?: number | undefined;
  readonly holders: readonly SavedHolder[];
  readonly names: readonly SavedName[];
  readonly otherNames?: readonly SavedName[] | undefined;
  readonly isHot?: true | undefined;
  /** Written before a change, and replaced after it. */
  readonly changing?: { readonly what: 'contents' | 'names' | 'arrival'; readonly atMs: number } | undefined;
}

/** A file that has left this store, for as long as a rejoin hint is about it. */
interface GoneEntry {
  readonly kind: 'gone';
  readonly sequence: number;
}

/** A store that the federation has gone on without. */
interface AbsentStoreEntry {
  readonly kind: 'account';
  readonly store: number;
  readonly openedAtMs: number;
  readonly moves: readonly (readonly [from: string, to: string])[];
}

/** A `RejoinHint`. `mark` is its `inodeHash`, and `contents` its `lastSeen` if the copy `mayBeTakenBack`. */
export interface HintEntry {
  readonly kind: 'debt';
  readonly store: number;
  readonly by: number;
  readonly id: SavedGlobalId;
  readonly isDirectory?: true | undefined;
  readonly path: string;
  readonly mark: number;
  readonly readmitted?: number | undefined;
  readonly contents?: readonly [size: number, mtime: string] | undefined;
  readonly sequence?: number | undefined;
  readonly usersSequence?: number | undefined;
  readonly forkSequence?: number | undefined;
  readonly lostAtMs: number;
  /** The key of what this store has or had of it. Without one the hint is void. */
  readonly subject?: number | undefined;
}

/** A rename that takes several nodes. */
export interface RenameEntry {
  readonly kind: 'rename';
  readonly operation: number;
  readonly from: string;
  readonly to: string;
  readonly isDirectory: boolean;
  readonly sources: readonly SavedIdentity[];
  readonly targets: readonly (SavedIdentity & { readonly mtime: string })[];
  readonly stores: readonly number[];
  /** It has been finished on all but `stores`. */
  readonly isOwed: boolean;
}

export type JournalEntry =
  JobEntry | DirectoryEntry | FileEntry | GoneEntry | AbsentStoreEntry | HintEntry | RenameEntry;
