// Follows a guide as its reader would, on the hosts of test/job/launch/hosts.mjs.
//
// Each `sh` block is run, and must succeed. It runs on the guide's own host, unless its first line is a comment such as
// "# As root on gpu01 and gpu02:". A `text` block after it gives lines that it must print, in that order. In those, "..."
// stands for anything, and the width of a gap does not count.
import assert from 'node:assert/strict';
import path from 'node:path';
import { elementsOf, PROJECT } from './pages.mjs';

/** Gives each block the variables and the directory that the last one left, as one terminal would. */
const IN_ONE_TERMINAL = `exec 2>&1
  export FEDFS_DIR=/srv/fedfs
  state=/tmp/terminal-$1-$UID
  if test -e "$state"; then source "$state"; else cd "$2"; fi
  set -e
  eval "$3"
  { declare -px; printf 'cd %q\\n' "$PWD"; } > "$state"`;

const withSingleGaps = (line) => line.trim().replace(/\s+/g, ' ');

/** The first of `expected` that `output` lacks, when they are looked for in order. */
export function firstMissingLine(expected, output) {
  const printed = output.split('\n').map(withSingleGaps);
  let next = 0;
  return expected.find((line) => {
    const parts = withSingleGaps(line).split('...');
    const pattern = new RegExp(`^${parts.map((part) => part.replace(/[^\w ]/g, '\\$&')).join('.*')}$`);
    next = printed.findIndex((each, index) => index >= next && pattern.test(each)) + 1;
    return next === 0;
  });
}

/** @returns {{ heading: string, script: string, expected: string[] }[]} */
export function stepsOf(name) {
  const steps = [];
  let heading;
  for (const { type, lang, text } of elementsOf(path.join(PROJECT, 'docs/guides', `${name}.md`), 'heading', 'code')) {
    if (type === 'heading') heading = text;
    else if (lang === 'sh') steps.push({ heading, script: text, expected: [] });
    else if (lang === 'text') steps.at(-1).expected = text.split('\n');
    else assert.fail(`The guide ${name} has a block that is neither commands nor their output:\n${text}`);
  }
  return steps;
}

/**
 * @param options.host Where the reader sits, as the site's ordinary user.
 * @param options.folder Where the reader begins.
 * @param options.steps By default, all of the guide's.
 */
export async function follow(site, name, { host = site.login, folder = '.', steps = stepsOf(name) } = {}) {
  for (const { script, expected } of steps) {
    const rootHosts = /^# As root on (.*):$/m.exec(script)?.[1].split(/, | and /);
    const args = [name, folder, script];
    const run = rootHosts
      ? rootHosts.map((each) => site.hosts.find((it) => it.name === each).asRoot(IN_ONE_TERMINAL, ...args))
      : [host.output(`set +o pipefail; ${IN_ONE_TERMINAL}`, ...args)];
    for (const output of await Promise.all(run)) {
      const missing = firstMissingLine(expected, output);
      assert.equal(missing, undefined, `${script}\ndid not print "${missing}", but:\n${output}`);
    }
  }
}
