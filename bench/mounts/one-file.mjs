// A client on each mount writes its share of one file, 1 MiB a call, and then checks its neighbour's.
import { rotated } from '../support/figures.mjs';
import { contest } from './contest.mjs';

const FULL = { turns: 5, rehearsalSeconds: 3, seconds: 20, phase: { count: 48, seconds: 1 }, heldMebibytes: 4096 };
const QUICK = { turns: 1, phase: { count: 4, seconds: 0.5 } };

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const layouts = { segments: { total: size.phase.count }, interleaved: {} };
  async function* workload(contender, turn) {
    const filesOf = (layout) => contender.mounts.map((mount) => `${mount}/${layout}-${turn}`);
    const written = {};
    for (const [layout, blocks] of Object.entries(layouts)) {
      await contender.run('touch', filesOf(layout)[0]);
      written[layout] = await contender.load('write', filesOf(layout), { ...size.phase, ...blocks });
    }
    yield { segments: written.segments.rate, interleaved: written.interleaved.rate };

    await contender.untilKernelForgets();
    const read = {};
    for (const [layout, blocks] of Object.entries(layouts)) {
      const share = { ...size.phase, ...blocks, count: written[layout].least };
      read[layout] = await contender.load('check', rotated(filesOf(layout), 1), share);
      await contender.run('rm', filesOf(layout)[0]);
    }
    yield { read: read.segments.rate };
  }
  const figures = {
    segments: { name: 'three nodes write a third each', unit: 'MiB/s' },
    interleaved: { name: 'three nodes write every third MiB', unit: 'MiB/s' },
    read: { name: "each reads another's third", unit: 'MiB/s' },
  };
  return contest(options, { size, workload, figures });
}
