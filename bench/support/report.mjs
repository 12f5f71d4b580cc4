// Tables, in Markdown that also reads well on a terminal. A suite is `{ name, date, machine }`, with `skipped` or with any
// of `rows`, `charts` and `problems`.
import { isRate, meetsTarget, numberText } from './figures.mjs';

const MAX_PROBLEM_LENGTH = 300;
const MISSES_NAMED = 5;

function figureText(figure, spread) {
  if (typeof figure !== 'number') return '';
  return spread >= 0.005 ? `${numberText(figure)} ±${Math.round(100 * spread)}%` : numberText(figure);
}

const ratioText = (ratio) => (typeof ratio === 'number' ? ratio.toFixed(ratio < 0.095 ? 3 : 2) : '');

function targetText(row) {
  if (row.target === undefined) return '';
  return `${isRate(row) ? '≥' : '≤'} ${numberText(row.target)}: ${meetsTarget(row) ? 'met' : '**missed**'}`;
}

/** Empty columns are left out. */
function tableOf(headings, body) {
  if (body.length === 0) return '';
  const columns = [...headings.keys()].filter((column) => body.some((cells) => cells[column] !== ''));
  const widths = headings.map((heading, column) =>
    Math.max(heading.length, ...body.map((cells) => cells[column].length)),
  );
  const lineOf = (cells) => `| ${columns.map((column) => cells[column].padEnd(widths[column])).join(' | ')} |`;
  return [headings, widths.map((width) => '-'.repeat(width)), ...body].map(lineOf).join('\n');
}

const firstCells = ({ name, unit, fedfs, spread }) => [name, unit, figureText(fedfs, spread)];

export function pairsTable(rows) {
  const cellsOf = (row) => [
    ...firstCells(row),
    row.peerName ?? '',
    figureText(row.peer, row.peerSpread),
    ratioText(row.ratio),
    targetText(row),
  ];
  return tableOf(['what', 'unit', 'FedFS', 'against', 'its figure', 'ratio', 'target'], rows.map(cellsOf));
}

function overviewTable(rows) {
  const names = [...new Set(rows.flatMap(({ others }) => others.map(({ name }) => name)))];
  const cellOf = ({ value, spread, ratio } = {}) => figureText(value, spread) + (ratio ? ` (${ratioText(ratio)})` : '');
  const cellsOf = (row) => names.map((name) => cellOf(row.others.find((other) => other.name === name)));
  return tableOf(
    ['what', 'unit', 'FedFS', ...names],
    rows.map((row) => [...firstCells(row), ...cellsOf(row)]),
  );
}

export const paragraphs = (parts) => parts.filter(Boolean).join('\n\n');

const rowsIn = (suites) => suites.flatMap(({ rows = [] }) => rows);

function troubleOf({ skipped, problems = [] }) {
  if (skipped) return [`Skipped: it needs ${skipped}.`];
  return problems.map((problem) => problem.replace(/\s+/g, ' ').slice(0, MAX_PROBLEM_LENGTH));
}

/** Where there is an overview, the rows of the table of targets only repeat it. */
export function suiteText(suite) {
  const rows = rowsIn([suite]).filter((row) => !row.prototype);
  const overview = rows.filter((row) => row.others);
  return paragraphs([overview.length > 0 ? overviewTable(overview) : pairsTable(rows), ...troubleOf(suite)]);
}

function verdictOf(judged) {
  const missed = judged.filter((row) => !meetsTarget(row));
  const tally = `${judged.length - missed.length} of these ${judged.length} targets are met.`;
  if (missed.length === 0) return tally;
  const factorOf = (row) => ((row.ratio ?? row.fedfs) / row.target) ** (isRate(row) ? -1 : 1);
  const widest = missed.toSorted((one, other) => factorOf(other) - factorOf(one)).slice(0, MISSES_NAMED);
  const lineOf = (row) =>
    `- ${row.name}${row.peerName ? ` (against ${row.peerName})` : ''}: by a factor of ${numberText(factorOf(row))}`;
  return paragraphs([`${tally} The widest misses:`, widest.map(lineOf).join('\n')]);
}

export function targetsText(suites) {
  const rows = rowsIn(suites).filter((row) => row.headline);
  const judged = rows.filter((row) => row.target !== undefined);
  const trouble = suites.flatMap((suite) => troubleOf(suite).map((text) => `\`${suite.name}\`: ${text}`));
  return paragraphs([pairsTable(rows), judged.length > 0 && verdictOf(judged), ...trouble]);
}

export const prototypeText = (suites) => pairsTable(rowsIn(suites).filter((row) => row.prototype));
