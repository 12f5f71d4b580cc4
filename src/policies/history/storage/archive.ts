// This folder stores the history. Each path has a folder of records: immutable files, each for one version, deletion or
// rename, whose names say when they were made and which records they follow (format.ts). A ledger is one such folder,
// read into memory. This file reads and writes the records.
import { type Awaitable, orElse } from '../../../base/awaitable';
import { type ErrorCode, FsError, hasCode, ignoring } from '../../../base/errors';
import { type Attributes, type NewFile, TYPE_BITS } from '../../../base/files/attributes';
import { HISTORY, HISTORY_FORMAT, HISTORY_MOVES, isInHistory } from '../../../base/files/history-paths';
import {
  type Bytes,
  isPath,
  join,
  type Name,
  parentOf,
  type Path,
  toBuffer,
  toBytes,
  toText,
} from '../../../base/path';
import { allPages } from '../../../base/walk';
import type { Context } from '../../../cluster/context';
import type { Entry, FileSystem, ListOptions, OpenFile } from '../../../federal/file-system';
import { contentsOfBytes, contentsOfFile, copyContents, copyXattrs, type VersionContents } from '../contents';
import {
  decodeMove,
  DIGESTED_BYTES,
  digestOf,
  digestOfBytes,
  encodeMove,
  folderOf,
  type HistoryRecord,
  MAX_PARENTS,
  type Move,
  newerFormatAmong,
  parseRecordName,
  PARTIAL_PREFIX,
  type RecordKind,
  recordName,
  type RecordOrigin,
  REST_NAME,
  restOf,
  UNRESOLVED_SUFFIX,
  type VersionId,
} from './format';
import { VersionLedger } from './ledger';

/** Closed to all but the nodes' own user, who can read the files themselves. */
const FOLDER: NewFile = { mode: TYPE_BITS.directory | 0o700, uid: 0, gid: 0 };
/** A copy of a set-user-ID program must not be one. */
export const KEPT_PERMISSIONS = 0o777;
const MAX_ATTEMPTS = 4;

interface AddOptions {
  /** The node that gets it. By default, that of the file which is copied, or else the local one. */
  readonly home?: number | undefined;
  /** It is on disk before it gets its name. */
  readonly isDurable?: boolean | undefined;
  /** Asked once the bytes are copied. On `false` no record is made, and the call fails with EAGAIN. */
  readonly isStillValid?: (() => Promise<boolean>) | undefined;
  /** The file whose extended attributes it gets. */
  readonly xattrsFrom?: Path | undefined;
}

/** Reads and writes the history folder, which is part of the federation's tree like any other. It decides nothing. */
export class Archive {
  private readonly trees = new Map<number | undefined, FileSystem>();
  private spareDigits = '';

  /**
   * @param tree Shows the history folder too, and makes no versions.
   * @param treeAt Gives a tree for changes within the history folder, which places new files on `home`.
   */
  constructor(
    readonly tree: FileSystem,
    private readonly context: Pick<Context, 'clock' | 'random' | 'membership'>,
    private readonly node: string,
    private readonly treeAt: (home?: number) => FileSystem,
  ) {}

  /** @returns why this release must leave the history folder alone, if it must. */
  async obstacle(): Promise<string | undefined> {
    try {
      const newer = newerFormatAmong((await this.entriesOf(HISTORY)).map(({ name }) => name));
      if (!newer) return undefined;
      return `${HISTORY}/${newer} is from a later release of FedFS, and this one knows format ${HISTORY_FORMAT}`;
    } catch (error) {
      if (hasCode(error, 'ENOTDIR')) return `${HISTORY} is not a directory`;
      if (hasCode(error, 'EACCES')) return `${HISTORY} belongs to another user`;
      throw error;
    }
  }

  /** The id, node and time of a new record with these parents. */
  originAfter(parents: readonly VersionId[]): RecordOrigin {
    const timeMs = Math.floor(this.context.clock.wallMs());
    return { id: this.newId(), parents: parents.slice(0, MAX_PARENTS), node: this.node, timeMs };
  }

  /** `undefined` where the path leads nowhere. */
  async statIfThere(path: Path): Promise<Attributes | undefined> {
    return orElse(this.tree.stat(path), ignoring('ENOENT', 'ENOTDIR'));
  }

  /** While a node is lost, it lacks the records that only that node has. */
  ledgerOf(path: Path): Promise<VersionLedger> {
    return this.ledgerIn(folderOf(path));
  }

  async ledgerIn(folder: Path): Promise<VersionLedger> {
    return new VersionLedger(await this.entriesOf(folder));
  }

