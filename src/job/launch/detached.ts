// What `up` leaves for `down`.
import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { loadConfig } from '../../config/load';
import { ConfigError, type SetupError } from '../../base/errors';
import type { Transfer } from '../staging/transfer';
import { NodeGroup, type LaunchOptions } from './node-group';
import { checkPrivate, claimFolder, fileIn, leaveFolder, writePrivate } from './folder';
import type { LaunchPlan } from './plan';
import { hostsOfJob } from './remote/slurm';

type LaunchRecord = Pick<LaunchPlan, 'route' | 'specs' | 'stageOut'>;

export function recordLaunch(folder: string, { route, specs, stageOut }: LaunchRecord): void {
  writePrivate(fileIn(folder, 'record'), JSON.stringify({ route, specs, stageOut } satisfies LaunchRecord));
}

/**
 * Stages out, stops the nodes that `up` started with `configFile`, and removes their folder.
 * @param signal Cuts the stage-out short.
 * @returns all that went wrong.
 */
export async function stopDetached(
  configFile: string,
  moreStageOut: readonly Transfer[],
  signal: AbortSignal,
  options: LaunchOptions,
): Promise<SetupError[]> {
  const folder = dirname(resolve(configFile));
  const record = await withoutFailedHosts(readRecord(folder, configFile));
  const config = loadConfig(configFile);
  claimFolder(folder);
  const group = new NodeGroup('attach', record, config, folder, options);
  await group.dropSilentHosts(config.startTimeoutMs);
  const unreached = await Promise.all(group.nodes.filter((node) => node.hasEnded).map((node) => node.ended));
  const failures = await group.save([...record.stageOut, ...moreStageOut], signal);
  failures.push(...(await group.stopAll()));
  const hostFailures = unreached.filter((failure) => failure !== undefined);
  // Another `down` can then try those hosts again. Slurm ends its own with the job.
  if (hostFailures.length > 0 && record.route.kind === 'ssh') recordLaunch(folder, { ...record, stageOut: [] });
  else leaveFolder(folder);
  return [...hostFailures, ...failures];
}

/** Slurm takes a failed host out of its job, and would refuse a whole step that asks for it. */
async function withoutFailedHosts(record: LaunchRecord): Promise<LaunchRecord> {
  if (record.route.kind !== 'slurm') return record;
  const hosts = new Set(await hostsOfJob(record.route.jobId).catch(() => []));
  const specs = record.specs.filter(({ host }) => host === undefined || hosts.has(host));
  return specs.some(({ host }) => host !== undefined) ? { ...record, specs } : record;
}

function readRecord(folder: string, configFile: string): LaunchRecord {
  try {
    checkPrivate(folder);
    return JSON.parse(readFileSync(fileIn(folder, 'record'), 'utf8')) as LaunchRecord;
  } catch {
    throw new ConfigError(
      `${configFile} is not of a federation that you started with "fedfs up" on this host, or that is down already; give the FEDFS_CONFIG that "up" printed.`,
    );
  }
}
