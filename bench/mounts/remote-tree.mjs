// Everyday programs, on the second mount, in a source tree that was unpacked through the first.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { sourceTree } from '../support/c-project.mjs';
import { Archive, treeIn } from './archive.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const FULL = { turns: 3, modules: 50 };
const QUICK = { turns: 1, modules: 3 };
const OWN_SETTINGS = ['env', 'GIT_CONFIG_GLOBAL=/dev/null', 'GIT_CONFIG_NOSYSTEM=1'];
const GIT = `${OWN_SETTINGS.join(' ')} git -c user.name=bench -c user.email=bench@localhost`;
const COMMIT_AND_EDIT = `
  ${GIT} init -q --template=; ${GIT} add .; ${GIT} commit -qm tree; ${GIT} gc -q
  echo >>main.c; echo >notes`;

/** @param workloadOf Takes the original tree, and how many files it has. */
function contestIn(options, { finish, figures, workloadOf }) {
  const size = options.quick ? QUICK : FULL;
  const tree = sourceTree(size.modules);
  const archive = new Archive(tree, finish);
  const workload = workloadOf(archive.source, Object.keys(tree).length);
  return contest(options, { size, figures, workload, prepare: (contender) => archive.unpackOn(contender) });
}

const figure = (name, target) => ({ name, unit: 'files/s', targets: target && [[target, ...DISTRIBUTED]] });

/** The mode, size and name of each file in the output of `ls -lR`. File systems differ in the sizes of directories. */
const filesListed = (output) =>
  [...output.matchAll(/^(-\S{9})\S* +(?:\S+ +){3}(\d+) .* (\S+)$/gm)].map((match) => match.slice(1).join(' ')).sort();

export function listAndRemove(options) {
  function workloadOf(source, files) {
    const expected = filesListed(execFileSync('ls', ['-lR', source], { encoding: 'utf8' }));
    assert.equal(expected.length, files);
    return async function* (contender) {
      const [, folder, unused] = contender.mounts.map(treeIn);
      async function list() {
        const { output, rate } = await contender.time(['ls', '-lR', folder], files);
        assert.deepEqual(filesListed(output), expected);
        return rate;
      }
      yield { first: await list(), again: await list() };

      yield { remove: (await contender.time(['rm', '-r', folder], files)).rate };
      await contender.run('test', '!', '-e', unused);
    };
  }
  const figures = {
    first: figure("`ls -lR` of another node's tree, first", 2),
    again: figure("`ls -lR` of another node's tree, again", 3),
    remove: figure("`rm -r` of another node's tree", 1),
  };
  return contestIn(options, { workloadOf, figures });
}

export function gitStatus(options) {
  function workloadOf(source, files) {
    return async function* (contender) {
      const command = [...OWN_SETTINGS, 'git', '-C', treeIn(contender.mounts[1]), 'status', '--porcelain'];
      async function status() {
        const { output, rate } = await contender.time(command, files);
        assert.equal(output, ' M main.c\n?? notes\n');
        return rate;
      }
      yield { first: await status(), again: await status() };
    };
  }
  const figures = {
    first: figure("`git status` in another node's tree, first"),
    again: figure("`git status` in another node's tree, again"),
  };
  return contestIn(options, { finish: COMMIT_AND_EDIT, workloadOf, figures });
}
