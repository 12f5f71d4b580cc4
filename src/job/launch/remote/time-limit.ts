import { flagField } from '../../../config/field';
import { MILLISECONDS } from '../../../config/units';
import { ConfigError, messageOf, SetupError } from '../../../base/errors';
import type { Log } from '../../../base/log';
import { outlastsSigterm, procFile } from '../../../base/host/processes';
import { askOfJob, currentAllocation } from './slurm';

const FIRST_CHECK_MS = 1000;
const RAREST_CHECK_MS = 300_000;
const TIME_LEFT = /^(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)$/;

/** @returns the milliseconds until the job's time limit. */
async function timeLeftOf(jobId: string): Promise<number> {
  const text = await askOfJob(jobId, '%L');
  if (text === 'UNLIMITED' || text === 'NOT_SET') return Infinity;
  // Past the limit, squeue says INVALID.
  const [, days = 0, hours = 0, minutes = 0, seconds = 0] = TIME_LEFT.exec(text) ?? [];
  return 1000 * (((Number(days) * 24 + Number(hours)) * 60 + Number(minutes)) * 60 + Number(seconds));
}

/**
 * `--stop-before`. The limit can be changed while the job runs, so this asks again, ever more rarely.
 * @returns a signal that aborts when that much time is left.
 * @throws SetupError if there is no such time to come.
 */
export async function watchTimeLimit(flag: string, log: Log): Promise<AbortSignal> {
  const field = flagField('--stop-before', flag);
  const marginMs = field.quantity(MILLISECONDS, '1s', '365d');
  const jobId = currentAllocation()?.jobId;
  if (jobId === undefined)
    throw new ConfigError("--stop-before counts back from a Slurm job's time limit; use it under sbatch or salloc.");
  const findDueMs = async () => performance.now() + (await timeLeftOf(jobId)) - marginMs;
  let dueMs = await findDueMs().catch((error: unknown) => {
    const cause = messageOf(error).trim().split('\n').at(-1) ?? '';
    throw new SetupError(`Cannot learn the time limit of job ${jobId} (${cause}); check that squeue works here.`);
  });
  if (dueMs <= performance.now()) field.reject('less than the time that the job has left');

  const controller = new AbortController();
  let alarm: NodeJS.Timeout | undefined;
  const ring = () => {
    if (controller.signal.aborted) return;
    log('warn', `The job's time limit is ${flag} away, so the command is told to stop.`);
    controller.abort(new SetupError('The time ran out before the command could start; give the job more.'));
  };
  // The alarm does not wait for squeue, which hangs while the controller is busy.
  const watch = (pauseMs: number) => {
    const leftMs = dueMs - performance.now();
    clearTimeout(alarm);
    if (leftMs < 2 * RAREST_CHECK_MS) alarm = setTimeout(ring, Math.max(leftMs, 0)).unref();
    if (leftMs <= FIRST_CHECK_MS) return;
    setTimeout(() => void check(pauseMs), Math.min(pauseMs, leftMs / 2)).unref();
  };
  const check = async (pauseMs: number) => {
    dueMs = await findDueMs().catch(() => dueMs);
    watch(Math.min(2 * pauseMs, RAREST_CHECK_MS));
  };
  watch(FIRST_CHECK_MS);
  return controller.signal;
}

/** At the time limit such a script dies at once, and Slurm then kills all that it started, without the usual grace. */
export function isChildOfMortalBatchScript(): boolean {
  return procFile(process.ppid, 'cmdline').includes('/slurm_script\0') && !outlastsSigterm(process.ppid);
}
