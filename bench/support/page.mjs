// The tables and charts of bench/README.md, and their summary in docs/performance.md. bench/figures.json keeps what they
// show, so that a run of some suites leaves the others' rows in the tables that gather from all.
import fs from 'node:fs';
import path from 'node:path';
import { SUITES } from '../suites.mjs';
import { drawChart } from './chart.mjs';
import { isRate } from './figures.mjs';
import { headlineText } from './headline.mjs';
import { paragraphs, prototypeText, suiteText, targetsText } from './report.mjs';

function chartsOf({ name: suite, rows = [], charts }) {
  const overview = rows.filter(({ others }) => others);
  if (overview.length === 0) return charts ?? {};
  const panels = overview.map(({ name, unit, fedfs, spread, others }) => {
    const ours = fedfs === undefined ? [] : [{ name: 'FedFS', value: fedfs, spread }];
    return { name, unit, bars: [...ours, ...others] };
  });
  const title = `${suite}: ${isRate(overview[0]) ? 'longer' : 'shorter'} is better`;
  return { [suite]: { kind: 'bars', title, panels } };
}

function sectionOf(suite) {
  const images = Object.entries(chartsOf(suite)).map(([file, { title }]) => `![${title}](charts/${file}.svg)`);
  const source = `\`npm run bench -- ${suite.name}\` on ${suite.date.slice(0, 10)}: ${suite.machine}.`;
  return paragraphs([...images, suiteText(suite), source]);
}

/** Replaces what is between `<!-- NAME -->` and `<!-- /NAME -->`. */
function withSection(page, [name, text]) {
  const markers = new RegExp(`(<!-- ${name} -->).*(<!-- /${name} -->)`, 's');
  if (!markers.test(page)) throw new Error(`The page has no markers for "${name}".`);
  return page.replace(markers, (_, open, close) => paragraphs([open, text, close]));
}

async function writeFormatted(file, text) {
  const prettier = await import('prettier');
  fs.writeFileSync(file, await prettier.format(text, { ...(await prettier.resolveConfig(file)), filepath: file }));
}

/** A suite that gave no rows does not replace figures that are there. */
function merged(kept, measured) {
  const latest = (name) => {
    const [fresh, old] = [measured, kept].map((suites) => suites.find((suite) => suite.name === name));
    return fresh?.rows?.length > 0 || !old?.rows ? (fresh ?? old) : old;
  };
  return Object.keys(SUITES).flatMap((name) => latest(name) ?? []);
}

export async function writeDocs(project, measured) {
  const names = ['bench/figures.json', 'bench/README.md', 'docs/performance.md', 'bench/charts'];
  const [store, page, summary, charts] = names.map((name) => path.join(project, name));
  const suites = merged(fs.existsSync(store) ? JSON.parse(fs.readFileSync(store, 'utf8')).suites : [], measured);
  const sections = [
    ['targets', targetsText(suites)],
    ['prototype', prototypeText(suites)],
    ...suites.map((suite) => [suite.name, sectionOf(suite)]),
  ];
  await writeFormatted(page, sections.reduce(withSection, fs.readFileSync(page, 'utf8')));
  await writeFormatted(summary, withSection(fs.readFileSync(summary, 'utf8'), ['headline', headlineText(suites)]));
  await writeFormatted(store, JSON.stringify({ options: {}, suites }));
  fs.mkdirSync(charts, { recursive: true });
  for (const [file, chart] of suites.flatMap((suite) => Object.entries(chartsOf(suite)))) {
    fs.writeFileSync(path.join(charts, `${file}.svg`), await drawChart(chart));
  }
}
