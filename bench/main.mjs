// `npm run bench`. The method is in docs/performance.md.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import { fileURLToPath } from 'node:url';
import { Argument, Command, Option } from 'commander';
import { hasProgram, isRoot } from '../test/support/needs.mjs';
import { describeMachine, suiteText, verdictOf, withTables } from './support/report.mjs';

const RESULTS = new URL('results/', import.meta.url);
const PAGE = new URL('../docs/performance.md', import.meta.url);

/** What each suite needs beyond Node, and whether that is here. */
const SUITES = {
  operations: {},
  dirmerge: {},
  summaries: {},
  start: {},
  memory: {},
  replicas: {
    root: isRoot,
    '/dev/fuse': fs.existsSync('/dev/fuse'),
    gcc: hasProgram('gcc'),
    make: hasProgram('make'),
    iproute2: hasProgram('ss'),
  },
  mount: { root: isRoot, '/dev/fuse': fs.existsSync('/dev/fuse'), mergerfs: hasProgram('mergerfs') },
  nfs: {
    root: isRoot,
    gcc: hasProgram('gcc'),
    'libnfs-dev': fs.existsSync('/usr/include/nfsc/libnfs.h'),
    'nfs-ganesha': hasProgram('ganesha.nfsd'),
  },
  rdma: { root: isRoot, QEMU: hasProgram('qemu-system-x86_64'), perftest: hasProgram('ib_read_bw') },
};
/** These have no small sizes, so `--quick` runs them only by name. */
const FULL_SIZE_ONLY = ['mount', 'nfs', 'rdma'];

async function runSuite(name, quick) {
  const missing = Object.keys(SUITES[name]).filter((need) => !SUITES[name][need]);
  if (missing.length > 0) return { name, skipped: missing.join(', ') };
  // What the last suite left for the disk is not to slow this one.
  if (!quick) execFileSync('sync', ['-f', os.tmpdir()]);
  try {
    const { run } = await import(`./${name}.mjs`);
    const result = await run({ quick });
    return { name, ...(Array.isArray(result) ? { rows: result } : result) };
  } catch (error) {
    process.exitCode = 1;
    return { name, failed: error.stack };
  }
}

const command = new Command('npm run bench --')
  .addArgument(new Argument('[suites...]', 'by default, all').choices(Object.keys(SUITES)))
  .option('--quick', 'small sizes: shows that the suites run, and little else')
  .addOption(new Option('--write-docs', 'put the tables into docs/performance.md').conflicts('quick'))
  .parse();
const { quick = false, writeDocs } = command.opts();
const byDefault = Object.keys(SUITES).filter((name) => !quick || !FULL_SIZE_ONLY.includes(name));

const report = { date: new Date().toISOString(), machine: describeMachine(), quick, suites: [] };
console.log(report.machine);
for (const name of command.args.length > 0 ? command.args : byDefault) {
  console.log(`\n${name}\n`);
  const suite = await runSuite(name, quick);
  report.suites.push(suite);
  console.log(suiteText(suite));
}

const file = new URL(`${report.date.replaceAll(':', '-')}.json`, RESULTS);
fs.mkdirSync(RESULTS, { recursive: true });
fs.writeFileSync(file, `${JSON.stringify(report, undefined, 2)}\n`);
if (writeDocs) fs.writeFileSync(PAGE, withTables(fs.readFileSync(PAGE, 'utf8'), report));
console.log(`\n${verdictOf(report)}\nThe figures are in ${fileURLToPath(file)}.`);
