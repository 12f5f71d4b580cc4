import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { FEDFS, makeScratch, removeScratch } from '../support/cluster.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const node = (...args) =>
  execFileSync(process.execPath, args, { encoding: 'utf8', env: { ...process.env, NODE_OPTIONS: undefined } });

describe('the bundle', () => {
  /** The files of `dist` and of packages that are loaded for a command, after the script `before`. */
  function filesLoaded(before = '') {
    const script = `${before};
      process.argv = ['node', 'fedfs', 'run', '--dir', '/no/such/store', '--', 'true'];
      process.stderr.write = () => true;
      process.on('exit', () => (process.exitCode = 0, console.log(JSON.stringify(Object.keys(require.cache)))));
      require(${JSON.stringify(FEDFS)})`;
    return JSON.parse(node('-e', script)).map((file) => path.relative(PROJECT, file));
  }

  it('is all the code that a command loads', () => {
    assert.deepEqual(filesLoaded(), ['dist/cli/main.js', 'dist/cli/bundle.js']);
  });

  it('asks in one place where it lies, since its modules have lost their own paths', () => {
    const sources = fs.readdirSync(`${PROJECT}/src`, { recursive: true }).filter((file) => file.endsWith('.ts'));
    const asking = sources.filter((file) => /__(dir|file)name/.test(fs.readFileSync(`${PROJECT}/src/${file}`, 'utf8')));
    assert.deepEqual(asking.sort(), ['base/installation.ts', 'cli/bundle.ts', 'cli/main.ts']);
  });

  it('gives way to the modules once one of them is loaded', () => {
    const loaded = filesLoaded(`require(${JSON.stringify(`${PROJECT}/dist/base/log.js`)})`);
    assert.ok(loaded.includes('dist/cli/commands/launch.js') && !loaded.includes('dist/cli/bundle.js'));
  });

  describe('as installed', () => {
    let folder;
    const call = (code) => node('-p', `require(${JSON.stringify(`${folder}/dist/cli/bundle.js`)}).${code}`).trim();
    const fedfs = (...args) => node(`${folder}/dist/cli/main.js`, ...args);
    const caches = () =>
      fs
        .readdirSync(`${folder}/dist/bundle`)
        .filter((name) => name.endsWith('.cache'))
        .map((name) => `${folder}/dist/bundle/${name}`);

    beforeEach(() => {
      folder = makeScratch();
      for (const file of ['package.json', 'dist/cli/main.js', 'dist/cli/bundle.js', 'dist/bundle/fedfs.js'])
        fs.cpSync(`${PROJECT}/${file}`, `${folder}/${file}`);
    });
    afterEach(() => removeScratch(folder));

    it('runs from its code cache, and also without one or with one that is cut short', () => {
      const outcome = () => [call('compileBundle().cachedDataRejected'), fedfs('-V')];
      const version = node(FEDFS, '-V');
      assert.deepEqual(outcome(), ['undefined', version]);
      call('writeCodeCache()');
      assert.deepEqual(outcome(), ['false', version]);
      fs.truncateSync(caches()[0], 1 << 20);
      assert.deepEqual(outcome(), ['true', version]);
    });

    it('runs as it is now, after a patch that keeps its length', () => {
      call('writeCodeCache()');
      const bundle = `${folder}/dist/bundle/fedfs.js`;
      fs.writeFileSync(bundle, fs.readFileSync(bundle, 'utf8').replaceAll('Usage:', 'USAGE:'));
      assert.match(fedfs('--help'), /^USAGE:/);
    });

    it('gets a new code cache in one step, so that no start reads a part of it', () => {
      call('writeCodeCache()');
      const [cache] = caches();
      const old = fs.statSync(cache).ino;
      call('writeCodeCache()');
      assert.deepEqual(caches(), [cache]);
      assert.notEqual(fs.statSync(cache).ino, old);
    });
  });
});
