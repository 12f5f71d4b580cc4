import assert from 'node:assert/strict';
import fs from 'node:fs';
import { FEDFS, fedfs, Program, startCluster, writeTree } from '../support/cluster.mjs';
import { hasProgram, need } from '../support/needs.mjs';
import { assertRefused } from './helpers.mjs';

const TAB = '\t';
const LINE_START = '\x01';

/** What is typed before Tab, and the last word after it. */
const CASES = {
  'fedfs ls --log-level=d': '--log-level=debug',
  'fedfs doc': 'doctor',
  'fedfs help wher': 'where',
  'fedfs stats --prom': '--prometheus',
  'fedfs ls --log-level d': 'debug',
  'fedfs completion z': 'zsh',
  'fedfs ls --node be': 'beta',
  'fedfs ls -l /res': '/results/',
  'fedfs cat /results/a': '/results/a $(touch ran) b',
  'fedfs cat /results/a\\ ': '/results/a $(touch ran) b',
  'fedfs mv /results/x on': 'on-beta',
  'fedfs get /results lo': 'local-file',
  'fedfs up --immu': '--immutable',
  'fedfs run --stage-in set:/dataset --immutable /d': '/dataset',
  'fedfs put lo': 'local-file',
  'fedfs node --config clu': 'cluster.json',
};

describe('shell completion @slow', () => {
  let cluster, options;

  before(async () => {
    cluster = await startCluster({
      alpha: { '/results/a $(touch ran) b': '', '/z\x1b[2J': '' },
      beta: { '/on-beta': '' },
    });
    writeTree(cluster.root, { '/local-file': '', '/bin/fedfs': { link: FEDFS }, '/home': null });
    const env = { PATH: `${cluster.root}/bin:${process.env.PATH}`, HOME: `${cluster.root}/home`, TERM: 'xterm' };
    options = { cwd: cluster.root, env: { ...env, FEDFS_CONFIG: cluster.configFile, SHELL: '/bin/sh' } };
  });
  after(() => cluster?.close());

  for (const [shell, command, setUp] of [
    ['bash', 'bash --norc -i', ''],
    ['zsh', 'zsh -f -i', 'bindkey -e; unsetopt auto_remove_slash; autoload compinit; compinit -u -D;'],
  ]) {
    it(`answers the Tab key in ${shell}, and leaves names as text`, async function () {
      need(this, hasProgram(shell) && hasProgram('script'), `${shell} and script`);
      const lines = [
        `${setUp} source <(fedfs completion ${shell}); last() { printf '%s\\n' "\${@: -1}" >>${shell}.out; }`,
        ...Object.keys(CASES).map((typed) => `${typed}${TAB}${LINE_START}last `),
        'exit\n',
      ];
      const input = lines.join('\n');
      const { stdout } = await new Program('script', ['-qec', command, '/dev/null'], { ...options, input }).ended;
      const completed = fs.readFileSync(`${cluster.root}/${shell}.out`, 'utf8').trimEnd().split('\n');
      assert.deepEqual(completed, Object.values(CASES), stdout);
      assert.ok(!fs.existsSync(`${cluster.root}/ran`));
    });
  }

  it('answers in fish', async function () {
    need(this, hasProgram('fish'), 'fish');
    const script = 'fedfs completion fish | source; for line in $argv; complete -C $line | cut -f 1; end';
    const command = ['--no-config', '-c', script, ...Object.keys(CASES)];
    const { stdout, stderr } = await new Program('fish', command, options).ended;
    assert.deepEqual([stdout.trimEnd().split('\n'), stderr], [Object.values(CASES), '']);
  });

  it('offers every command that the help lists', async () => {
    const listed = [
      ...(await fedfs(['--help'])).stdout
        .split('Commands:')[1]
        .split('\n\n')[0]
        .matchAll(/^ {2}(\w+)/gm),
    ];
    const offered = await cluster.output(['__complete', '--', '']);
    assert.deepEqual(offered.trimEnd().split('\n'), ['words', ...listed.map(([, name]) => name).sort()]);
  });

  it('leaves out a name that a terminal would obey', async () => {
    assert.equal(await cluster.output(['__complete', '--', 'ls', '']), 'words\n/on-beta\n/results/\n');
  });

  it('says nothing without a federation, and finds one by --config', async () => {
    const { status, stdout, stderr } = await fedfs(['__complete', '--', 'ls', '/']);
    assert.deepEqual([status, stdout, stderr], [0, 'words\n', '']);
    const named = await fedfs(['__complete', '--', 'ls', '--config', cluster.configFile, '/o']);
    assert.equal(named.stdout, 'words\n/on-beta\n');
  });

  it('names the shells that it knows', async () => {
    assertRefused(await fedfs(['completion', '../csh']), 2, /bash, zsh, fish/);
  });
});
