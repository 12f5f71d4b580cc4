import assert from 'node:assert/strict';
import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import Slugger from 'github-slugger';
import { makeScratch, removeScratch, writeTree } from '../support/cluster.mjs';
import { elementsOf, filesOf, PROJECT } from './pages.mjs';

/** A path from the top of the project. Of a pattern, the folders before the wildcard. */
const NAMED_PATH =
  /(?<![\w/.-])(?:src|test|docs|bench|native|examples|cluster-configs)\/(?:[\w.-]+\/)*(?:[\w.-]*\w(?![\w.-]*[*{$]))?/g;
/** A run of the benchmarks makes this folder. */
const RESULTS = 'bench/results';

const textOf = (element) => element.tokens?.map(textOf).join('') ?? element.text;

/** The anchors that GitHub gives the headings of a page. */
function anchorsOf(file) {
  const slugger = new Slugger();
  return elementsOf(file, 'heading').map((heading) => slugger.slug(textOf(heading)));
}

function isBroken(href, page) {
  const target = new URL(href, pathToFileURL(page));
  if (target.protocol !== 'file:') return false;
  if (!fs.existsSync(target)) return true;
  return target.hash !== '' && !anchorsOf(target).includes(target.hash.slice(1));
}

/** The links, images and anchors in the pages that lead nowhere. Links to other sites are not followed. */
function brokenLinks(root) {
  const pages = filesOf(root).filter((name) => name.endsWith('.md'));
  return pages.flatMap((name) => {
    const page = path.join(root, name);
    const broken = elementsOf(page, 'link', 'image').filter(({ href }) => isBroken(href, page));
    return broken.map(({ href }) => `${name}: ${href}`);
  });
}

/** The paths that pages, comments and messages name, and that do not exist. */
function missingPaths(root) {
  return filesOf(root).flatMap((name) => {
    const lines = fs.readFileSync(path.join(root, name), 'latin1').split('\n');
    // The code of a test names the files of the trees that it makes.
    const counts = (line) => !/^test\/.*\.mjs$/.test(name) || /^\s*(\/\/|\/?\*)/.test(line);
    const isMissing = (named) => !named.startsWith(RESULTS) && !fs.existsSync(path.join(root, named));
    return lines.flatMap((line, index) =>
      (counts(line) ? (line.match(NAMED_PATH) ?? []) : []).filter(isMissing).map((it) => `${name}:${index + 1}: ${it}`),
    );
  });
}

describe('the manual', () => {
  it('has no broken link or anchor', () => assert.deepEqual(brokenLinks(PROJECT), []));

  it('and the code name no path that is missing', () => assert.deepEqual(missingPaths(PROJECT), []));
});

describe('the link check', () => {
  let scratch;
  beforeEach(() => (scratch = makeScratch()));
  afterEach(() => removeScratch(scratch));

  it('finds a missing page, image and heading, in a table too', () => {
    writeTree(scratch, {
      '/README.md': [
        '# Top',
        '[good](docs/page.md#the-fs-object), [good](#top), [elsewhere](https://example.invalid/)',
        '[page](docs/gone.md)',
        '![image](docs/gone.svg)',
        '[own heading](#bottom)',
        '| a |\n| - |\n| [heading](docs/page.md#gone) |',
      ].join('\n\n'),
      '/docs/page.md': '## The `fs` object\n',
    });
    assert.deepEqual(brokenLinks(scratch), [
      'README.md: docs/gone.md',
      'README.md: docs/gone.svg',
      'README.md: #bottom',
      'README.md: docs/page.md#gone',
    ]);
  });

  it('finds a missing path in a page, a comment, a message and a pattern', () => {
    writeTree(scratch, {
      '/README.md': 'See `src/a.ts`, `src/*.ts` and `src/b.ts`.\nRun `test/gone/*.test.mjs`.\n',
      '/src/a.ts': "// As README.md and docs/gone.md say.\nfail('See docs/lost.md.');\n",
      '/test/a.test.mjs': "// As src/gone says.\nwriteTree({ 'docs/made': '' });\n",
    });
    assert.deepEqual(missingPaths(scratch), [
      'README.md:1: src/b.ts',
      'README.md:2: test/gone/',
      'src/a.ts:1: docs/gone.md',
      'src/a.ts:2: docs/lost.md',
      'test/a.test.mjs:1: src/gone',
    ]);
  });
});
