import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { LocalLauncher } from '../job/launch/local-launcher';
import type { Installation } from '../job/launch/remote/agent-connection';

export const launchers = { run: new LocalLauncher('inherit'), up: new LocalLauncher('ignore') };

export function installation(): Installation {
  const { version } = JSON.parse(readFileSync(join(__dirname, '../../package.json'), 'utf8')) as { version: string };
  return { mainFile: join(__dirname, 'main.js'), version };
}

/** Guesses the count of nodes before anything is parsed or loaded. A wrong guess costs only time. */
export function startNodesEarly(command: keyof typeof launchers, args: readonly string[]): LocalLauncher {
  const options = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  const isCluster = process.env.SLURM_JOB_ID !== undefined || options.some((option) => /^--hosts(=|$)/.test(option));
  const nodeCount = options.filter((option) => /^--dir(=|$)/.test(option)).length;
  // Several nodes have a witness too.
  if (!isCluster) launchers[command].startEarly(nodeCount > 1 ? nodeCount + 1 : nodeCount);
  return launchers[command];
}
