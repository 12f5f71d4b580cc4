import assert from 'node:assert/strict';
import fs from 'node:fs';
import { runMergeCommand } from '#dist/policies/branch/healing/merge.js';
import { eventually, makeScratch, removeScratch } from '../../support/cluster.mjs';
import { hasProgram, need } from '../../support/needs.mjs';

const texts = (base, ours, theirs) => ({
  base: Buffer.from(base),
  ours: Buffer.from(ours),
  theirs: Buffer.from(theirs),
});
const THREE = texts('B', 'O', 'T');

const merge = async (command, given = THREE, { path = '/f', signal = new AbortController().signal, limitMs } = {}) =>
  `${await runMergeCommand(command, path, given, signal, limitMs)}`;

describe('a merge command', () => {
  it('may be git merge-file, which joins separate edits and refuses those that overlap', async function () {
    need(this, hasProgram('git'), 'git');
    const git = ['git', 'merge-file'];
    assert.equal(await merge(git, texts('1\n2\n3\n4\n', 'one\n2\n3\n4\n', '1\n2\n3\nfour\n')), 'one\n2\n3\nfour\n');
    await assert.rejects(merge(git, texts('1\n', 'one\n', 'uno\n')), /git ended with status 1/);
  });

  it('gets the files where it has placeholders, and nothing of the name but its extension', async () => {
    const script = 'cat "${1#--base=}" "$2" >> "$3"; basename "$3" >> "$3"; echo $# >> "$3"';
    const command = ['sh', '-c', script, 'sh', '--base={base}', '{theirs}', '{ours}'];
    assert.equal(await merge(command, THREE, { path: '/$(false) -x.json' }), 'OBTours.json\n3\n');
    assert.equal(await merge(command, THREE, { path: '/f.$(false)' }), 'OBTours\n3\n');
  });

  it('says why it failed', async () => {
    await assert.rejects(merge(['/no/such/program']), /cannot be run/);
    await assert.rejects(merge(['sh', '-c', 'echo no good >&2; exit 2']), /status 2 and said "no good"/);
    await assert.rejects(merge(['sh', '-c', 'exec sleep 600'], THREE, { limitMs: 20 }), /took over 0.02 s/);
    await assert.rejects(merge(['sh', '-c', 'rm "$0"; mkfifo "$0"']), /left no file/);
  });

  it('is ended with what it has started when the node stops', async () => {
    const folder = makeScratch();
    try {
      const stopping = new AbortController();
      const command = ['sh', '-c', 'sleep 600 & echo $! > "$0.new"; mv "$0.new" "$0"; wait', `${folder}/pid`];
      const failed = assert.rejects(merge(command, THREE, stopping), /this node stops/);
      await eventually(() => fs.existsSync(`${folder}/pid`));
      stopping.abort();
      await failed;
      const stat = `/proc/${fs.readFileSync(`${folder}/pid`, 'utf8').trim()}/stat`;
      await eventually(() =>
        fs.promises.readFile(stat, 'utf8').then(
          (text) => /\) Z /.test(text),
          () => true,
        ),
      );
    } finally {
      removeScratch(folder);
    }
  });
});
