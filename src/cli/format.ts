import { type FileType, type Metadata, SET_GID, SET_UID, STICKY, typeOf } from '../base/files/attributes';
import { msOf, NS_PER_SECOND } from '../base/clock';

const TYPE_LETTERS: Readonly<Record<FileType, string>> = {
  file: '-',
  directory: 'd',
  symlink: 'l',
  fifo: 'p',
  socket: 's',
  block: 'b',
  character: 'c',
};

/** As `ls -l`: `drwxr-xr-x`. */
export function formatMode({ mode }: Metadata): string {
  const triple = (shift: number, specialBit: number, specialLetters: string) => {
    const bits = mode >> shift;
    return `${bits & 4 ? 'r' : '-'}${bits & 2 ? 'w' : '-'}${(mode & specialBit ? specialLetters : '-x').charAt(bits & 1)}`;
  };
  return TYPE_LETTERS[typeOf(mode)] + triple(6, SET_UID, 'Ss') + triple(3, SET_GID, 'Ss') + triple(0, STICKY, 'Tt');
}

function dateOf(timeNs: bigint): { date: Date; fractionNs: bigint } {
  const fractionNs = ((timeNs % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  return { date: new Date(msOf(timeNs - fractionNs)), fractionNs };
}

/** ISO 8601 in UTC, to the nanosecond. */
export function formatExactTime(timeNs: bigint): string {
  const { date, fractionNs } = dateOf(timeNs);
  return date.toISOString().replace('000Z', `${String(fractionNs).padStart(9, '0')}Z`);
}

/** `2026-01-31 14:05`, in the local time zone. */
export function formatLocalTime(timeNs: bigint): string {
  const { date } = dateOf(timeNs);
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, -':00.000Z'.length).replace('T', ' ');
}

/** @param alignments `<` or `>` for each column; the rest go left. */
export function formatTable(rows: readonly (readonly (string | number)[])[], alignments = ''): string[] {
  const widths: number[] = [];
  for (const row of rows)
    row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, String(cell).length)));
  return rows.map((row) =>
    row
      .map((cell, column) => {
        const width = widths[column] ?? 0;
        if (alignments[column] === '>') return String(cell).padStart(width);
        return column === row.length - 1 ? cell : String(cell).padEnd(width);
      })
      .join('  '),
  );
}
