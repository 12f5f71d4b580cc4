// The process that copies one node's part of a transfer. It ends when its node hangs up on it, or dies.
import { Client } from '../client/client';
import { FederationEndpoint } from '../copy/federation-endpoint';
import { LocalEndpoint } from '../copy/local-endpoint';
import { messageOf } from '../../base/errors';
import type { Path } from '../../base/path';
import { nameThisProcess } from '../../base/host/processes';
import { connectService } from '../../node/start';
import { FileStager } from './file-stager';
import { Installer } from './installer';
import { fingerprintOf, PROGRESS_MS, stagingConfig, writtenOf } from './protocol';
import type { JobResult, HelperStart, HelperJob, HelperReply, HelperRequest } from './protocol';

const ending = new AbortController();
const jobs = new Set<Promise<void>>();
let progressBytes = 0;

function reply(message: HelperReply, onSent: () => void = () => undefined): void {
  if (process.connected) process.send?.(message, undefined, {}, onSent);
  else onSent();
}

/** It waits until the message is out, so that the warning does not die with this process. */
function tellKept(path: Path, keptAs: Path): Promise<void> {
  return new Promise((resolve) => reply({ type: 'kept', path, keptAs }, () => resolve()));
}

function tellProgress(): void {
  reply({ type: 'progress', bytes: progressBytes });
  progressBytes = 0;
}

async function prepare({ config, node, direction, root, diskId }: HelperStart) {
  nameThisProcess(`fedfs staging ${node}`);
  const local = new LocalEndpoint(root);
  // A source may be read-only, and must not change, so there is no probe for it.
  if (direction === 'in' && local.names.diskId !== diskId) throw new Error('its host has another disk at that path');
  const client = new Client(config, await connectService(stagingConfig(config), { node }));
  const federal = new FederationEndpoint(client);
  const [source, target] = direction === 'in' ? [local, federal] : [federal, local];
  const installer = new Installer(source, target, ending.signal, tellKept);
  const stager = new FileStager(source, target, installer, ending.signal, (bytes) => (progressBytes += bytes));
  // Not before now: a helper that hangs on opening the local directory must fall silent, so that it is given up.
  setInterval(tellProgress, PROGRESS_MS);
  const perform = async (job: HelperJob): Promise<JobResult> => {
    if (job.kind === 'probe') {
      await local.names.rename(job.from, job.to, true);
      return { isDone: true, wasEqual: false };
    }
    if (direction === 'in' && fingerprintOf(await local.stat(job.from)) !== job.fingerprint)
      return { isDone: false, reason: 'its host has another file at that path' };
    const staged = { isDone: true as const, ...(await stager.stage(job)) };
    return direction === 'out' ? { ...staged, written: writtenOf(await local.stat(job.to)) } : staged;
  };
  return { perform, service: client.service };
}

let prepared: ReturnType<typeof prepare> | undefined;

process.on('message', (message) => {
  if (!prepared) {
    prepared = prepare(message as HelperStart);
    prepared.catch((error: unknown) => reply({ type: 'gone', reason: messageOf(error) }));
    return;
  }
  const { id, job } = message as Extract<HelperRequest, { type: 'job' }>;
  const running: Promise<void> = prepared
    .then(({ perform }) => perform(job))
    .catch((error: unknown): JobResult => ({ isDone: false, reason: messageOf(error) }))
    .then((answer) => reply({ type: 'answer', id, answer }))
    .finally(() => jobs.delete(running));
  jobs.add(running);
});

function end(): void {
  ending.abort();
  const exit = () => process.exit(0);
  void Promise.all(jobs)
    .then(async () => (await prepared)?.service.close())
    .then(exit, exit);
}

process.on('disconnect', end);
if (!process.connected) end();

// A scheduler signals all of a job's processes at once, and that is just when the results must be staged out.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR1', 'SIGUSR2']) process.on(signal, () => undefined);
