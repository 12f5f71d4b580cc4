import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { makeScratch, removeScratch } from '../../support/cluster.mjs';
import { repaired } from './support.mjs';

const PRELOAD = new URL('trap.mjs', import.meta.url).href;

/** Nodes that can be killed at a chosen step. Each loss costs a lease, so leases are short. */
export async function startTrapped(trial, trees, config) {
  const folder = makeScratch();
  trial.closing(folder, () => removeScratch(folder));
  const trapFile = path.join(folder, 'trap');
  const cluster = await trial.prepare(trees, { config: { revalidate: '200ms', ...config } });
  const start = (node) =>
    node.start({
      env: { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --import=${PRELOAD}`, FEDFS_TEST_TRAP: trapFile },
    });
  await Promise.all(cluster.nodes.map(start));
  let rounds = 0;

  /** Runs `work` with `trap` set. @returns the steps that it took. */
  async function watch(trap, work) {
    const log = path.join(folder, `log-${++rounds}`);
    fs.writeFileSync(log, '');
    fs.writeFileSync(`${trapFile}.new`, JSON.stringify({ ...trap, log }));
    fs.renameSync(`${trapFile}.new`, trapFile);
    await work().finally(() => fs.rmSync(trapFile));
    return fs.readFileSync(log, 'utf8').split('\n').slice(0, -1);
  }
  return { cluster, start, watch };
}

/**
 * Runs an operation once to list its steps. Then it runs it for each step, with the ways to die there taken in turn, or with
 * FEDFS_EVERY_DEATH all of them: the node that is asked
 * before it acts, that node before it answers, and the `driver` while it waits for the answer.
 *
 * @param scenario.kinds The messages that are steps. Each must have been struck at in the end.
 * @param scenario.prepare Sets the stage anew.
 * @param scenario.act The operation. It may fail if a node was killed.
 * @param scenario.whileLost Checks the federation before the victim is started again.
 * @param scenario.check Checks it afterwards, and clears the stage.
 */
export async function killAtEachStep({ cluster, start, watch }, fed, scenario) {
  const { kinds, driver, prepare, act, whileLost, check } = scenario;
  await prepare();
  const steps = await watch({ kinds }, act);
  await check();

  const struck = new Set();
  for (const [index, step] of steps.entries()) {
    const [kind, , asked] = step.split(' ');
    const deaths = [[asked, 'before'], [asked, 'after'], ...(asked === driver ? [] : [[driver, 'before']])];
    for (const [name, moment] of process.env.FEDFS_EVERY_DEATH ? deaths : [deaths[index % deaths.length]]) {
      const victim = cluster.node(name);
      try {
        await prepare();
        let failure;
        const trap = { kinds, step, moment, pid: victim.pid };
        const taken = await watch(trap, () => act().catch((error) => (failure = error)));
        if (taken.includes('struck')) {
          struck.add(kind);
          await victim.program.ended;
          await whileLost?.(name, failure);
          await start(victim);
          await repaired(fed);
        } else assert.ifError(failure);
        await check(failure);
      } catch (error) {
        throw new Error(`With ${name} killed ${moment} ${step}: ${error.message}`, { cause: error });
      }
    }
  }
  assert.deepEqual([...struck].sort(), kinds.toSorted());
}
