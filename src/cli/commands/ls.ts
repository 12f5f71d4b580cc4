import { type FileType, typeOf } from '../../base/files/attributes';
import { join, nameOf, type Path, toEscapedText } from '../../base/path';
import { examine, type Examined, reportOf } from '../file-report';
import { formatLocalTime, formatMode, formatTable } from '../format';
import type { CommonOptions } from '../arguments';
import { printLines, toJson, writeOutput } from '../output';
import { type CommandSession, withSession } from '../session';
import { visitTree } from '../../base/walk';
import { inParallel } from '../../base/tasks';

interface Options extends CommonOptions {
  readonly long?: boolean;
  readonly recursive?: boolean;
}

interface Row {
  readonly path: Path;
  readonly name: string;
  readonly type: FileType;
  /** With `-l`, unless it could not be had. */
  examined?: Examined;
}

const ROWS_PER_WRITE = 4096;
const PARALLEL_STATS = 64;

export function ls(paths: string[], options: Options): Promise<number> {
  return withSession(options, async (session) => {
    const listing = new Listing(session, options, paths.length > 1 || options.recursive === true);
    for (const argument of paths.length > 0 ? paths : ['/']) {
      await session.attempt(`list ${argument}`, () => listing.listArgument(argument));
    }
    await listing.end();
    return session.partialOutcome('this listing may lack its files');
  });
}

class Listing {
  private hasPrinted = false;

  constructor(
    private readonly session: CommandSession,
    private readonly options: Options,
    private readonly hasHeadings: boolean,
  ) {}

  async listArgument(argument: string): Promise<void> {
    const { session } = this;
    const path = await session.resolve(argument, false);
    const type = typeOf((await session.fileSystem.stat(path)).mode);
    const directory =
      type === 'directory' ? path : type === 'symlink' && !this.options.long && (await session.findDirectory(argument));
    if (directory) await this.listTree(directory);
    else await this.print([{ path, type, name: this.options.json ? toEscapedText(nameOf(path)) : argument }]);
  }

  async end(): Promise<void> {
    if (this.options.json) await writeOutput(Buffer.from(this.hasPrinted ? '\n]\n' : '[]\n'));
  }

  private listTree(top: Path): Promise<void> {
    return visitTree(top, async (directory) => {
      let subdirectories: Path[] = [];
      const list = async () => void (subdirectories = await this.listDirectory(directory));
      await (directory === top ? list() : this.session.attempt(`list ${toEscapedText(directory)}`, list));
      return subdirectories;
    });
  }

  /** @returns the subdirectories that are to be listed too. */
  private async listDirectory(directory: Path): Promise<Path[]> {
    const entries = [];
    for await (const page of this.session.pages(directory, { partial: true }))
      for (const entry of page) entries.push(entry);
    entries.sort((a, b) => (a.name < b.name ? -1 : 1));

    if (this.hasHeadings && !this.options.json) {
      await printLines([...(this.hasPrinted ? [''] : []), `${toEscapedText(directory)}:`]);
      this.hasPrinted = true;
    }
    for (let start = 0; start < entries.length; start += ROWS_PER_WRITE) {
      const batch = entries.slice(start, start + ROWS_PER_WRITE);
      await this.print(
        batch.map(({ name, type }) => ({ path: join(directory, name), name: toEscapedText(name), type })),
      );
    }
    if (!this.options.recursive) return [];
    return entries.filter(({ type }) => type === 'directory').map(({ name }) => join(directory, name));
  }

  private async print(rows: Row[]): Promise<void> {
    const { json, long } = this.options;
    if (long) await this.examineAll(rows);
    if (json) await writeOutput(Buffer.from(`${this.hasPrinted ? ',' : '['}\n${rows.map(jsonLineOf).join(',\n')}`));
    else await printLines(long ? formatTable(rows.map(longCellsOf), '<>>>>') : rows.map(({ name }) => name));
    this.hasPrinted = true;
  }

  private examineAll(rows: Row[]): Promise<unknown> {
    const { session } = this;
    return inParallel(rows, PARALLEL_STATS, (row) =>
      session.attempt(`examine ${toEscapedText(row.path)}`, async () => {
        row.examined = await examine(session.fileSystem, row.path);
      }),
    );
  }
}

function jsonLineOf({ path, name, type, examined }: Row): string {
  return `  ${toJson({ name, path: toEscapedText(path), type, ...(examined && reportOf(path, examined)) })}`;
}

function longCellsOf({ name, examined }: Row): (string | number)[] {
  if (!examined) return ['??????????', '?', '?', '?', '?', '?', name];
  const { attributes, target } = examined;
  const { nlink, uid, gid, size, mtimeNs } = attributes;
  const label = target === undefined ? name : `${name} -> ${target}`;
  return [formatMode(attributes), nlink, uid, gid, size, formatLocalTime(mtimeNs), label];
}
