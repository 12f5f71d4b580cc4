// Draws a chart, which is plain data so that it can be saved with the figures, as SVG. There are two kinds:
//
//   { kind: 'bars', title, panels: [{ name, unit, bars: [{ name, value, spread }] }] }
//   { kind: 'lines', title, x: { label, log }, y: { label, log }, series: [{ name, points: [[x, y], ...] }] }
//
// Each panel of bars has a scale of its own, from zero. `spread` is optional, and a share of `value`.
import { numberText } from './figures.mjs';

const WIDTH = 860;
const MARGIN = 20;
/** Told apart also by the colour-blind. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#555555'];
const PEER_COLOUR = '#b0b0b0';
const [BOLD, CENTRED, RIGHT] = ['font-weight="bold"', 'text-anchor="middle"', 'text-anchor="end"'];

const rounded = (number) => Math.round(10 * number) / 10;
const escaped = (content) => content.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const text = (x, y, content, more = '') =>
  `<text x="${rounded(x)}" y="${rounded(y)}" ${more}>${escaped(content)}</text>`;
const stroke = (path, colour) => `<path d="${path}" stroke="${colour}"/>`;

function documentOf(title, height, parts) {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${WIDTH}" height="${height}" fill="white"/>`,
    text(MARGIN, 28, title, 'font-size="15"'),
    ...parts,
    '</svg>\n',
  ].join('\n');
}

const PANEL = { columns: 2, nameWidth: 130, barWidth: 205, lineHeight: 19, gap: 20, top: 60 };

/** A bar that would dwarf all others is cut short, and drawn with a gap. */
function longestOf(bars) {
  const [first, second] = bars.map(({ value, spread = 0 }) => value * (1 + spread)).sort((one, other) => other - one);
  return (bars.length > 2 && first > 3 * second ? 1.3 * second : first) || 1;
}

function drawPanel({ name, unit, bars }, left, top) {
  const longest = longestOf(bars);
  const zero = left + PANEL.nameWidth;
  const at = (value) => rounded(zero + (PANEL.barWidth * Math.min(longest, Math.max(0, value))) / longest);
  const drawBar = ({ name: who, value, spread = 0 }, index) => {
    const middle = top + PANEL.lineHeight * (index + 1) - 3;
    const colour = /FedFS|DNFS/.test(who) ? COLOURS[0] : PEER_COLOUR;
    return [
      text(zero - 6, middle + 4, who, RIGHT),
      `<rect x="${zero}" y="${middle - 7}" width="${rounded(Math.max(1, at(value) - zero))}" height="14" fill="${colour}"/>`,
      stroke(`M${at(value * (1 - spread))} ${middle}H${at(value * (1 + spread))}`, 'black'),
      ...(value > longest
        ? [`<path d="M${at(longest) - 24} ${middle + 9}l8 -18" stroke="white" stroke-width="5"/>`]
        : []),
      text(at(value * (1 + spread)) + 5, middle + 4, numberText(value)),
    ];
  };
  return [text(left, top, `${name} (${unit})`, BOLD), ...bars.flatMap(drawBar)];
}

function drawBars({ title, panels }) {
  const parts = [];
  let top = PANEL.top;
  for (let first = 0; first < panels.length; first += PANEL.columns) {
    const line = panels.slice(first, first + PANEL.columns);
    const leftOf = (column) => MARGIN + (column * (WIDTH - MARGIN)) / PANEL.columns;
    parts.push(...line.flatMap((panel, column) => drawPanel(panel, leftOf(column), top)));
    top += PANEL.lineHeight * (1 + Math.max(...line.map(({ bars }) => bars.length))) + PANEL.gap;
  }
  return documentOf(title, top - PANEL.gap, parts);
}

const PLOT = { left: 85, right: 620, top: 50, bottom: 345, height: 400 };
/** 1, 2 and 5 times each power of ten. */
const ROUND_NUMBERS = Array.from({ length: 60 }, (_, index) =>
  Number(`${[1, 2, 5][index % 3]}e${Math.floor(index / 3) - 6}`),
);

function logTicks(values) {
  const low = ROUND_NUMBERS.findLast((number) => number <= Math.min(...values)) ?? ROUND_NUMBERS[0];
  const high = ROUND_NUMBERS.find((number) => number > low && number >= Math.max(...values));
  return ROUND_NUMBERS.filter((number) => number >= low && number <= high);
}

function linearTicks(values) {
  const highest = Math.max(...values) || 1;
  const step = ROUND_NUMBERS.find((number) => 6 * number >= highest);
  return Array.from({ length: Math.ceil(highest / step) + 1 }, (_, index) => index * step);
}

/** A logarithmic axis has no place for zero, so with one among the values it is linear. */
function axisOf({ log }, values, from, to) {
  const isLog = log && values.every((value) => value > 0);
  const [ticks, scaled] = isLog ? [logTicks(values), Math.log] : [linearTicks(values), Number];
  const [low, high] = [scaled(ticks[0]), scaled(ticks.at(-1))];
  return { ticks, at: (value) => rounded(from + ((to - from) * (scaled(value) - low)) / (high - low)) };
}

function drawLines({ title, x: across, y: up, series }) {
  const { left, right, top, bottom, height } = PLOT;
  const valuesOf = (index) => series.flatMap(({ points }) => points.map((point) => point[index]));
  const [x, y] = [axisOf(across, valuesOf(0), left, right), axisOf(up, valuesOf(1), bottom, top)];
  const drawSeries = ({ name, points }, index) => {
    const colour = COLOURS[index % COLOURS.length];
    const places = points.map((point) => [x.at(point[0]), y.at(point[1])]);
    return [
      `<g fill="${colour}">`,
      `<polyline points="${places.join(' ')}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      ...places.map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3.5"/>`),
      text(right + 20, top + 10 + 20 * index, `● ${name}`),
      '</g>',
    ];
  };
  return documentOf(title, height, [
    ...x.ticks.flatMap((tick) => [
      stroke(`M${x.at(tick)} ${top}V${bottom}`, '#dddddd'),
      text(x.at(tick), bottom + 18, numberText(tick), CENTRED),
    ]),
    ...y.ticks.flatMap((tick) => [
      stroke(`M${left} ${y.at(tick)}H${right}`, '#dddddd'),
      text(left - 6, y.at(tick) + 4, numberText(tick), RIGHT),
    ]),
    text((left + right) / 2, height - 12, across.label, CENTRED),
    text(-(top + bottom) / 2, 18, up.label, `${CENTRED} transform="rotate(-90)"`),
    ...series.flatMap(drawSeries),
  ]);
}

export const drawChart = (chart) => ({ bars: drawBars, lines: drawLines })[chart.kind](chart);
