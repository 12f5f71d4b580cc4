// Draws a chart, which is plain data so that it can be saved with the figures, as SVG. There are two kinds:
//
//   { kind: 'bars', title, panels: [{ name, unit, bars: [{ name, value, spread }] }] }
//   { kind: 'lines', title, x: { label, log }, y: { label, log }, series: [{ name, points: [[x, y], ...] }] }
//
// Each panel of bars has a scale of its own, from zero. `spread` is optional, and a share of `value`.
import { numberText } from './figures.mjs';

/** Told apart also by the colour-blind. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#555555'];
const PEER_COLOUR = '#b0b0b0';
const CONFIG = { aria: false, view: { stroke: null }, title: { anchor: 'start' }, legend: { labelLimit: 0 } };

const quantity = (field, more) => ({ field, type: 'quantitative', ...more });

function panelOf({ name, unit, bars }) {
  const values = bars.map(({ name: who, value, spread = 0 }) => {
    const colour = /FedFS|DNFS/.test(who) ? COLOURS[0] : PEER_COLOUR;
    return { who, value, colour, low: Math.max(0, value * (1 - spread)), high: value * (1 + spread) };
  });
  // Each name is followed by its figure, so that the file's text reads as a table.
  const labels = values.flatMap(({ who, value, high }) => [
    { who, at: 0, text: who, align: 'right', dx: -6 },
    { who, at: Math.max(0, high), text: numberText(value), align: 'left', dx: 5 },
  ]);
  const x = (field) => quantity(field, { axis: null, scale: { nice: false } });
  return {
    title: { text: `${name} (${unit})`, fontSize: 12 },
    width: 205,
    height: { step: 19 },
    data: { values },
    encoding: { y: { field: 'who', sort: null, axis: null } },
    layer: [
      { mark: 'bar', encoding: { x: x('value'), color: { field: 'colour', scale: null } } },
      { mark: 'rule', encoding: { x: x('low'), x2: { field: 'high' } } },
      {
        data: { values: labels },
        mark: { type: 'text', fontSize: 12, align: { expr: 'datum.align' }, dx: { expr: 'datum.dx' } },
        encoding: { x: x('at'), text: { field: 'text' } },
      },
    ],
  };
}

function barsOf({ panels }) {
  return { columns: 2, concat: panels.map(panelOf) };
}

function linesOf(chart) {
  const values = chart.series.flatMap(({ name, points }) => points.map(([x, y]) => ({ name, x, y })));
  const axis = (field) => {
    // A logarithmic axis has no place for zero.
    const isLog = chart[field].log && values.every((point) => point[field] > 0);
    return quantity(field, {
      title: chart[field].label,
      scale: isLog ? { type: 'log', nice: false, padding: 10 } : {},
    });
  };
  return {
    width: 535,
    height: 295,
    data: { values },
    mark: { type: 'line', point: true },
    encoding: {
      x: axis('x'),
      y: axis('y'),
      color: { field: 'name', sort: null, title: null, scale: { range: COLOURS } },
    },
  };
}

export async function drawChart(chart) {
  // They are large, and most runs draw nothing.
  const [{ parse, View }, { compile }] = await Promise.all([import('vega'), import('vega-lite')]);
  const title = { text: chart.title, fontSize: 15, fontWeight: 'normal', offset: 14 };
  const { spec } = compile({
    title,
    padding: 20,
    config: CONFIG,
    ...{ bars: barsOf, lines: linesOf }[chart.kind](chart),
  });
  return `${await new View(parse(spec), { renderer: 'none' }).toSVG()}\n`;
}
