// What a federation sends and holds as it grows: the production code in the simulation, and real processes beside it.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { FEW, MAX_GROWTH } from '../test/sim/scale-workload.mjs';
import { measureReal } from './scale/real.mjs';

const FULL = { counts: [8, 64, 256, 1000], processes: 32, steps: 4 };
const QUICK = { counts: [8, 24], processes: 4, steps: 1 };
/** Among 8 nodes one call in 8 is to the caller itself, and sends nothing. So flat is 8/7, and a little for chance. */
const FLAT = 1.2;
const NODE_FLAGS = ['--expose-gc', '--max-old-space-size=6000', '--max-semi-space-size=64'];

const perOperation = (phase, what) => (run) => run[phase][what] / run[phase].operations;
const perNode = (phase, what) => (run) => run[phase] && run[phase][what] / run.nodes;
const perNodeSecond = (phase, what) => (run) => run[phase][what] / run.nodes / run[phase].seconds;
const ofBusiest = (phase, what) => (run) => run[phase].busiest[what] / run[phase].seconds;

const flat = () => FLAT;
const logarithmic = (least, most) => Number((Math.log(most) / Math.log(least)).toFixed(2));

const figuresOf = (what) => ({
  operation: { name: `${what} per operation, all nodes busy`, unit: what, of: perOperation('all', what) },
  cold: { name: `${what} per operation, first step`, unit: what, of: perOperation('cold', what) },
  few: { name: `${what} per operation, ${FEW} nodes busy`, unit: what, of: perOperation('few', what) },
  idle: { name: `${what} that an idle node sends`, unit: `${what}/s`, of: perNodeSecond('idle', what) },
  bystander: { name: `mean node, ${FEW} nodes busy`, unit: `${what}/s`, of: perNodeSecond('few', what) },
  busiestOfFew: { name: `busiest node, ${FEW} nodes busy`, unit: `${what}/s`, of: ofBusiest('few', what) },
  busiest: { name: 'busiest node, all nodes busy', unit: `${what}/s`, of: ofBusiest('all', what) },
  join: { name: `${what} of a join, per node`, unit: what, of: perNode('join', what) },
  start: { name: `${what} of the start, per node`, unit: what, of: perNode('start', what) },
});
const [MESSAGES, BYTES] = ['messages', 'bytes'].map(figuresOf);
const REQUESTS = {
  few: {
    name: `requests per operation, ${FEW} nodes busy, without heartbeats`,
    unit: 'requests',
    of: perOperation('few', 'requests'),
  },
  busiest: {
    name: 'busiest node, all nodes busy, without heartbeats',
    unit: 'requests/s',
    of: ofBusiest('all', 'requests'),
  },
};
const MEMORY = { name: 'memory per node', unit: 'KiB', of: (run) => run.memoryBytes / 1024 };
const TARGETS = new Map([
  [MESSAGES.operation, flat],
  [REQUESTS.few, () => MAX_GROWTH.few],
  [REQUESTS.busiest, () => MAX_GROWTH.busiest],
  [MESSAGES.idle, logarithmic],
  [BYTES.idle, logarithmic],
]);

async function simulated(counts, steps) {
  const program = fileURLToPath(new URL('scale/simulated.mjs', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [...NODE_FLAGS, program, steps, ...counts]);
  return JSON.parse(stdout);
}

function growthRow(figure, least, most) {
  const [fedfs, peer, target] = [figure.of(most), figure.of(least), TARGETS.get(figure)?.(least.nodes, most.nodes)];
  return {
    name: `${most.nodes.toLocaleString('en')} nodes: ${figure.name}`,
    unit: figure.unit,
    fedfs,
    peerName: `${least.nodes} nodes`,
    peer,
    ratio: fedfs / peer,
    ...(target && { target, atMost: true, headline: true }),
  };
}

function realRows(real) {
  const figures = [MESSAGES, BYTES].flatMap(({ operation, idle, join }) => [operation, idle, join]);
  return [...figures, { ...MEMORY, name: 'resident memory per node' }].map(({ name, unit, of }) => ({
    name: `${real.nodes} real processes: ${name}`,
    unit,
    fedfs: of(real),
  }));
}

function chartsOf(runs, real) {
  const pointsOf = ({ of }, some) => some.map((run) => [run.nodes, of(run)]);
  const chart = (title, label, lines, withReal) => ({
    kind: 'lines',
    title,
    x: { label: 'nodes', log: true },
    y: { label, log: true },
    series: [
      ...Object.entries(lines).map(([name, figure]) => ({ name, points: pointsOf(figure, runs) })),
      ...(withReal ? [{ name: `real processes: ${withReal}`, points: pointsOf(lines[withReal], [real]) }] : []),
    ],
  });
  const chartsFor = ([what, { operation, cold, few, idle, bystander, busiestOfFew, busiest, join, start }]) => {
    const someBusy = `${FEW} busy`;
    const costs = {
      'all busy': operation,
      'first step': cold,
      [someBusy]: few,
      'join, per node': join,
      'start, per node': start,
    };
    const rates = {
      idle,
      [`${someBusy}: mean`]: bystander,
      [`${someBusy}: busiest`]: busiestOfFew,
      'all busy: busiest': busiest,
    };
    return [
      [`scale-${what}`, chart(`The ${what} of an operation, a join and the start`, what, costs, 'all busy')],
      [`scale-${what}-per-second`, chart(`The ${what} of a node in a second`, `${what}/s`, rates, 'idle')],
    ];
  };
  return {
    ...Object.fromEntries(Object.entries({ messages: MESSAGES, bytes: BYTES }).flatMap(chartsFor)),
    'scale-memory': chart('The heap of a simulated node, with its disk and network', 'KiB', { 'after work': MEMORY }),
  };
}

export async function run({ quick }) {
  const { counts, processes, steps } = quick ? QUICK : FULL;
  // Only counts are taken, so the largest simulation can run beside the rest.
  const rest = async () => [await measureReal(processes, steps), await simulated(counts.slice(0, -1), steps)];
  const [[most], [real, smaller]] = await Promise.all([simulated(counts.slice(-1), steps), rest()]);
  const figures = [
    ...Object.values(REQUESTS),
    ...Object.keys(MESSAGES).flatMap((key) => [MESSAGES[key], BYTES[key]]),
    MEMORY,
  ];
  return {
    rows: [...figures.map((figure) => growthRow(figure, smaller[0], most)), ...realRows(real)],
    charts: chartsOf([...smaller, most], real),
  };
}
