// From empty directories until each of three mounts has synced a file. with-peer times it.
import { addSamples, rotated, turnsOf } from '../support/figures.mjs';
import { Peer } from '../support/peer.mjs';
import { whileComputing } from './busy-host.mjs';
import { DISTRIBUTED, Lineup } from './contest.mjs';

const FULL = { turns: 3 };
const QUICK = { turns: 1 };
const TIMES_FASTER = 8;

export async function run(options) {
  const lineup = new Lineup(options, ['fedfs', 'mergerfs', ...DISTRIBUTED]);
  for (const { turn } of turnsOf({ turns: options.turns ?? (options.quick ? QUICK : FULL).turns })) {
    for (const entrant of rotated(lineup.entrants, turn)) {
      await lineup.attempt(entrant, async () => {
        const start = () => Peer.start(entrant.kind);
        const peer = await (options.busy ? whileComputing(start) : start());
        addSamples(entrant.samples, { start: peer.startMs });
        await peer.close();
      });
    }
  }
  const targets = [[1 / TIMES_FASTER, ...DISTRIBUTED]];
  return lineup.result({ start: { name: 'from empty directories to usable', unit: 'ms', targets } });
}
