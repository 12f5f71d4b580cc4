// From empty directories until each of three mounts has synced a file. with-peer times it.
import { addSamples, rotated, turnsOf } from '../support/figures.mjs';
import { Peer } from '../support/peer.mjs';
import { DISTRIBUTED, Lineup } from './contest.mjs';

const FULL = { turns: 3 };
const QUICK = { turns: 1 };
const TIMES_FASTER = 5;

export async function run(options) {
  const lineup = new Lineup(options, ['fedfs', 'mergerfs', ...DISTRIBUTED]);
  for (const { turn } of turnsOf(options.quick ? QUICK : FULL)) {
    for (const entrant of rotated(lineup.entrants, turn)) {
      await lineup.attempt(entrant, async () => {
        const peer = await Peer.start(entrant.kind);
        addSamples(entrant.samples, { start: peer.startMs });
        await peer.close();
      });
    }
  }
  const targets = DISTRIBUTED.map((kind) => [1 / TIMES_FASTER, kind]);
  return lineup.result({ start: { name: 'from empty directories to usable', unit: 'ms', targets } });
}
