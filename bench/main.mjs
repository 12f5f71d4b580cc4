// This folder holds the benchmarks. This file is `npm run bench`: it runs the suites that suites.mjs lists, each in a
// process of its own, and prints or saves their figures. bench/README.md describes them.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { Argument, Command, InvalidArgumentError, Option } from 'commander';
import { CONTENDERS } from './mounts/contender.mjs';
import { missingFor, SUITES } from './suites.mjs';
import { runIsolated } from './support/isolation.mjs';
import { describeMachine } from './support/machine.mjs';
import { writeDocs } from './support/page.mjs';
import { suiteText, targetsText } from './support/report.mjs';

const PROJECT = fileURLToPath(new URL('..', import.meta.url));
const BY_DEFAULT = Object.keys(SUITES).filter((name) => !SUITES[name].byName);
/** Beyond this, a suite is taken to hang. */
const limitSecondsOf = (name) => Math.max(240, 3 * SUITES[name].seconds);

function peersOf(list) {
  const [peers, known] = [list.split(','), Object.keys(CONTENDERS)];
  if (!peers.every((peer) => known.includes(peer))) throw new InvalidArgumentError(`Choose from ${known.join(', ')}.`);
  return peers;
}

function countOf(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('It must be a whole number above 0.');
  return Number(text);
}

function reportIn(file) {
  try {
    const report = JSON.parse(fs.readFileSync(file, 'utf8'));
    if (!report.options || !Array.isArray(report.suites)) throw new Error('It does not hold the figures of a run.');
    return report;
  } catch (error) {
    throw new InvalidArgumentError(error.message);
  }
}

const command = new Command('npm run bench --')
  .addArgument(new Argument('[suites...]', `by default, ${BY_DEFAULT.join(', ')}`).choices(Object.keys(SUITES)))
  .option('--quick', 'small sizes: shows that the suites run, and little else')
  .option('--peers <list>', 'only these beside FedFS on the mounts, with commas between', peersOf)
  .option('--busy', 'on the mounts, with a computing process on every core')
  .option('--turns <count>', 'on the mounts and for NFS, so many turns', countOf)
  .option('--cpu', 'on the mounts, count the processor time of servers and client in place of the clock')
  .option('--patient', 'set no limit on the time that a suite takes')
  .option('--output <file>', 'where the figures go; by default a new file in bench/results')
  .addOption(new Option('--from <file>', 'run nothing, and take the figures of an earlier run').argParser(reportIn))
  .option('--write-docs', 'put the tables and charts into bench/README.md and docs/performance.md')
  .parse();
const { from, output, patient, writeDocs: writesDocs, ...options } = command.opts();
const [oddOption] = Object.keys(from?.options ?? options);
if (writesDocs && oddOption) command.error(`error: figures taken with --${oddOption} do not belong in the docs`);

let isInterrupted = false;
const interruption = new Promise((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve((isInterrupted = true)));
});

async function runSuite(name) {
  const missing = missingFor(name);
  if (missing.length > 0) return { skipped: missing.join(', ') };
  const startMs = performance.now();
  // What the last suite left for the disk is not to slow this one.
  if (!options.quick) execFileSync('sync', ['-f', os.tmpdir()]);
  const result = await runIsolated(
    name,
    options,
    patient || options.turns ? undefined : limitSecondsOf(name),
    interruption,
  );
  return { ...result, seconds: Math.round((performance.now() - startMs) / 1000) };
}

/** The figures are saved after each suite. */
async function measure(names) {
  const [date, machine] = [new Date().toISOString(), await describeMachine()];
  const file = output ?? path.join(PROJECT, 'bench/results', `${date.replaceAll(':', '-')}.json`);
  fs.mkdirSync(path.dirname(file), { recursive: true });
  console.log(`${machine}\nThe figures go to ${file}.`);
  const report = { options, suites: [] };
  for (const name of names) {
    if (isInterrupted) break;
    console.log(`\n${name}\n`);
    const suite = { name, date, machine, ...(await runSuite(name)) };
    report.suites.push(suite);
    fs.writeFileSync(file, `${JSON.stringify(report, undefined, 2)}\n`);
    console.log(`${suiteText(suite)}${suite.skipped ? '' : `\n\nThat took ${suite.seconds} s.`}`);
  }
  return report;
}

const named = command.args.length > 0 ? command.args : undefined;
const suites = from
  ? from.suites.filter(({ name }) => named?.includes(name) ?? true)
  : (await measure(named ?? BY_DEFAULT)).suites;
console.log(`\n${targetsText(suites)}`);
if (writesDocs && !isInterrupted) await writeDocs(PROJECT, suites);
if (suites.some(({ problems }) => problems?.length > 0)) process.exitCode = 1;
if (isInterrupted) process.exitCode = 130;
