import { orElse } from '../../../base/awaitable';
import { FsError, ignoring } from '../../../base/errors';
import type { FileType } from '../../../base/files/attributes';
import { fromEscapedText, isPath, type Path, toEscapedText, toText } from '../../../base/path';
import type { Store, StoreFile } from '../../../store/store';
import { readerOfFile, readWhole } from '../contents';

/** The name of a file beside the journal. */
export type FileId = string;

/** What a path was before this side changed it. */
export interface BaseVersion {
  readonly digest: string;
  /** `size` and `sample` are the size and digest by which the history names a version of these contents. */
  readonly size: number;
  readonly sample: string;
  /** The node whose copy it was. */
  readonly node: string;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly mtimeNs: string;
  /** Its contents, kept only for a merge command. */
  readonly file?: FileId | undefined;
}

/** What a path is now. `file` has its type, contents and attributes; for a directory it is an empty one. */
export interface OverlayItem {
  readonly file: FileId;
  readonly ino: number;
  readonly generation: number;
  readonly type: FileType;
  /** Where the partition found it, unless the side made it. */
  readonly origin?: Path | undefined;
}

/** The contents that a file had when it was closed. */
export interface ClosedVersion {
  readonly file: FileId;
  readonly digest: string;
  readonly timeMs: number;
  /** For a symbolic link. `file` is then a regular file that holds its target. */
  readonly isLink?: true | undefined;
}

export type OverlayStep =
  /** Without an item the path is deleted. */
  | {
      readonly step: 'set';
      readonly path: Path;
      readonly base?: BaseVersion | undefined;
      readonly item?: OverlayItem | undefined;
    }
  | { readonly step: 'close'; readonly path: Path; readonly closed: ClosedVersion }
  /** The closed versions of `origin` become those of `path`. */
  | { readonly step: 'inherit'; readonly path: Path; readonly origin: Path }
  /** The federation is about to get these contents at `path`. */
  | { readonly step: 'offer'; readonly path: Path; readonly digest: string }
  | { readonly step: 'done'; readonly path: Path };

const HEADER = '{"format":"fedfs-branch","version":1}';
const STEPS = new Set<unknown>(['set', 'close', 'inherit', 'offer', 'done']);
const PATH_KEYS = new Set(['path', 'origin']);
const NEWLINE = 0x0a;

export function isFileId(name: unknown): name is FileId {
  return typeof name === 'string' && /^[0-9a-f]{32}$/.test(name);
}

/** A line of JSON for each change, so that all of its steps survive a crash or none does. */
export class OverlayJournal {
  private constructor(
    private readonly file: StoreFile,
    private size: number,
  ) {}

  static async create(store: Store, path: Path, owner: { uid: number; gid: number }): Promise<OverlayJournal> {
    await orElse(store.unlink(path), ignoring('ENOENT'));
    return new OverlayJournal(await store.create(path, { mode: 0o100600, ...owner }, 'read-write'), 0);
  }

  /** @throws EIO for one that is damaged or of a later release, which is left as it is. */
  static async open(store: Store, path: Path): Promise<{ journal: OverlayJournal; steps: OverlayStep[] } | undefined> {
    const file = await orElse(store.open(path, 'read-write'), ignoring('ENOENT'));
    if (!file) return undefined;
    try {
      const bytes = await readWhole(readerOfFile(file));
      // What follows the last newline was cut short by a crash, and its call never returned.
      const size = bytes.lastIndexOf(NEWLINE) + 1;
      return { steps: parse(bytes.subarray(0, size), path), journal: new OverlayJournal(file, size) };
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** One call at a time. */
  async append(steps: readonly OverlayStep[]): Promise<void> {
    const text = JSON.stringify(steps, (key, value: unknown) =>
      PATH_KEYS.has(key) && value !== undefined ? toEscapedText(value as Path) : value,
    );
    const line = Buffer.from(`${this.size === 0 ? `${HEADER}\n` : ''}${text}\n`);
    // A part of a line has no newline, so it is harmless until the next one overwrites it.
    await this.file.write(line, this.size);
    this.size += line.length;
  }

  sync(): Promise<void> {
    return this.file.sync(true);
  }

  async close(): Promise<void> {
    return this.file.close();
  }
}

function parse(bytes: Buffer, path: Path): OverlayStep[] {
  const steps: OverlayStep[][] = [];
  for (let start = 0, number = 1; start < bytes.length; number++) {
    const end = bytes.indexOf(NEWLINE, start);
    const line = bytes.toString('utf8', start, end);
    const parsed = number === 1 ? (line === HEADER ? [] : undefined) : parseLine(line);
    if (!parsed) throw new FsError('EIO', `line ${number} of ${toText(path)} is damaged, or from a later release`);
    steps.push(parsed);
    start = end + 1;
  }
  return steps.flat();
}

function parseLine(line: string): OverlayStep[] | undefined {
  const revive = (key: string, value: unknown) => {
    if (key === 'file' && !isFileId(value)) throw new RangeError();
    if (!PATH_KEYS.has(key)) return value;
    const path = fromEscapedText(value as string);
    if (!isPath(path)) throw new RangeError();
    return path;
  };
  try {
    const steps = JSON.parse(line, revive) as OverlayStep[];
    return steps.every(isWhole) ? steps : undefined;
  } catch {
    return undefined;
  }
}

function isWhole(step: OverlayStep): boolean {
  const has = (value: object | undefined, ...keys: string[]) => !value || keys.every((key) => key in value);
  if (!STEPS.has(step.step) || !has(step, 'path')) return false;
  if (step.step === 'set') return has(step.base, 'digest', 'node', 'mode') && has(step.item, 'file', 'ino', 'type');
  if (step.step === 'close') return has(step, 'closed') && has(step.closed, 'file', 'digest', 'timeMs');
  return step.step === 'done' || has(step, step.step === 'offer' ? 'digest' : 'origin');
}
