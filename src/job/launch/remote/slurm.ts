import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { flagField } from '../../../config/field';
import type { RemoteShell } from './remote-shell';
import { expandHosts } from './host-list';

const COMMAND_LIMIT_MS = 60_000;
/** Slurm's commands read their options from variables too, and a job sets many. Only these say how to reach Slurm. */
const OPTION_VARIABLE = /^(SLURM|SRUN|SQUEUE|SCANCEL|SCONTROL)_(?!CONF|JWT$|CLUSTER_NAME$|JOB_ID$)/;
const LOSS = /^srun: error: (?:([\w.,[\]-]+): tasks? [\d,-]+: (.+)|Node failure on ([\w.,[\]-]+))$/;

const STEP_OPTIONS = [
  // The step sees all of the job's CPUs and memory, and takes nothing from its other steps.
  '--overlap',
  '--mem=0',
  '--gres=none',
  '--cpu-bind=none',
  // One host's failure leaves the others running.
  '--kill-on-bad-exit=0',
  '--wait=0',
  '--no-kill',
  '--mpi=none',
  '--input=all',
  '--export=ALL',
  '--chdir=/',
  '--job-name=fedfs',
];

/** The Slurm job that this process is in, if any. */
export function currentAllocation(): { jobId: string; hosts(): string[] } | undefined {
  const { SLURM_JOB_ID: jobId, SLURM_JOB_NODELIST: list } = process.env;
  if (!jobId || !list) return undefined;
  return { jobId, hosts: () => expandHosts(list, flagField('SLURM_JOB_NODELIST', list)) };
}

function plainEnvironment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !OPTION_VARIABLE.test(name)));
}

/** One step for all hosts, since a step for each would swamp the controller. */
export function srunShell(jobId: string, hosts: readonly string[], agent: readonly string[]): RemoteShell {
  const shape = [`--nodelist=${hosts.join(',')}`, `--nodes=${hosts.length}`, `--ntasks=${hosts.length}`];
  return {
    program: 'srun',
    args: [`--jobid=${jobId}`, ...shape, '--ntasks-per-node=1', ...STEP_OPTIONS, ...agent],
    env: plainEnvironment(),
    hosts,
    remedy: `check "scontrol show job ${jobId}"`,
    lossIn(line) {
      const [, ended, cause = 'Node failure', failed] = LOSS.exec(line) ?? [];
      const list = ended ?? failed;
      return list === undefined ? undefined : { hosts: expandHosts(list, flagField('srun', list)), cause };
    },
  };
}

/** @returns the lines that one of Slurm's commands prints. */
export async function askSlurm(program: 'squeue' | 'scontrol' | 'scancel', ...args: string[]): Promise<string[]> {
  const options = { env: plainEnvironment(), timeout: COMMAND_LIMIT_MS, maxBuffer: 64 << 20 };
  return (await promisify(execFile)(program, args, options)).stdout.split('\n');
}

/** @param field One of squeue's, such as `%L`. */
export async function askOfJob(jobId: string, field: string): Promise<string> {
  // The id of an array's last job also stands for the whole array.
  const lines = await askSlurm('squeue', '--noheader', `--jobs=${jobId}`, `--format=%A ${field}`);
  const text = lines.find((line) => line.startsWith(`${jobId} `))?.split(' ')[1];
  if (text === undefined) throw new Error('squeue does not list it');
  return text;
}

export async function hostsOfJob(jobId: string): Promise<string[]> {
  const list = await askOfJob(jobId, '%N');
  return expandHosts(list, flagField('squeue', list));
}
