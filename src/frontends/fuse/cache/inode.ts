// What this process knows of a file that the kernel holds: its names, its dentries, its pages and its open handles.
import { type Awaitable, lastly, trying } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import {
  type AccessMode,
  type Attributes,
  type FileType,
  type Identity,
  TYPE_MASK,
  typeOf,
} from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import type { OpenFile } from '../../../federal/file-system';

/** A name that the kernel has been given, or without `inode` has been told is not there. */
export interface CachedName {
  readonly parent: Inode;
  readonly name: Name;
  readonly inode?: Inode;
  /** Until when the kernel may use it without asking. */
  untilMs: number;
}

export interface InodeLink extends CachedName {
  readonly inode: Inode;
}

/** A name in a directory, as a request gives them. */
export interface EntryName {
  readonly parentId: number;
  readonly name: Name;
}

export function keyOfEntry({ parentId, name }: EntryName): string {
  return `${parentId}/${name}`;
}

/** The kernel's entry for one node id of a directory. */
export interface Dentry {
  readonly inode: Inode;
  readonly nodeId: number;
  place: EntryName;
  lookups: number;
}

/** What the kernel may hold of one file's contents. */
export class CachedPages {
  isEmpty = true;
  /** Reads and writes under way, which hold pages locked. */
  readonly transfers = new Set<Promise<unknown>>();
  /** Those of them that write. */
  writes = 0;
  onTransfer: (() => void) | undefined;
  onWrite: (() => void) | undefined;
  /** The kernel's size is at least this, even if it has discarded the replies that gave `size`. */
  leastSize: number;
  dropping: Promise<void> | undefined;

  constructor(
    /** No page is older than this version of the file. */
    public version: number,
    /** As the kernel has it: its own writes extend it. */
    public size: number,
  ) {
    this.leastSize = size;
  }

  noteSize(size: number): void {
    this.size = size;
    this.leastSize = Math.min(this.leastSize, size);
  }

  transfer<T>(work: Awaitable<T>, isWrite = false): Awaitable<T> {
    this.isEmpty = false;
    this.onTransfer?.();
    if (isWrite) this.onWrite?.();
    if (!(work instanceof Promise)) return work;
    this.transfers.add(work);
    this.writes += Number(isWrite);
    return work.finally(() => {
      this.transfers.delete(work);
      this.writes -= Number(isWrite);
    });
  }
}

/** An `OpenFile` that is closed when the last of its users has done. */
export class SharedFile {
  private users = 1;

  constructor(
    readonly file: OpenFile,
    readonly access: AccessMode,
  ) {}

  share(): this {
    this.users++;
    return this;
  }

  release(): Awaitable<void> {
    return --this.users === 0 ? this.file.close() : undefined;
  }

  /** For a request that does not name a handle, and so does not keep the kernel from closing it. */
  borrow<T>(use: (file: OpenFile) => Awaitable<T>): Awaitable<T> {
    this.users++;
    return lastly(
      trying(() => use(this.file)),
      () => this.release(),
    );
  }

  /** The same file with `access`, for one that has no name to open it by. */
  async reopen(access: AccessMode): Promise<SharedFile> {
    if (this.access === access || this.access === 'read-write') return this.share();
    const file = await this.borrow(async (held) => held.reopen?.(access));
    if (!file) throw new FsError('ENOENT');
    return new SharedFile(file, access);
  }
}

/** One open(2). */
export interface FuseHandle {
  readonly id: number;
  readonly inode: Inode;
  readonly shared: SharedFile;
  /** How reads and writes travel: through the kernel's pages, straight to this process, or straight to the store. */
  readonly route: 'cached' | 'direct' | 'passthrough';
  /** The same for all handles of an inode; 0 without passthrough. */
  readonly backingId: number;
  readonly executes: boolean;
}

export function isReadWrite({ shared }: FuseHandle): boolean {
  return shared.access === 'read-write';
}

export function isWritable(handle: FuseHandle): boolean {
  return handle.shared.access !== 'read';
}

/** A file that the kernel knows by a node id. Another node may have moved or removed it since. */
export class Inode {
  readonly type: FileType;
  /** How often the kernel was given it, less what it has forgotten. */
  lookups = 0;
  /** The most recently seen comes last. A directory has at most one. */
  links: InodeLink[] = [];
  children: Map<Name, InodeLink> | undefined;
  /** Of a directory that the kernel holds. The first is that of `id`; the others are aliases (see `DentryTable`). */
  dentries: Dentry[] | undefined;
  /** Where it was when it last lost a link. */
  lastPath: Path | undefined;
  handles: Set<FuseHandle> | undefined;
  pages: CachedPages | undefined;
  /** The users who owned it before another node changed that. The kernel may have discarded the reply that said so. */
  formerOwners: Set<number> | undefined;

  /** Until when the kernel may use its attributes without asking. */
  attributesUntilMs = 0;
  /** Until when the kernel may reach it by a cached name that may have become wrong. `KernelCache` calls it doubted. */
  doubtedUntilMs = 0;
  /** Until when no name in this directory is to be cached. */
  noNameCachingUntilMs = 0;
  /** The same for the absence of names. */
  noMissCachingUntilMs = 0;
  /** Until when the kernel may lack its latest mode and owners. Infinite until it asks for them again. */
  rightsUnsureUntilMs = 0;

  constructor(
    public id: number,
    /** The latest that the kernel was told. */
    public attributes: Attributes,
  ) {
    this.type = typeOf(attributes.mode);
  }

  is(file: Attributes | undefined): file is Attributes {
    const { ino, generation, mode } = this.attributes;
    return file?.ino === ino && file.generation === generation && ((file.mode ^ mode) & TYPE_MASK) === 0;
  }

  /** The kernel grants an owner's rights by the attributes it last saw, however old. Root needs no such rights. */
  mayPassAsOwner(uid: number): boolean {
    return uid !== 0 && (uid === this.attributes.uid || this.formerOwners?.has(uid) === true);
  }

  /** The kernel takes a directory's node ids for different directories, so a change through one would not reach what it caches for another. */
  get hasAliases(): boolean {
    return this.dentries !== undefined && this.dentries.length > 1;
  }

  get identity(): Identity {
    return { ino: this.attributes.ino, generation: this.attributes.generation };
  }

  findHandle(matches?: (handle: FuseHandle) => boolean): FuseHandle | undefined {
    for (const handle of this.handles ?? []) if (!matches || matches(handle)) return handle;
    return undefined;
  }
}
