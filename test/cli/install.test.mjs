// The package as users get it: installed by npm in an empty folder outside the checkout.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { libnfs, urlOf } from '../frontends/nfs/libnfs.mjs';
import { freePort, makeScratch, Program, removeScratch, writeTree } from '../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { assertRefused, canMount } from './helpers.mjs';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const STORES = ['--dir', 'a', '--dir', 'b'];
const USE = `
  void connect().then(async (federation) => {
    const text: string = await federation.fs.readFile('/from-b', 'utf8');
    // @ts-expect-error The types are FedFS's own, not any.
    void federation.fs.readFiles;
    await federation.fs.appendFile('/log', text);
    await federation.close();
  });`;
const NODE = `
  const config = { secretFile: 'secret', nodes: [{ name: 'b', dir: 'b', address: process.argv[1] }] };
  require('fedfs').startNode({ config, name: 'b' }).then(async (node) => {
    console.log(await node.fs.readFile('/from-b', 'utf8'));
    await node.close();
  });`;

/** What npm tells the scripts that it runs would point a second npm at this checkout. */
const OUTSIDE_NPM = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^npm_(package|lifecycle|config_(local_prefix|loglevel))/.test(name))
      .map((name) => [name, undefined]),
  ),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !folder.includes('node_modules'))
    .join(':'),
};

class Installation {
  constructor(folder, env = {}) {
    this.folder = folder;
    // Optimizing the addons would only take time here.
    this.options = { cwd: folder, env: { ...OUTSIDE_NPM, CXXFLAGS: '-O0', ...env } };
    this.command = path.join(folder, 'node_modules/.bin/fedfs');
  }

  async output(program, ...args) {
    const { status, stdout, stderr } = await new Program(program, args, this.options).ended;
    assert.equal(status, 0, `${stdout}${stderr}`);
    return stdout;
  }

  fedfs(...args) {
    return this.output(this.command, ...args);
  }

  async install(source) {
    writeTree(this.folder, { '/package.json': '{}' });
    await this.output('npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', source);
    writeTree(this.folder, { '/a/from-a': 'A', '/b/from-b': 'B' });
    return this;
  }

  async assertMounts() {
    const script = 'cat mnt/from-a mnt/from-b';
    assert.equal(await this.fedfs('run', ...STORES, '--mount', 'mnt', '--', 'sh', '-c', script), 'AB');
  }

  /** Compiles a program as each kind of module, and runs both in a federation. */
  async assertLinks(...moreSettings) {
    const source = `import { connect } from 'fedfs';${USE}`;
    writeTree(this.folder, { '/use.mts': source, '/use.cts': source });
    const modules = path.join(PROJECT, 'node_modules');
    const settings = ['--strict', '--module', 'node16', '--lib', 'es2023', '--types', 'node'];
    const tsc = [`${modules}/typescript/bin/tsc`, ...settings, '--typeRoots', `${modules}/@types`];
    await this.output('node', ...tsc, ...moreSettings, 'use.mts', 'use.cts');
    const script = 'node use.mjs && node use.cjs && "$0" cat /log';
    assert.equal(await this.fedfs('run', ...STORES, '--', 'sh', '-c', script, this.command), 'BB');
  }
}

