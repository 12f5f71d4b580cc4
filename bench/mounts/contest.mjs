// This folder compares a FedFS mount with other file systems. Each suite is a workload, which this file gives to FedFS
// and its peers in alternation, so that a slow moment of the machine hits them alike.
import { addSamples, isRate, median, rotated, spreadOf, turnsOf } from '../support/figures.mjs';
import { Contender, CONTENDERS } from './contender.mjs';
import { holdingMemory } from './hold-memory.mjs';

export const DISTRIBUTED = ['glusterfs', 'moosefs'];

/** Node compiles code only once it has run some thousand times. The peers have no such need. */
async function rehearse(contender, workload, { rehearsalSeconds = 0 }) {
  const endMs = performance.now() + 1000 * rehearsalSeconds;
  for (let round = 0; performance.now() < endMs; round++) {
    const moves = workload(contender, `rehearsal-${round}`);
    while (!(await moves.next()).done);
  }
}

/** Who takes part, and what each has scored. One that fails is out, and the others go on. */
export class Lineup {
  problems = [];

  /** @param entries Each is a key of `CONTENDERS`, or `{ kind, name, env }`. */
  constructor({ peers }, entries = Object.keys(CONTENDERS)) {
    this.entrants = entries
      .map((entry) => (typeof entry === 'string' ? { kind: entry } : entry))
      .map((entry) => ({ ...CONTENDERS[entry.kind], ...entry, samples: {} }))
      .filter(({ kind }) => kind === 'fedfs' || !peers || peers.includes(kind));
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
   * @param workload `async function* (contender, turn)`, which yields `{ figure: sample }`. The others move at each yield.
   * @param prepare `async (contender)`, once for each, all at the same time.
   */
  async compete(options, size, workload, prepare = () => undefined) {
    const forAll = (work) => Promise.all(this.entrants.map((each) => this.attempt(each, () => work(each))));
    await forAll(async (entrant) => (entrant.contender = await Contender.start(entrant, options)));
    await forAll(({ contender }) => prepare(contender));
    await forAll(({ kind, contender }) => kind === 'fedfs' && rehearse(contender, workload, size));
    for (const { turn } of turnsOf(size)) {
      const moving = new Map(rotated(this.entrants, turn).map((each) => [each, workload(each.contender, turn)]));
      while (moving.size > 0) {
        for (const [entrant, moves] of moving) {
          const figures = (await this.attempt(entrant, () => moves.next()))?.value;
          if (!figures) moving.delete(entrant);
          else addSamples(entrant.samples, figures);
        }
      }
    }
    await forAll(({ contender }) => contender.close());
  }

  /**
   * @param figures By key, `{ name, unit, targets, summarise, isAside }`. A target is `[ratio, ...kinds]`, and holds against the
   *   best of those kinds. `summarise(samples)` replaces the median. An aside describes the work, and is no score.
   */
  result(figures) {
    const rows = Object.entries(figures).flatMap(([key, { summarise, ...figure }]) => {
      const scores = this.entrants
        .filter(({ samples }) => samples[key])
        .map(({ kind, name, samples }) => {
          return { kind, name, value: summarise?.(samples) ?? median(samples[key]), spread: spreadOf(samples[key]) };
        });
      return scores.length > 0 ? [overviewRow(figure, scores), ...targetRows(figure, scores)] : [];
    });
    return { rows, problems: this.problems };
  }
}

function overviewRow({ name, unit, isAside }, scores) {
  if (isAside) scores = scores.map((score) => ({ ...score, spread: undefined }));
  const ours = scores.find((score) => score.name === CONTENDERS.fedfs.name);
  const others = scores
    .filter((score) => score !== ours)
    .map((score) => ({
      name: score.name,
      value: score.value,
      spread: score.spread,
      ratio: ours && !isAside ? ours.value / score.value : undefined,
    }));
  return { name, unit, fedfs: ours?.value, spread: ours?.spread, others, isAside };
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
export async function contest(options, { entries, size, workload, prepare, figures }) {
  const lineup = new Lineup(options, entries);
  await holdingMemory(size.heldMebibytes, () => lineup.compete(options, size, workload, prepare));
  return lineup.result(figures);
}
