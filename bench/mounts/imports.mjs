// Python, on the second mount, imports a package that was installed through the first.
import assert from 'node:assert/strict';
import { Archive, treeIn } from './archive.mjs';
import { contest, DISTRIBUTED, EVERYONE } from './contest.mjs';

const FULL = { turns: 3, packages: 20 };
const QUICK = { turns: 1, packages: 2 };
const MODULES_EACH = 20;
const FUNCTIONS_EACH = 20;
/** One that is found by PATH may be a wrapper, which takes longer to start than the imports do. */
const PYTHON = '/usr/bin/python3';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Its `TOTAL` is the sum of its children's. */
function initOf(children) {
  const total = children.map((child) => `${child}.TOTAL`).join(' + ');
  return `from . import ${children.join(', ')}\nTOTAL = ${total}\n`;
}

function moduleOf(number) {
  const functionOf = (index) => `def step${index}(values, scale=${index}):
    """Scales the values of module ${number}, and drops those that are too small."""
    return [value * scale for value in values if value > ${number}]\n\n`;
  return `import os, sys\n\n${times(FUNCTIONS_EACH, functionOf).join('')}TOTAL = ${number}\n`;
}

function libraryOf(packageCount) {
  const [packages, modules] = [times(packageCount, (at) => `part${at}`), times(MODULES_EACH, (at) => `module${at}`)];
  const tree = { 'library/__init__.py': initOf(packages) };
  let number = 0;
  for (const part of packages) {
    tree[`library/${part}/__init__.py`] = initOf(modules);
    for (const module of modules) tree[`library/${part}/${module}.py`] = moduleOf(++number);
  }
  return { tree, total: (number * (number + 1)) / 2 };
}

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const { tree, total } = libraryOf(size.packages);
  const archive = new Archive(tree, `${PYTHON} -I -m compileall -q --invalidation-mode timestamp .`);

  async function* workload(contender) {
    const script = 'import sys; sys.path.insert(0, sys.argv[1]); import library; print(library.TOTAL)';
    const command = [PYTHON, '-I', '-S', '-c', script, treeIn(contender.mounts[1])];
    async function importAll() {
      const { output, rate } = await contender.time(command, Object.keys(tree).length);
      assert.equal(output, `${total}\n`);
      return rate;
    }
    yield { first: await importAll(), again: await importAll() };
  }
  const figure = (name) => ({ name, unit: 'modules/s', targets: [[1.5, ...DISTRIBUTED]] });
  return contest(options, {
    entries: EVERYONE.toSpliced(1, 0, 'user'),
    size,
    prepare: (contender) => archive.unpackOn(contender),
    workload,
    figures: {
      first: figure('Python imports from another node, first'),
      again: figure('Python imports from another node, again'),
    },
  });
}
