// From empty directories until each of three mounts has synced a file. with-peer times it.
import { addSamples, rotated, turnsOf } from '../support/figures.mjs';
import { Peer } from '../support/peer.mjs';
import { DISTRIBUTED, Field } from './contest.mjs';

const FULL = { turns: 3 };
const QUICK = { turns: 1 };
const TIMES_FASTER = 5;

export async function run(options) {
  const field = new Field(options, ['fedfs', 'mergerfs', ...DISTRIBUTED]);
  for (const { turn } of turnsOf(options.quick ? QUICK : FULL)) {
    for (const entrant of rotated(field.entrants, turn)) {
      await field.attempt(entrant, async () => {
        const peer = await Peer.start(entrant.kind);
        addSamples(entrant.samples, { start: peer.startMs });
        await peer.close();
      });
    }
  }
  const targets = DISTRIBUTED.map((kind) => [1 / TIMES_FASTER, kind]);
  return field.result({ start: { name: 'from empty directories to usable', unit: 'ms', targets } });
}
