import assert from 'node:assert/strict';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { freePort, makeScratch, Program, removeScratch } from '../support/cluster.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const TUNE = "require('#dist/node/own-process.js').tuneOwnProcess()";

/** What `script` changes. The tag changes with V8's flags. */
async function changesOf(script, ...flags) {
  const program = `const slice = () => /^se\\.slice.*/m.exec(fs.readFileSync('/proc/self/sched', 'utf8'))?.[0];
    const before = [v8.cachedDataVersionTag(), slice()];
    Promise.resolve(${script}).then(() =>
      console.log(JSON.stringify({ flags: v8.cachedDataVersionTag() !== before[0], slice: slice() !== before[1] })))`;
  const { stdout, stderr } = await new Program(process.execPath, [...flags, '-e', program], { cwd: PROJECT }).ended;
  assert.equal(stderr, '');
  return JSON.parse(stdout);
}

describe("the settings of FedFS's own process", () => {
  it('limit inlining where V8 has no Maglev, unless the user has chosen a limit', async () => {
    assert.equal((await changesOf(TUNE)).flags, !process.config.variables.v8_enable_maglev);
    assert.equal((await changesOf(TUNE, '--max-inlined-bytecode-size-cumulative=920')).flags, false);
  });

  it('are not made in a program that runs a node', async () => {
    const folder = makeScratch();
    try {
      fs.mkdirSync(`${folder}/store`);
      fs.writeFileSync(`${folder}/secret`, 'sixteen bytes or more', { mode: 0o600 });
      const nodes = [{ name: 'a', dir: `${folder}/store`, address: `127.0.0.1:${await freePort()}` }];
      const options = { config: { secretFile: `${folder}/secret`, nodes }, name: 'a', inline: true };
      const script = `require('fedfs').startNode(${JSON.stringify(options)}).then((node) => node.close())`;
      assert.deepEqual(await changesOf(script), { flags: false, slice: false });
    } finally {
      removeScratch(folder);
    }
  });
});
