// This folder compares a FedFS mount with other file systems. Each suite is a workload, which this file gives to FedFS
// and its peers in alternation, so that a slow moment of the machine hits them alike. Each turn starts them all anew.
import { addSamples, isRate, median, rotated, spreadOf, turnsOf } from '../support/figures.mjs';
import { whileComputing } from './busy-host.mjs';
import { Contender, CONTENDERS } from './contender.mjs';
import { holdingMemory } from './hold-memory.mjs';

export const DISTRIBUTED = ['glusterfs', 'moosefs'];
export const EVERYONE = ['fedfs', 'local', 'mergerfs', ...DISTRIBUTED];

/** Who takes part, and what each has scored. One that fails is out, and the others go on. */
export class Lineup {
  problems = [];

  /** @param entries Each is a key of `CONTENDERS`, or `{ key, name, env }`. */
  constructor({ peers, busy }, entries = EVERYONE) {
    this.nameEnding = busy ? ', busy host' : '';
    this.entrants = entries
      .map((entry) => (typeof entry === 'string' ? { key: entry } : entry))
      .filter(({ key }) => key === 'fedfs' || !peers || peers.includes(key))
      .map((entry) => ({ kind: entry.key, ...CONTENDERS[entry.key], ...entry, samples: {} }));
  }

  /** `undefined` if the entrant is out, or is so now. */
  async attempt(entrant, work) {
    if (entrant.isOut) return undefined;
    try {
      return await work();
    } catch (error) {
      entrant.isOut = true;
      this.problems.push(`${entrant.name} failed: ${error.message}`);
      await entrant.contender?.close();
      return undefined;
    }
  }

  /**
   * @param workload `async function* (contender)`, which yields `{ figure: sample }`. The others move at each yield.
   * @param prepare `async (contender)`, untimed, for all at the same time.
   */
  async compete(options, { size, workload, prepare = () => undefined }) {
    const forAll = (work) => Promise.all(this.entrants.map((each) => this.attempt(each, () => work(each))));
    for (const { turn } of turnsOf({ turns: options.turns ?? size.turns })) {
      await forAll(async (entrant) => (entrant.contender = await Contender.start(entrant, options)));
      await forAll(({ contender }) => prepare(contender));
      // What the last turn and the start have left for the disk is not to slow whoever moves first.
      if (!options.quick) await forAll(({ contender }) => contender.syncDisk());
      const alternate = () => this.#alternate(rotated(this.entrants, turn), workload);
      await (options.busy ? whileComputing(alternate) : alternate());
      await forAll(({ contender }) => contender.close());
    }
  }

  async #alternate(entrants, workload) {
    const moving = new Map(entrants.map((each) => [each, workload(each.contender)]));
    while (moving.size > 0) {
      for (const [entrant, moves] of moving) {
        const figures = (await this.attempt(entrant, () => moves.next()))?.value;
        if (!figures) moving.delete(entrant);
        else addSamples(entrant.samples, figures);
      }
    }
  }

  /**
   * One that is out has no score, since the check that it failed may have been of work that was already timed.
   *
   * @param figures By key, `{ name, unit, targets }`. A target is `[ratio, ...kinds]`, and holds against the best of those.
   */
  result(figures) {
    const rows = Object.entries(figures).flatMap(([key, { name, ...rest }]) => {
      const figure = { name: `${name}${this.nameEnding}`, ...rest };
      const scores = this.entrants
        .filter(({ samples, isOut }) => samples[key] && !isOut)
        .map(({ kind, name, samples }) => ({
          kind,
          name,
          value: median(samples[key]),
          spread: spreadOf(samples[key]),
        }));
      return scores.length > 0 ? [overviewRow(figure, scores), ...targetRows(figure, scores)] : [];
    });
    return { rows, problems: this.problems };
  }
}

function overviewRow({ name, unit }, scores) {
  const ours = scores.find((score) => score.name === CONTENDERS.fedfs.name);
  const others = scores
    .filter((score) => score !== ours)
    .map((score) => ({
      name: score.name,
      value: score.value,
      spread: score.spread,
      ratio: ours && ours.value / score.value,
    }));
  return { name, unit, fedfs: ours?.value, spread: ours?.spread, others };
}

function targetRows({ name, unit, targets = [] }, scores) {
  const rowsFor = (ours) =>
    targets.flatMap(([target, ...kinds]) => {
      const rivals = scores.filter(({ kind }) => kinds.includes(kind));
      const best = rivals.toSorted((one, other) => one.value - other.value).at(isRate({ unit }) ? -1 : 0);
      if (!best) return [];
      return {
        name: `mount${ours.name.slice(CONTENDERS.fedfs.name.length)}: ${name}`,
        unit,
        fedfs: ours.value,
        spread: ours.spread,
        peerName: rivals.length > 1 ? `${best.name}, the better` : best.name,
        peer: best.value,
        peerSpread: best.spread,
        ratio: ours.value / best.value,
        // The one that is missing might have been the better.
        target: rivals.length === kinds.length ? target : undefined,
        headline: true,
      };
    });
  return scores.filter(({ kind }) => kind === 'fedfs').flatMap(rowsFor);
}

/** Runs a workload on a new lineup, and gives the suite's result. */
export async function contest(options, { entries, figures, ...work }) {
  const lineup = new Lineup(options, entries);
  await holdingMemory(work.size.heldMebibytes, () => lineup.compete(options, work));
  return lineup.result(figures);
}