  /** All entries of any directory; none if it is missing. */
  async entriesOf(directory: Path, options: ListOptions = { partial: true }): Promise<Entry[]> {
    const entries: Entry[] = [];
    // While a node is lost a miss gives EIO.
    const isDegraded = options.partial === true && this.context.membership.view.lost.length > 0;
    const misses: ErrorCode[] = isDegraded ? ['ENOENT', 'EIO'] : ['ENOENT'];
    const list = (after: number) => this.tree.list(directory, after, options).catch(ignoring(...misses));
    for await (const page of allPages(list)) entries.push(...page.entries);
    return entries;
  }

  /** Adds a record that was made elsewhere, unless `path` has one with its id. The live file is left alone. */
  async import(path: Path, origin: RecordOrigin, kind: RecordKind, contents?: VersionContents): Promise<HistoryRecord> {
    const name = recordName({ ...origin, kind, size: 0, digest: origin.id });
    if (!parseRecordName(name)) throw new FsError('EINVAL', `${name} is no name for a record`);
    const known = (await this.ledgerOf(path)).get(origin.id);
    return known ?? this.add(path, origin, kind, contents, { isDurable: true });
  }

  async add(
    path: Path,
    origin: RecordOrigin,
    kind: RecordKind,
    contents = contentsOfBytes(new Uint8Array()),
    options: AddOptions = {},
  ): Promise<HistoryRecord> {
    await this.noteRestOf(path);
    return this.addIn(folderOf(path), origin, kind, contents, options);
  }

  addDirectoryMove(origin: RecordOrigin, move: Move): Promise<HistoryRecord> {
    return this.addIn(HISTORY_MOVES, origin, 'moved', contentsOfBytes(encodeMove(move)), {});
  }

  /** @throws EIO, naming the record's file, if that is not what its name says. */
  async open(folder: Path, record: HistoryRecord): Promise<OpenFile> {
    const file = await this.tree.open(join(folder, recordName(record)), { access: 'read' });
    try {
      const { size } = file.attributes;
      if (size !== record.size || (await digestOf(file, size)) !== record.digest) throw damaged(folder, record);
      return file;
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  async using<T>(folder: Path, record: HistoryRecord, use: (file: OpenFile) => Promise<T>): Promise<T> {
    const file = await this.open(folder, record);
    return use(file).finally(() => file.close());
  }

  /** All of a small record. */
  read(folder: Path, record: HistoryRecord): Promise<Uint8Array> {
    return this.using(folder, record, async (file) => file.read(0, record.size));
  }

  async moveOf(folder: Path, record: HistoryRecord): Promise<Move> {
    const move = decodeMove(await this.read(folder, record));
    if (!move) throw damaged(folder, record);
    return move;
  }

  /** Puts a version of `path` at `to` in one step, with its mode, owner and time, and records nothing. */
  checkOut(path: Path, version: HistoryRecord, to: Path): Promise<void> {
    return this.using(folderOf(path), version, (file) =>
      this.put(to, version.kind, contentsOfFile(file), folderOf(path)),
    );
  }

  /** Replaces the live file in one step, and records nothing. @param folder Where the new file is written first. */
  async put(to: Path, kind: RecordKind, contents: VersionContents, folder: Path, xattrsFrom?: Path): Promise<void> {
    if (kind !== 'symlink') return this.write(folder, to, contents, { isDurable: true, xattrsFrom });
    const { size, uid, gid } = contents.attributes;
    const [target, partial] = [toBytes(await contents.read(0, size)), this.partialIn(folder)];
    const link = { mode: TYPE_BITS.symlink | 0o777, uid, gid, target };
    await this.inFolder(folder, undefined, () => this.tree.make(partial, link));
    await orElse(this.tree.rename(partial, to, true), this.discarding(partial));
  }

  /**
   * Marks a version as an unresolved branch: retention spares `path` from now on, and `conflicts` lists it.
   * @param shownAt The branch's conflict name in the tree.
   */
  markUnresolved(path: Path, id: VersionId, shownAt: Path): Promise<void> {
    return this.writeNote(markOf(path, id), toBuffer(shownAt), { isDurable: true });
  }

  async shownAt(path: Path, id: VersionId): Promise<Path | undefined> {
    const text = await this.readNote(markOf(path, id));
    return text !== undefined && isPath(text) ? text : undefined;
  }

  markResolved(path: Path, id: VersionId): Promise<void> {
    return this.remove(markOf(path, id));
  }

  /** Unless it is gone already. */
  async remove(path: Path): Promise<void> {
    return orElse(this.tree.unlink(path), ignoring('ENOENT'));
  }

  writeNote(path: Path, bytes: Uint8Array, options: AddOptions = {}): Promise<void> {
    return this.write(parentOf(path), path, contentsOfBytes(bytes), options);
  }

  async readNote(path: Path): Promise<Bytes | undefined> {
    const bytes = await orElse(this.tree.readSmall(path), ignoring('ENOENT'));
    return bytes && toBytes(bytes);
  }

  /** Call before records come into the folder of `path`. */
  async noteRestOf(path: Path): Promise<void> {
    const rest = restOf(path);
    if (rest) await this.writeNote(join(folderOf(path), REST_NAME), toBuffer(rest));
  }

  /** Makes the folder and any missing parents. @returns whether this call made it. */
  async makeFolder(folder: Path, home?: number): Promise<boolean> {
    const make = () => orElse(this.placing(home).make(folder, FOLDER), ignoring('EEXIST'));
    return (await this.inFolder(parentOf(folder), home, make)) !== undefined;
  }

  /** Makes the folder if `work` turns out to need it. The sweeper may remove it again while it is empty. */
  private async inFolder<T>(folder: Path, home: number | undefined, work: () => Awaitable<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await work();
      } catch (error) {
        // While a node is lost, a missing parent gives EIO.
        const mayHelp = hasCode(error, 'ENOENT') ? attempt < MAX_ATTEMPTS : hasCode(error, 'EIO') && attempt === 1;
        if (!mayHelp || !isInHistory(folder)) throw error;
      }
      await this.makeFolder(folder, home);
    }
  }

