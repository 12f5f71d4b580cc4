// FEDFS_SEEDS=100 runs more seeds, and FEDFS_FIRST_SEED=17 starts at another.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { Program } from '../../support/cluster.mjs';
import { useMounts } from './mounts.mjs';

const DRIVER = fileURLToPath(new URL('random-calls.py', import.meta.url));
const SEED_COUNT = Number(process.env.FEDFS_SEEDS ?? 2);
const FIRST_SEED = Number(process.env.FEDFS_FIRST_SEED ?? 1);
const STEPS = 500;
const RACE_STEPS = 150;
const CONFIGS = [{ placement: 'local' }, { placement: 'manager' }, { placement: 'most-free' }, { replicas: 2 }];

async function run(mode, seed, callSeed, steps, directories) {
  const args = [DRIVER, mode, String(callSeed), String(steps), ...directories];
  const { status, stderr } = await new Program('/usr/bin/python3', args, { cwd: '/' }).ended;
  assert.equal(status, 0, `${stderr}Repeat it with FEDFS_FIRST_SEED=${seed} FEDFS_SEEDS=1.`);
}

for (const [index, config] of CONFIGS.entries()) {
  describe(`random calls through three mounts, with ${JSON.stringify(config)} @slow`, () => {
    const mounts = useMounts({ config });

    for (let seed = FIRST_SEED; seed < FIRST_SEED + SEED_COUNT; seed++) {
      // Each configuration gets other calls.
      const callSeed = seed * CONFIGS.length + index;

      it(`give what a plain directory gives, seed ${seed}`, async () => {
        const plain = path.join(mounts.cluster.root, `plain-${seed}`);
        fs.mkdirSync(plain);
        fs.chmodSync(plain, 0o777);
        await run('compare', seed, callSeed, STEPS, [plain, mounts.a, mounts.b, mounts.c]);
      });

      it(`give only errors of a local disk when they race, seed ${seed}`, () =>
        run('race', seed, callSeed, RACE_STEPS, [mounts.a, mounts.b, mounts.c]));
    }
  });
}
