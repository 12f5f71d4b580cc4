// A client on each mount writes its share of one file, 1 MiB a call, and then checks its neighbour's.
import { rotated } from '../support/figures.mjs';
import { contest } from './contest.mjs';

const FULL = { turns: 3, count: 48, heldMebibytes: 4096 };
const QUICK = { turns: 1, count: 4 };

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const { count } = size;
  const layouts = { segments: { count, total: count }, interleaved: { count } };
  async function* workload(contender) {
    const filesOf = (layout) => contender.mounts.map((mount) => `${mount}/${layout}`);
    const written = {};
    for (const [layout, blocks] of Object.entries(layouts)) {
      await contender.run('touch', filesOf(layout)[0]);
      written[layout] = (await contender.load('write', filesOf(layout), blocks)).rate;
    }
    yield written;

    await contender.rest();
    const read = await contender.load('check', rotated(filesOf('segments'), 1), layouts.segments);
    for (const [layout, blocks] of Object.entries(layouts)) {
      await contender.load('verify', rotated(filesOf(layout), 1), blocks);
      await contender.run('rm', filesOf(layout)[0]);
    }
    yield { read: read.rate };
  }
  const figures = {
    segments: { name: 'three nodes write a third each', unit: 'MiB/s' },
    interleaved: { name: 'three nodes write every third MiB', unit: 'MiB/s' },
    read: { name: "each reads another's third", unit: 'MiB/s' },
  };
  return contest(options, { size, workload, figures });
}
