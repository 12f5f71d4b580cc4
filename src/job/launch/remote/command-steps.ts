import { hostname } from 'node:os';
import { sleep, systemClock } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import type { Log } from '../../../base/log';
import { isRunning, type ProcessId, signalProcess, processesWith } from '../../../base/host/processes';
import { askSlurm, currentAllocation } from './slurm';

const POLL_MS = 50;
const STEP = /^StepId=(\S+) .* SrunHost:Pid=([^\s:.]+)\S*:(\d+)/;

/**
 * The Slurm steps that a command has started. Given SIGTERM, srun kills its tasks with SIGKILL, and nothing is saved.
 * So that signal goes to the tasks instead, as it does at the time limit.
 */
export class CommandSteps {
  wereTerminated = false;
  private readonly jobId = currentAllocation()?.jobId;
  private readonly work: Promise<void>[] = [];

  constructor(
    private readonly configFile: string,
    private readonly log: Log,
  ) {}

  /** @returns the srun processes whose tasks will get SIGTERM. */
  terminate(): ProcessId[] {
    if (this.jobId === undefined) return [];
    this.wereTerminated = true;
    const sruns = processesWith(`FEDFS_CONFIG=${this.configFile}`, 'srun');
    if (sruns.length > 0) this.work.push(this.signalTasks(this.jobId, sruns));
    return sruns;
  }

  /** Waits for steps that are saving their work. A script may have died of the same signal, and left them behind. */
  async ended(): Promise<void> {
    await Promise.all(this.work);
  }

  private async signalTasks(jobId: string, sruns: readonly ProcessId[]): Promise<void> {
    try {
      const [thisHost] = hostname().split('.');
      const steps = (await askSlurm('scontrol', '--oneliner', 'show', 'step', jobId)).flatMap((line) => {
        const [, id, host, pid] = STEP.exec(line) ?? [];
        return id && host === thisHost && sruns.some((srun) => srun.pid === Number(pid)) ? id : [];
      });
      if (steps.length > 0) await askSlurm('scancel', '--signal=TERM', ...steps);
      // No step has been made yet, so there are no tasks for srun to kill.
      else for (const srun of sruns) signalProcess(srun, 'SIGTERM');
    } catch (error) {
      // A job that is ending takes no more signals, but then Slurm has sent this one itself.
      const cause = messageOf(error).trim().split('\n').at(-1) ?? '';
      if (!/already complet|Invalid job/i.test(cause))
        this.log('warn', `Cannot signal the command's steps (${cause}); try "scancel --signal=TERM ${jobId}".`);
    }
    while (sruns.some(isRunning)) await sleep(systemClock, POLL_MS);
  }
}