describe('the installed package @slow', function () {
  this.timeout(600_000);
  let scratch, tarball;

  before(async () => {
    scratch = makeScratch();
    // The tests run on a finished build, which must not be rewritten under them.
    const pack = ['pack', '--ignore-scripts', '--silent', '--pack-destination', scratch];
    tarball = path.join(scratch, (await new Installation(PROJECT).output('npm', ...pack)).trim());
  });
  after(() => removeScratch(scratch));

  it('comes from a tarball with its addons, its command and its completions', async function () {
    need(this, canMount(), '/dev/fuse');
    const installed = await new Installation(`${scratch}/from tarball`).install(tarball);
    await installed.assertMounts();
    assert.match(await installed.fedfs('completion', 'bash'), /^complete -F/m);
  });

  it('comes from a git URL, and is built on the way', async function () {
    need(this, canMount() && hasProgram('git'), '/dev/fuse and git');
    const repository = `${scratch}/repository.git`;
    const git = (...args) => execFileSync('git', ['--git-dir', repository, ...args], { cwd: PROJECT });
    git('init', '--quiet', '--bare');
    git('--work-tree', '.', 'add', '--all');
    git('--work-tree', '.', '-c', 'user.name=test', '-c', 'user.email=test@localhost', 'commit', '-qm', 'All');
    const installed = await new Installation(`${scratch}/from-git`).install(`git+file://${repository}`);
    await installed.assertMounts();
    await installed.assertLinks('--skipLibCheck');
  });

  describe('from a tarball, without a compiler', () => {
    let installed;

    before(async () => {
      const find = (name) => execFileSync('sh', ['-c', `command -v ${name}`], { encoding: 'utf8' }).trim();
      const programs = ['node', 'npm', 'sh', 'cat'].map((name) => [name, { link: find(name) }]);
      writeTree(`${scratch}/bin`, Object.fromEntries(programs));
      installed = await new Installation(`${scratch}/plain`, { PATH: `${scratch}/bin` }).install(tarball);
    });

    it('has its types and its library under import and require', () => installed.assertLinks());

    it('has a code cache of its own making', () => {
      const isCache = (name) => name.endsWith('.cache');
      assert.deepEqual(execFileSync('tar', ['tf', tarball], { encoding: 'utf8' }).split('\n').filter(isCache), []);
      assert.ok(fs.readdirSync(`${installed.folder}/node_modules/fedfs/dist/bundle`).some(isCache));
    });

    it('makes a program a node', async () => {
      fs.writeFileSync(`${installed.folder}/secret`, 'sixteen bytes or more', { mode: 0o600 });
      assert.equal(await installed.output('node', '-e', NODE, `127.0.0.1:${await freePort()}`), 'B\n');
    });

    it('copies in and out, and serves NFS', async function () {
      need(this, isRoot && hasProgram('nfs-cat'), 'root and libnfs-utils');
      const nfsPort = await freePort();
      const nfs = `127.0.0.1:${nfsPort}`;
      const config = {
        nodes: [
          { name: 'a', dir: 'a', nfs },
          { name: 'b', dir: 'b' },
        ],
      };
      writeTree(installed.folder, { '/nfs.json': JSON.stringify(config), '/tree/file': 'copied' });
      const [, file] = /=(.*)/.exec(await installed.fedfs('up', '--config', 'nfs.json'));
      try {
        await installed.fedfs('put', '--config', file, '--node', 'b', 'tree', '/');
        await installed.fedfs('get', '--config', file, '/tree', 'back');
        assert.equal(fs.readFileSync(`${installed.folder}/back/file`, 'utf8'), 'copied');
        assert.equal(await libnfs('nfs-cat', urlOf({ nfs, nfsPort }, '/tree/file')), 'copied');
      } finally {
        await installed.fedfs('down', '--config', file);
      }
    });

    it('refuses to move a file that another program may have open, and says why', async () => {
      const run = ['run', '--log-level', 'error', ...STORES, '--', installed.command, 'migrate', '/from-b', 'n1'];
      assertRefused(await new Program(installed.command, run, installed.options).ended, 1, /sys addon is not built/);
      assert.equal(fs.readFileSync(`${installed.folder}/b/from-b`, 'utf8'), 'B');
    });

    it('refuses to mount, and says why, as does doctor', async () => {
      const cause = /addon is not built; install .*C\+\+ compiler.*npm rebuild fedfs/;
      const run = ['run', '--log-level', 'error', ...STORES, '--mount', 'mnt', '--', 'cat'];
      assertRefused(await new Program(installed.command, run, installed.options).ended, 125, cause);
      const { systemCalls, fuse } = JSON.parse(await installed.fedfs('doctor', '--json'));
      for (const { ok, detail } of [systemCalls, fuse]) assert.ok(!ok && cause.test(detail), detail);
    });
  });
});
