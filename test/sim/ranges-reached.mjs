// Seeded runs vouch for the ranges of a directory only if they get as far as using them.
import assert from 'node:assert/strict';
import { PresentTimes } from '#dist/federal/names/present-times.js';
import { GrantedRanges } from '#dist/server/manager/granted-ranges.js';
import { RangeChooser } from '#dist/server/manager/range-chooser.js';
import writers from '#dist/server/manager/writers.js';
import { attempt, RUNS } from './seeds.mjs';

const TIMES = 5;

/** Each is a method, and what must hold of its first argument. */
const STEPS = {
  'a split': [RangeChooser.prototype, 'noteSplit'],
  'a range of one name': [GrantedRanges.prototype, 'add', ({ isOneName }) => isOneName],
  'a range with a prefix': [GrantedRanges.prototype, 'add', ({ isOneName, prefix }) => !isOneName && prefix !== ''],
  'a report of several writers': [writers, 'haveWritersReport', ({ tokens }) => tokens.ranges.writerCount > 1],
  'the present time': [PresentTimes.prototype, 'show'],
};

/** @param seeds Those that the suite runs. It stops as soon as all steps have been reached. */
export async function assertReachesRanges(kind, seeds) {
  const left = new Map(Object.keys(STEPS).map((step) => [step, TIMES]));
  const restores = Object.entries(STEPS).map(([step, [owner, method, counts = () => true]]) => {
    const original = owner[method];
    owner[method] = function (...args) {
      if (counts(args[0])) left.set(step, left.get(step) - 1);
      return original.apply(this, args);
    };
    return () => (owner[method] = original);
  });
  const unreached = () => [...left].flatMap(([step, times]) => (times > 0 ? step : []));
  try {
    for (const seed of seeds) if (unreached().length > 0) await attempt(kind, RUNS[kind].plan(seed));
  } finally {
    for (const restore of restores.reverse()) restore();
  }
  assert.deepEqual(unreached(), []);
}
