import { andThen, type Awaitable, orElse } from '../../../base/awaitable';
import { sleep } from '../../../base/clock';
import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { TYPE_BITS } from '../../../base/files/attributes';
import { readPiece } from '../../../base/files/pieces';
import { hash32 } from '../../../base/hash';
import { ReadWriteLock } from '../../../base/locks';
import { type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { keepingTimes } from '../../../store/owner-rights';
import { type LocalStat, statIfThere, statOrFail, type Store, type StoreFile } from '../../../store/store';
import { JOURNAL_FOLDER } from '../hidden-names';

const JOURNAL = `${JOURNAL_FOLDER}/journal` as Path;
const REWRITTEN = `${JOURNAL_FOLDER}/journal.new` as Path;
const LOCK = `${JOURNAL_FOLDER}/lock` as Path;
const FORMAT = 'fedfs-replicas';
const VERSION = 1;

const NEWLINE = 0x0a;
const CHECKSUM_DIGITS = 8;
const MAX_HEADER_BYTES = 4096;
const CHUNK_BYTES = 256 << 10;
/** Room for a file with 65,000 links of the longest name. */
const MAX_LINE_BYTES = 128 << 20;
/** It is compacted once it has twice the size that it had after the last time, and at least this. */
const MIN_COMPACTED_BYTES = 4 << 20;
/** A killed process can hold its lock for a moment longer. */
const LOCK_ATTEMPTS = 10;
const LOCK_PAUSE_MS = 100;

/** Sets the value of a key, or without one removes the key. */
export interface JournalLine {
  readonly key: number;
  readonly value: string | undefined;
}

interface Header {
  readonly format: string;
  readonly version: number;
  readonly store: number;
  readonly folder: string;
}

export interface JournalFileOptions extends Pick<Context, 'clock' | 'log'> {
  /** When this host was started. */
  readonly bootedAtWallMs?: number | undefined;
}

/**
 * The file that holds a store's replica journal: a map from numbers to JSON, written as a log in which the last line for
 * a key counts. One process at a time has it. docs/reference/formats.md describes the format.
 */
export class JournalFile {
  /** What the other stores know this one by, if there is a journal. */
  storeId: number | undefined;
  /** It is another process's, or cannot be read. Nothing is written to it then. */
  isAbandoned = false;
  private lock: StoreFile | undefined;
  private file: StoreFile | undefined;
  private header = Buffer.alloc(0);
  private size = 0;
  private compactAtBytes = MIN_COMPACTED_BYTES;
  private compacting: Promise<void> | undefined;
  private readonly appending = new ReadWriteLock();
  private appends = 0;
  private syncedAppends = 0;
  private isNameSynced = false;
  private isClosed = false;
  private owner = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };

  private constructor(
    private readonly basics: JournalFileOptions,
    private readonly store: Store,
  ) {}

  /** Reads only the header, so its time does not depend on the number of files. It never makes a journal. */
  static async open(basics: JournalFileOptions, store: Store): Promise<JournalFile> {
    const journal = new JournalFile(basics, store);
    try {
      const folder = await store.lstat(JOURNAL_FOLDER);
      if (folder && (await statIfThere(store, JOURNAL))) await journal.claim(folder);
    } catch (error) {
      await journal.abandon(error);
    }
    return journal;
  }

  get bootedAtWallMs(): number {
    return this.basics.bootedAtWallMs ?? 0;
  }

  /** The lines that count, in no particular order. Call once, before `append`. @throws EIO if it is damaged. */
  async *read(): AsyncGenerator<JournalLine[]> {
    const { file } = this;
    if (!file) return;
    const { offsets, end } = await this.index(file, this.size);
    let liveBytes = 0;
    for await (const texts of this.linesAt(file, offsets, end)) {
      for (const text of texts) liveBytes += text.length;
      yield texts.map(parseLine);
    }
    this.compactAtBytes = Math.max(MIN_COMPACTED_BYTES, 2 * liveBytes);
    // What follows the last newline was cut short by a crash, and nothing has depended on it.
    if (end < this.size) await file.setAttributes({ size: end });
    this.size = end;
    // Without locks, another process may still be appending. Replacing the file leaves it writing to the old one.
    if (!this.lock) await this.compact();
  }

  /** Makes the journal if there is none. One call at a time. */
  append(storeId: number, lines: readonly JournalLine[]): Awaitable<void> {
    const creating = !this.file && !this.isAbandoned ? this.create(storeId) : undefined;
    return andThen(creating, () => {
      const data = Buffer.from(lines.map(formatLine).join(''));
      return andThen(
        this.appending.writing(() => this.extend(data)),
        () => {
          if (this.size >= this.compactAtBytes) this.compacting ??= this.compactInBackground();
        },
      );
    });
  }

  async sync(): Promise<void> {
    const { file, appends } = this;
    if (!file || appends <= this.syncedAppends) return;
    await file.sync(true);
    if (!this.isNameSynced) for (const path of [JOURNAL_FOLDER, ROOT]) await this.store.syncDirectory(path);
    this.isNameSynced = true;
    this.syncedAppends = Math.max(this.syncedAppends, appends);
  }

  /** Leaves the file as it is, and says why. */
  async abandon(reason: unknown): Promise<void> {
    const cause = hasCode(reason, 'EAGAIN') ? 'another federation is using it' : messageOf(reason);
    const remedy = hasCode(reason, 'EIO')
      ? ` Remove ${JOURNAL_FOLDER.slice(1)} from the store to start a new one.`
      : '';
    this.basics.log(
      hasCode(reason, 'ECANCELED') ? 'debug' : 'warn',
      `The replica journal cannot be used (${cause}), so this store's copies count as ordinary files.${remedy}`,
    );
    this.isAbandoned = true;
    await this.release();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.compacting;
    await this.release();
  }

  private extend(data: Buffer): Awaitable<void> {
    const { file, size } = this;
    if (!file) return;
    const writing = orElse(file.write(data, size), async (error) => {
      await orElse(file.setAttributes({ size }), () => undefined);
      throw error;
    });
    return andThen(writing, () => {
      this.size += data.length;
      this.appends++;
    });
  }

  private async release(): Promise<void> {
    const held = [this.file, this.lock];
    this.file = this.lock = undefined;
    for (const file of held) await orElse(file?.close(), () => undefined);
  }

  /** Locks the journal, opens it and reads its header. */
  private async claim(folder: LocalStat): Promise<void> {
    // The journal says which files may be removed, so one that a third user has put into the store is not trusted.
    if (folder.uid !== this.owner.uid && folder.uid !== (await statOrFail(this.store, ROOT)).uid)
      throw new FsError('EACCES', 'it belongs to another user');
    this.owner = { uid: folder.uid, gid: folder.gid };
    await this.takeLock();
    const file = (this.file = await orElse(this.store.open(JOURNAL, 'read-write'), ignoring('ENOENT')));
    if (!file) return;
    const start = Buffer.alloc(MAX_HEADER_BYTES);
    await file.read(start, 0);
    this.header = start.subarray(0, start.indexOf(NEWLINE) + 1);
    this.size = (await file.stat()).size;
    const header = this.size === 0 ? undefined : parseHeader(this.header);
    if (header?.folder === identityOf(folder)) return void (this.storeId = header.store);
    if (header) this.basics.log('info', 'This store is a copy of another, so its files count as ordinary files.');
    this.file = undefined;
    await file.close();
  }

  private async takeLock(): Promise<void> {
    const made = this.store.create(LOCK, { mode: TYPE_BITS.file | 0o600, ...this.owner }, 'read-write');
    const lock = (await orElse(made, ignoring('EEXIST'))) ?? (await this.store.open(LOCK, 'read-write'));
    this.lock = lock;
    for (let attempt = 1; ; attempt++) {
      try {
        await lock.lock('whole', { type: 'exclusive', start: 0, end: Infinity });
        return;
      } catch (error) {
        if (hasCode(error, 'ENOTSUP', 'ENOLCK', 'ENOSYS')) return this.release();
        if (!hasCode(error, 'EAGAIN') || attempt === LOCK_ATTEMPTS) throw error;
        await sleep(this.basics.clock, LOCK_PAUSE_MS);
      }
    }
  }

  private async create(storeId: number): Promise<void> {
    const { store } = this;
    const make = () => store.make(JOURNAL_FOLDER, { mode: TYPE_BITS.directory | 0o700, ...this.owner });
    const folder = (await store.lstat(JOURNAL_FOLDER)) ?? (await keepingTimes(store, [ROOT], make));
    try {
      if (!this.lock) await this.claim(folder);
      if (this.file) throw new FsError('EEXIST', 'another federation has made it since this one started');
    } catch (error) {
      if (hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
      return this.abandon(error);
    }
    const header: Header = { format: FORMAT, version: VERSION, store: storeId, folder: identityOf(folder) };
    this.header = Buffer.from(`${JSON.stringify(header)}\n`);
    await this.rewrite(async (file) => {
      await store.rename(REWRITTEN, JOURNAL, true);
      [this.file, this.size] = [file, this.header.length];
    });
  }

  /** Gives `fill` a new file that has the header. It is removed unless `fill` makes it the journal. */
  private async rewrite(fill: (file: StoreFile) => Promise<void>): Promise<void> {
    const { store } = this;
    await orElse(store.unlink(REWRITTEN), ignoring('ENOENT'));
    const file = await store.create(REWRITTEN, { mode: TYPE_BITS.file | 0o600, ...this.owner }, 'read-write');
    try {
      await file.write(this.header, 0);
      await fill(file);
    } finally {
      if (this.file !== file) await andThen(file.close(), () => store.unlink(REWRITTEN));
    }
  }

  private async compactInBackground(): Promise<void> {
    await this.compact().catch((error: unknown) => {
      this.basics.log('debug', `The replica journal cannot be compacted for now: ${messageOf(error)}.`);
    });
    this.compactAtBytes = Math.max(MIN_COMPACTED_BYTES, 2 * this.size);
    this.compacting = undefined;
  }

  /** Appending goes on meanwhile, and waits only while the new lines are carried over. */
  private async compact(): Promise<void> {
    const { file: old, store } = this;
    if (!old || (await old.stat()).nlink === 0) return;
    const { offsets, end } = await this.index(old, this.size);
    await this.rewrite(async (file) => {
      let size = this.header.length;
      const add = (data: Buffer) => file.write(data, (size += data.length) - data.length);
      for await (const texts of this.linesAt(old, offsets, end)) await add(Buffer.from(`${texts.join('\n')}\n`));
      await file.sync(true);
      await this.appending.writing(async () => {
        await add(await readPiece(old, end, this.size - end));
        // A program may have synced some of them.
        if (this.syncedAppends > 0) await file.sync(true);
        await store.rename(REWRITTEN, JOURNAL, true);
        [this.file, this.size, this.isNameSynced] = [file, size, false];
      });
      await old.close();
    });
  }

  /** Checks each line before `limit`. @returns where those begin that count, and where the last whole line ends. */
  private async index(file: StoreFile, limit: number): Promise<{ offsets: Set<number>; end: number }> {
    const byKey = new Map<number, number>();
    let end = this.header.length;
    for await (const { texts, starts, next } of this.chunks(file, limit)) {
      texts.forEach((text, index) => {
        const start = starts[index] ?? 0;
        if (text.slice(0, CHECKSUM_DIGITS) !== checksumOf(text.slice(CHECKSUM_DIGITS + 1))) throw damagedAt(start);
        const { key, value } = parseLine(text);
        if (value === undefined) byKey.delete(key);
        else byKey.set(key, start);
      });
      end = next;
    }
    return { offsets: new Set(byKey.values()), end };
  }

  private async *linesAt(file: StoreFile, offsets: ReadonlySet<number>, end: number): AsyncGenerator<string[]> {
    for await (const { texts, starts } of this.chunks(file, end)) {
      const wanted = texts.filter((_, index) => offsets.has(starts[index] ?? 0));
      if (wanted.length > 0) yield wanted;
    }
  }

  private async *chunks(file: StoreFile, limit: number) {
    for (let offset = this.header.length, bytes = CHUNK_BYTES; offset < limit;) {
      if (this.isClosed) throw new FsError('ECANCELED');
      const data = await readPiece(file, offset, Math.min(bytes, limit - offset));
      const [texts, starts]: [string[], number[]] = [[], []];
      let start = 0;
      for (let end = data.indexOf(NEWLINE); end >= 0; start = end + 1, end = data.indexOf(NEWLINE, start)) {
        texts.push(data.toString('utf8', start, end));
        starts.push(offset + start);
      }
      if (start === 0 && data.length < bytes) return;
      if (start === 0 && (bytes *= 2) > MAX_LINE_BYTES) throw damagedAt(offset);
      offset += start;
      yield { texts, starts, next: offset };
      if (offset < limit) await this.basics.clock.yield();
    }
  }
}

/** A copy of the store, as by `cp -a`, has other inodes, so the journal in it describes none of its files. */
function identityOf({ ino, generation }: LocalStat): string {
  return `${ino}:${generation}`;
}

function parseHeader(line: Buffer): Header {
  let header: Partial<Header> | null;
  try {
    header = JSON.parse(line.toString()) as Partial<Header> | null;
  } catch {
    throw damagedAt(0);
  }
  if (header?.format === FORMAT && Number(header.version) > VERSION)
    throw new FsError('EIO', `it has version ${header.version}, of a later release`);
  const { format, version, store = -1 } = header ?? {};
  if (format !== FORMAT || version !== VERSION || !Number.isSafeInteger(store) || store <= 0) throw damagedAt(0);
  return header as Header;
}

function formatLine({ key, value }: JournalLine): string {
  const text = value === undefined ? `${key}` : `${key} ${value}`;
  return `${checksumOf(text)} ${text}\n`;
}

function parseLine(text: string): JournalLine {
  const start = CHECKSUM_DIGITS + 1;
  const space = text.indexOf(' ', start);
  if (space < 0) return { key: Number(text.slice(start)), value: undefined };
  return { key: Number(text.slice(start, space)), value: text.slice(space + 1) };
}

function checksumOf(text: string): string {
  return hash32(text).toString(16).padStart(CHECKSUM_DIGITS, '0');
}

function damagedAt(offset: number): FsError {
  return new FsError('EIO', `it is damaged at byte ${offset}`);
}
