import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { prometheusLines } from '#dist/cli/prometheus.js';
import { formatExactTime, formatMode } from '#dist/cli/format.js';
import { printable } from '#dist/base/host/terminal.js';
import { fedfs } from '../support/cluster.mjs';
import { assertRefused } from './helpers.mjs';

describe('the command line @slow', () => {
  it('has help with an example for every command', async () => {
    const { status, stdout } = await fedfs(['--help']);
    assert.equal(status, 0);
    const listed = stdout.slice(stdout.indexOf('Commands:'), stdout.indexOf('Examples:'));
    const commands = [...listed.matchAll(/^ {2}(?!help)(\w+)/gm)].map(([, name]) => name);
    const promised = `run up down node join leave evict mount ls stat cat mkdir rm mv put get
      where conflicts status stats doctor completion`.split(/\s+/);
    assert.deepEqual(
      promised.filter((name) => !commands.includes(name)),
      [],
    );
    for (const name of commands) {
      assert.match((await fedfs([name, '--help'])).stdout, new RegExp(`Examples:\n.*fedfs ${name}`));
    }
  });

  it('answers wrong usage with one sentence and status 2', async () => {
    assertRefused(await fedfs(['statsu']), 2, /Unknown command 'statsu'/);
    assertRefused(await fedfs(['ls', '--lung']), 2, /did you mean --long.*fedfs help ls/);
    assertRefused(await fedfs(['get', '/']), 2, /Missing required argument 'local'/);
    assertRefused(await fedfs(['status', '--log-level', 'loud']), 2, /error, warn, info, debug/);
    assertRefused(await fedfs(['ls']), 2, /--config FILE, or set FEDFS_CONFIG/);
    assertRefused(await fedfs(['run', '--', 'true']), 2, /--dir PATH/);
  });
});

describe('a start', () => {
  it('loads none of the libraries that only some output or input needs', () => {
    const script = `for (const name of fs.readdirSync('dist/cli/commands'))
        if (name.endsWith('.js')) require('#dist/cli/commands/' + name);
      require('#dist/job/staging/stage.js');
      console.log(Object.keys(require.cache).join(' '))`;
    const cwd = new URL('../..', import.meta.url);
    const loaded = execFileSync(process.execPath, ['-e', script], { cwd, encoding: 'utf8' });
    assert.match(loaded, /dist\/cli\/prometheus\.js/);
    assert.doesNotMatch(loaded, /node_modules\/(cli-progress|fastest-levenshtein|filesize|prom-client|yaml)\//);
  });
});

describe('what the commands print', () => {
  it('holds nothing that a terminal would obey', () => {
    assert.equal(printable('é\x1b[2J\n\x9b\u202e\udcff😀'), 'é\\x1b[2J\\n\\u009b\\u202e\\xff😀');
  });

  it('shows modes as ls does', () => {
    const modes = [0o104755, 0o102644, 0o41777, 0o10600].map((mode) => formatMode({ mode }));
    assert.deepEqual(modes, ['-rwsr-xr-x', '-rw-r-Sr--', 'drwxrwxrwt', 'prw-------']);
  });

  it('shows times to the nanosecond, before 1970 too', () => {
    assert.equal(formatExactTime(1_000_000_007n), '1970-01-01T00:00:01.000000007Z');
    assert.equal(formatExactTime(-1n), '1969-12-31T23:59:59.999999999Z');
  });

  it("keeps a federation's name inside its metric label", async () => {
    const lines = await prometheusLines('a"} 1\\', { nodes: {}, lost: ['b'] });
    assert.ok(lines.includes('fedfs_node_up{federation="a\\"} 1\\\\",node="b"} 0'));
  });
});