  /** Draws many at once: a draw costs as much as a system call, whatever its size. */
  private newId(): VersionId {
    const digits = this.spareDigits || Buffer.from(this.context.random.bytes(512)).toString('hex');
    this.spareDigits = digits.slice(16);
    return digits.slice(0, 16);
  }

  private placing(home: number | undefined): FileSystem {
    const tree = this.trees.get(home) ?? this.treeAt(home);
    this.trees.set(home, tree);
    return tree;
  }

  private async addIn(folder: Path, origin: RecordOrigin, kind: RecordKind, given: VersionContents, how: AddOptions) {
    const { attributes, file } = given;
    // Read once, so that the digest is of the very bytes that are kept.
    const bytes = attributes.size <= DIGESTED_BYTES ? await given.read(0, attributes.size) : undefined;
    const contents = bytes ? { file, ...contentsOfBytes(bytes, attributes) } : given;
    const digest = bytes ? digestOfBytes(bytes) : await digestOf(given, attributes.size);
    const { id, parents, node, timeMs } = origin;
    const record: HistoryRecord = { id, parents, node, timeMs, kind, size: contents.attributes.size, digest };
    await this.write(folder, join(folder, recordName(record)), contents, how);
    return record;
  }

  /** The file is written in `folder` under a temporary name, so a crash leaves nothing half done at `to`. */
  private async write(folder: Path, to: Path, contents: VersionContents, options: AddOptions): Promise<void> {
    const { size, mode, uid, gid, mtimeNs } = contents.attributes;
    const partial = this.partialIn(folder);
    const create = { mode: TYPE_BITS.file | (mode & KEPT_PERMISSIONS), uid, gid };
    const home = options.home ?? contents.file?.home;
    const treeFor = (path: Path) => (isInHistory(path) ? this.placing(home) : this.tree);
    const open = () => treeFor(folder).open(partial, { access: 'write', create, exclusive: true, placeAs: to });
    const file = await this.inFolder(folder, home, open);
    const fill = async () => {
      await (size > DIGESTED_BYTES ? copyContents(contents, file) : file.write(await contents.read(0, size), 0));
      if (options.xattrsFrom) await copyXattrs(this.tree, options.xattrsFrom, partial);
      if (mtimeNs !== 0n) await file.setAttributes({ mtimeNs }, true);
      if (options.isDurable) await file.sync(false);
      if ((await options.isStillValid?.()) === false) throw new FsError('EAGAIN', 'the file changed meanwhile');
    };
    await fill()
      .finally(() => file.close())
      .then(() => treeFor(to).rename(partial, to, true))
      .catch(this.discarding(partial));
    if (options.isDurable) await this.tree.syncDirectory(parentOf(to));
  }

  partialIn(folder: Path): Path {
    return join(folder, (PARTIAL_PREFIX + this.newId()) as Name);
  }

  private discarding(partial: Path): (error: unknown) => Promise<never> {
    return async (error) => {
      await orElse(this.tree.unlink(partial), () => undefined);
      throw error;
    };
  }
}

function markOf(path: Path, id: VersionId): Path {
  return join(folderOf(path), (id + UNRESOLVED_SUFFIX) as Name);
}

function damaged(folder: Path, record: HistoryRecord): FsError {
  return new FsError('EIO', `${toText(join(folder, recordName(record)))} is damaged`);
}
