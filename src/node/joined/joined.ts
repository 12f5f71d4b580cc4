// This folder starts and stops the nodes that `fedfs join` adds to a running federation. No launcher knows of them:
// each is a detached process (joined-main.ts) that notes itself in a folder on its host (registry.ts).
import { spawn } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { sleep, systemClock } from '../../base/clock';
import { SetupError } from '../../base/errors';
import { isRunning, type ProcessId, signalProcess } from '../../base/host/processes';
import { internalProgram } from '../../base/installation';
import type { LogLevel } from '../../base/log';
import type { Config, NodeConfig } from '../../config/config';
import type { Service } from '../service';
import { connectService } from '../start';
import { deserializeError, type SerializedError } from '../thread/messages';
import { JoinedNodeRegistry } from './registry';

const POLL_MS = 10;
/** How long a process that has stopped answering may take to exit. */
const EXIT_LIMIT_MS = 10_000;

export interface JoinOrder {
  readonly config: Config;
  readonly node: NodeConfig;
  /** No federation is running, so it makes a first view with the other listed nodes. */
  readonly isFounder: boolean;
  readonly logLevel: LogLevel;
}

export interface JoinReport {
  readonly failure?: SerializedError;
}

/**
 * Starts a detached node on this host, and resolves once it serves. Until then it stops if this process ends.
 * @returns the file that it logs to.
 * @throws SetupError
 */
export async function startJoinedNode(order: JoinOrder): Promise<string> {
  const { name } = order.node;
  const here = new JoinedNodeRegistry(order.config);
  const logFile = here.makeLog(name);
  const logFd = openSync(logFile, 'a');
  const child = spawn(process.execPath, internalProgram('joined-node'), {
    stdio: ['ignore', 'ignore', logFd, 'ipc'],
    serialization: 'advanced',
    detached: true,
    cwd: '/',
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined },
  });
  closeSync(logFd);
  await new Promise<void>((resolve, reject) => {
    const fail = (how: string) => reject(new SetupError(`Node "${name}" ${how} while it started; see ${logFile}.`));
    child.on('error', (error) => fail(`failed (${error.message})`));
    child.on('close', (code, signal) => fail(signal ? `was killed by ${signal}` : `exited with status ${code ?? 0}`));
    child.on('message', ({ failure }: JoinReport) => {
      if (failure && !here.nodeNamed(name)) here.remove(name);
      if (failure) reject(deserializeError(failure));
      else resolve();
    });
    child.send(order);
  });
  if (child.connected) child.disconnect();
  child.unref();
  return logFile;
}

/**
 * Stops the nodes that have joined the federation of `config`, on whichever host. It does nothing if no node answers.
 * Stop the other nodes' front ends first, since they may have writes for these.
 *
 * @throws FsError if one could not flush, or did not stop.
 */
export async function stopJoinedNodes(config: Config): Promise<void> {
  const here = new JoinedNodeRegistry(config);
  const running = here.running();
  for (const note of running) signalProcess(note, 'SIGCONT');
  const service = await connectIfRunning(config);
  try {
    const isNoted = (name: string) => running.some(({ node }) => node.name === name);
    const joined = service?.members().filter(({ name, isListed }) => !isListed || isNoted(name)) ?? [];
    await service?.stopNode(...joined.map(({ id }) => id));
  } finally {
    await service?.close();
    here.removeEnded();
  }
  await untilEnded(running);
}

/** Whether the federation of `config` has a majority, and no file out of reach. */
export async function isComplete(config: Config): Promise<boolean> {
  const service = await connectIfRunning(config);
  const status = await service?.status().catch(() => undefined);
  await service?.close();
  return status?.complete ?? false;
}

function connectIfRunning(config: Config): Promise<Service | undefined> {
  return connectService(config, { node: config.nodes[0]?.name ?? '' }).catch((error: unknown) => {
    if (!(error instanceof SetupError)) throw error;
    return undefined;
  });
}

/** Waits for the processes of nodes on this host that have been told to stop. */
export async function untilEnded(processes: readonly ProcessId[]): Promise<void> {
  const endMs = systemClock.nowMs() + EXIT_LIMIT_MS;
  while (processes.some(isRunning) && systemClock.nowMs() < endMs) await sleep(systemClock, POLL_MS);
}
