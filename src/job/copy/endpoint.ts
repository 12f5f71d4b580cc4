import type { Awaitable } from '../../base/awaitable';
import type { AttributeChanges, Metadata, NewFile } from '../../base/files/attributes';
import type { ByteLock } from '../../base/files/held-locks';
import type { Path } from '../../base/path';
import type { Entry, FileSystem } from '../../federal/file-system';

export interface EndpointStat extends Metadata {
  /** Equal for two hard links to one file. */
  readonly id: string;
  readonly ino: number | bigint;
}

export interface CopyReader {
  /** As it was on opening. */
  readonly metadata: Metadata;
  stat(): Awaitable<Metadata>;
  read(offset: number, length: number): Awaitable<Uint8Array>;
  seek(offset: number, target: 'data' | 'hole'): Awaitable<number>;
  sync(dataOnly: boolean): Promise<void>;
  /** Whether anyone has a byte-range lock on it. */
  isLocked(): Promise<boolean>;
  close(): Awaitable<void>;
}

export interface CopyWriter {
  /** Takes a byte-range lock on all of it, until `close`. */
  lock(): Promise<void>;
  write(data: Uint8Array, offset: number): Awaitable<void>;
  setAttributes(changes: AttributeChanges): Promise<unknown>;
  sync(dataOnly: boolean): Promise<void>;
  close(): Awaitable<void>;
}

/** The calls that a store and a `FileSystem` have in common, and that so need no adapter. */
export interface EndpointNames extends Pick<
  FileSystem,
  'readlink' | 'rename' | 'unlink' | 'syncDirectory' | 'listXattrs' | 'getXattr' | 'setXattr'
> {
  make(path: Path, file: NewFile): Awaitable<Metadata>;
  link(from: Path, to: Path): Promise<unknown>;
  setAttributes(path: Path, changes: AttributeChanges): Promise<unknown>;
}

/** Either end of a copy: the federation, or a local directory. */
export interface CopyEndpoint {
  readonly names: EndpointNames;
  /** The path as the user knows it. */
  show(path: Path): string;
  /** What to tell whoever copies `path` from here. */
  warningOn?(path: Path): string | undefined;
  /** @throws ENOENT */
  stat(path: Path): Promise<EndpointStat>;
  list(path: Path): AsyncIterable<readonly Pick<Entry, 'name' | 'type'>[]>;
  open(path: Path): Promise<CopyReader>;
  /** Makes a file that will be renamed to `finalPath`, and hold `sizeBytes`. */
  create(path: Path, file: NewFile, finalPath: Path, sizeBytes: number): Promise<CopyWriter>;
}

export interface EndpointPath {
  readonly endpoint: CopyEndpoint;
  readonly path: Path;
}

export const ALL_BYTES: ByteLock = { type: 'exclusive', start: 0, end: Infinity };

export function writerOf(file: Omit<CopyWriter, 'lock'>, lock: CopyWriter['lock']): CopyWriter {
  return {
    lock,
    write: (data, offset) => file.write(data, offset),
    setAttributes: (changes) => file.setAttributes(changes),
    sync: (dataOnly) => file.sync(dataOnly),
    close: () => file.close(),
  };
}
