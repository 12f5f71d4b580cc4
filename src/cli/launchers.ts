import { LocalLauncher } from '../job/launch/local-launcher';

export const launchers = { run: new LocalLauncher('inherit'), up: new LocalLauncher('ignore') };

/** Guesses the count of nodes before anything is parsed or loaded. A wrong guess costs only time. */
export function startNodesEarly(command: keyof typeof launchers, args: readonly string[]): LocalLauncher {
  const options = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  const isCluster = process.env.SLURM_JOB_ID !== undefined || options.some((option) => /^--hosts(=|$)/.test(option));
  const nodeCount = options.filter((option) => /^--dir(=|$)/.test(option)).length;
  // Several nodes have a witness too.
  if (!isCluster) launchers[command].startEarly(nodeCount > 1 ? nodeCount + 1 : nodeCount);
  return launchers[command];
}
