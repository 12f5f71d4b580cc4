// Random work on two nodes. Set FEDFS_SEEDS for more seeds.
import assert from 'node:assert/strict';
import { parseRecordName } from '#dist/policies/history/storage/format.js';
import { HANG_MS } from '../../sim/simulation.mjs';
import { FILES, historyOn, withHistory } from './support.mjs';

const SEEDS = Array.from({ length: Number(process.env.FEDFS_SEEDS ?? 4) }, (_, index) => index + 1);
const DIRECTORIES = ['/h/x', '/h/y', '/h/x/z', '/h/y/z', '/out'];
const PATHS = ['/h', ...DIRECTORIES].flatMap((directory) => [`${directory}/f`, `${directory}/g`]);
const REFUSALS = ['ENOENT', 'ENOTEMPTY', 'EINVAL'];

function randomStep(sim, text) {
  const pick = (items) => items[Math.floor(sim.scheduler.random.fraction() * items.length)];
  const fs = sim.fs(pick(['a', 'b']));
  const [path, other, directory, otherDirectory] = [pick(PATHS), pick(PATHS), pick(DIRECTORIES), pick(DIRECTORIES)];
  const write = () => fs.mkdir(path.slice(0, -2), { recursive: true }).then(() => fs.writeFile(path, text));
  const step = pick([
    ...[write, write, write],
    () => fs.appendFile(path, text),
    () => fs.unlink(path),
    () => fs.rename(path, other),
    () => fs.rename(path, other),
    () => fs.rename(directory, otherDirectory),
    () => fs.rm(otherDirectory, { recursive: true }).then(() => fs.rename(directory, otherDirectory)),
  ]);
  return step().catch((error) => assert.ok(REFUSALS.includes(error.code), error));
}

function liveTree(sim) {
  const files = Object.entries({ ...sim.store('a'), ...sim.store('b') });
  return Object.fromEntries(files.filter(([path, text]) => path.startsWith('/h/') && typeof text === 'string'));
}

describe('seeded work with history @slow', () => {
  it('gives the tree as it was after each step', async () => {
    for (const seed of SEEDS) {
      const trees = { a: { '/h/x/f': 'before', '/h/x/z/g': 'deep' }, b: { '/h/y/g': 'earlier' } };
      const scenario = async ({ sim, history }) => {
        const moments = [];
        for (let step = 0; step < 40; step++) {
          await sim.sleep(20);
          moments.push({ timeMs: sim.process('a').clock.wallMs(), tree: liveTree(sim) });
          await sim.sleep(20);
          await randomStep(sim, `<${step}>`);
        }
        for (const [step, { timeMs, tree }] of moments.entries()) {
          const top = step % 2 === 0 ? '/h' : '/h/x';
          const beneath = Object.entries(tree).filter(([path]) => path.startsWith(`${top}/`));
          assert.deepEqual(
            await history.treeAt(top, timeMs),
            Object.fromEntries(beneath),
            `seed ${seed}, step ${step}`,
          );
        }
      };
      await withHistory(trees, scenario, { seed, maxDrift: 0 });
    }
  });

  it('leaves no half version, and loses no closed one, whenever a node is killed', async () => {
    for (const seed of SEEDS) {
      const scenario = async ({ sim }) => {
        const textOf = (index) => `${index},`.repeat(index % 4 === 3 ? 600_000 : 10);
        const closed = [];
        const work = async (fs) => {
          for (let index = 0; ; index++) {
            await fs.writeFile(index % 2 === 0 ? '/h/f' : '/h/tmp', textOf(index));
            closed.push(textOf(index));
            if (index % 2 === 1) await fs.rename('/h/tmp', '/h/f');
          }
        };
        void work(sim.fs('a')).catch(() => undefined);
        while (closed.length < 1 + (seed % 4)) await sim.sleep(1);
        await sim.sleep(sim.scheduler.random.between(0, 10));
        sim.crash('a');

        const stored = Object.entries(sim.store('a')).filter(([path]) => path.startsWith(FILES));
        const versions = stored.filter(([path]) => parseRecordName(path.split('/').at(-1))?.kind === 'file');
        const texts = versions.map(([, text]) => text);
        assert.ok(
          texts.every((text) => text === textOf(Number.parseInt(text))),
          `seed ${seed}: half a version`,
        );
        assert.ok(
          closed.every((text) => texts.includes(text)),
          `seed ${seed}: a lost version`,
        );
        await sim.start('a');
        await sim.fs('a').writeFile('/h/f', 'after');
        assert.equal((await historyOn(sim, 'a').texts('/h/f')).at(-1), 'after');
      };
      await withHistory({ a: {} }, scenario, { seed, diskDelayMs: 2, expectsComplaints: true });
    }
  });

  it('keeps each closed version when the home of a replicated file is killed or drained', async () => {
    for (const seed of SEEDS) {
      const scenario = async ({ sim }) => {
        const fs = sim.fs('client');
        const texts = Array.from({ length: 8 }, (_, index) => `${index},`.repeat(index === 4 ? 600_000 : 10));
        let written = 0;
        const work = async () => {
          for (; written < texts.length; written++) {
            await fs.writeFile(written % 3 === 2 ? '/h/tmp' : '/h/f', texts[written]);
            if (written % 3 === 2) await fs.rename('/h/tmp', '/h/f');
          }
        };
        const disturb = async () => {
          while (written < 1 + (seed % 6)) await sim.sleep(1);
          await sim.sleep(sim.scheduler.random.between(0, 10));
          await (seed % 4 === 0 ? sim.leave('a', 'b', { drain: true }) : sim.crash('a'));
        };
        await Promise.all([work(), disturb()]);
        const kept = await historyOn(sim, 'b').texts('/h/f');
        assert.deepEqual(
          kept.map((text) => texts.indexOf(text)),
          [...texts.keys()],
          `seed ${seed}`,
        );
      };
      const options = { seed, clients: ['client'], config: { replicas: 2 }, expectsComplaints: true };
      await withHistory({ a: {}, b: {}, c: {} }, scenario, options);
    }
  });

  it('neither fails nor hangs a call when the nodes work on the same paths at once', async () => {
    for (const seed of SEEDS) {
      const scenario = async ({ sim, history }) => {
        const work = async (worker) => {
          for (let step = 0; step < 15; step++) await sim.within(HANG_MS, randomStep(sim, `<${worker}.${step}>`));
        };
        await Promise.all([1, 2, 3, 4].map(work));
        for (const [path, text] of Object.entries(liveTree(sim))) {
          await sim.fs('a').unlink(path);
          assert.ok((await history.texts(path)).includes(text), `seed ${seed}: ${path}`);
        }
      };
      const options = { seed, diskDelayMs: 1, history: { versions: 2 }, expectsComplaints: true };
      await withHistory({ a: {}, b: {} }, scenario, options);
    }
  });
});
