// The program that a launcher starts for each node. See protocol.ts.
import { openSync, writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import type { Config } from '../../config/config';
import { mountSourceOf } from '../../config/mount-source';
import type { Address } from '../../base/host/address';
import { sleep, systemClock } from '../../base/clock';
import { ConfigError, messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import { nameThisProcess, isRunning, type ProcessId } from '../../base/host/processes';
import { filteredLog, logLine } from '../../base/host/terminal';
import { checkImmutablePaths } from '../../node/immutable-check';
import type { Service } from '../../node/service';
import { type StartOptions, startService, startWitness } from '../../node/start';
import { tuneOwnProcess } from '../../node/own-process';
import { createTransport } from '../../net/transport/create-transport';
import { StagingHelper } from '../staging/helper';
import { listenForOrders } from './control';
import { fileIn, leaveFolder, saveConfig } from './folder';
import { clearMountsOf } from './mounts';
import { clusterHost } from './remote/network';
import { type NodeAssignment, configIn, type NodeOrder, receive, type NodeReport, send } from './protocol';

const ANCHOR_POLL_MS = 500;
const OTHER_MOUNTS_WAIT_MS = 2000;

type ServiceOrder = 'check-policies' | 'assess' | 'dismiss-joined' | 'flush';
type Serving = Readonly<{ service: Service; config: Config; staging: StagingHelper }>;

const stopping = new AbortController();
const stopRequested = new Promise<void>((resolve) => stopping.signal.addEventListener('abort', () => resolve()));
let deliverConfig: (config: Config) => void;
const configDelivered = new Promise<Config>((resolve) => (deliverConfig = resolve));
let assignment: NodeAssignment | undefined;
let serving: Serving | undefined;
/** Whoever gives the orders: the launcher, then nobody, then `down`. */
let launcher: Writable | undefined = process.stdout;
let isDetached = false;
let isToldToStop = false;
/** The launcher flushes and stops all nodes together, and never one alone. */
let isEnding = false;
/** Takes the log while there is no launcher to tell. */
let logFd = 2;

function tell(report: NodeReport): void {
  if (launcher) send(launcher, report);
}

const report: Log = (level, message) => {
  try {
    if (launcher) tell({ type: 'log', level, message });
    else writeSync(logFd, logLine(level, `${assignment?.node.name ?? ''}: ${message}`));
  } catch {
    // A full disk or a closed terminal is no reason to stop serving.
  }
};

/** What is stopping. `undefined` after a signal or the loss of the launcher, which may have hit this node or all. */
function ending(): 'federation' | 'node' | undefined {
  if (isEnding) return 'federation';
  return stopping.signal.aborted ? undefined : 'node';
}

async function serve({ node, network, isWitness, transport: choice, logLevel, folder }: NodeAssignment): Promise<void> {
  const log = filteredLog(logLevel, report);
  const secret = configDelivered.then((config) => config.secret);
  const transport = createTransport(choice, log, secret);
  const host = network ? await clusterHost(network, choice, node.address.host) : node.address.host;
  const listener = await transport.listen({ ...node.address, host });
  tell({ type: 'listen', address: listener.address });

  const config = await Promise.race([configDelivered, stopRequested]);
  if (!config) return;
  const options = { log, signal: stopping.signal, bound: { transport, listener }, ending };
  try {
    if (isWitness) await serveAsWitness(config, listener.address, options);
    else await serveAsNode(config, node.name, folder, options);
  } catch (error) {
    if (serving || !stopping.signal.aborted) throw error;
  }
}

async function serveAsWitness(config: Config, address: Address, options: StartOptions): Promise<void> {
  // The nodes log the same events, so the witness's are only for debugging.
  const log: Log = (_, message) => options.log?.('debug', message);
  const witness = await startWitness(config, address, { ...options, log });
  tell({ type: 'start' });
  await stopRequested;
  if (!isToldToStop) await waitForOtherMounts(config);
  await witness.close();
}

async function serveAsNode(config: Config, name: string, folder: string, options: StartOptions): Promise<void> {
  saveConfig(folder, config);
  const service = await startService(config, name, options);
  const staging = new StagingHelper(config, name, (message) => tell({ type: 'staging', message }));
  serving = { service, config, staging };
  tell({ type: 'start' });
  await Promise.race([stopRequested, service.dismissed]);
  await staging.close();
  if (stopping.signal.aborted && !isToldToStop) {
    await flush(service);
    await waitForOtherMounts(config, name);
    // With the launcher gone, nobody else would stop the nodes that joined later.
    if (!isDetached) await dismissJoined(service);
  }
  await service.close();
  // A launcher on this machine that has gone has taken the federation with it.
  if (!launcher && !isDetached && assignment?.host === undefined) await clearMountsOf(mountSourceOf(config), report);
}

async function flush(service: Service): Promise<void> {
  // Closing the service fails in the same way, and that is reported.
  await service.stopFrontEnds().catch(() => undefined);
}

/** With no launcher to say when every mount has flushed, a node stays a little: the others need its vote and store. */
async function waitForOtherMounts({ nodes }: Config, ownName?: string): Promise<void> {
  if (nodes.some(({ name, mount, nfs }) => name !== ownName && (mount ?? nfs)))
    await sleep(systemClock, OTHER_MOUNTS_WAIT_MS);
}

async function dismissJoined(service: Service): Promise<void> {
  try {
    await service.stopNode(...service.members().flatMap(({ id, isListed }) => (isListed ? [] : id)));
  } catch (error) {
    report('error', `Cannot stop the nodes that joined (${messageOf(error)}); end their processes yourself.`);
  }
}

async function detach({ folder, node }: NodeAssignment, anchor: ProcessId | undefined): Promise<void> {
  logFd = openSync(fileIn(folder, 'log'), 'a', 0o600);
  await listenForOrders(folder, node.name, obeyOver);
  isDetached = true;
  tell({ type: 'detach' });
  if (!anchor) return;
  while (isRunning(anchor)) await sleep(systemClock, ANCHOR_POLL_MS);
  leaveFolder(folder);
  stopping.abort();
}

function obeyOver(socket: Socket): void {
  launcher = socket;
  receive(socket, (order) => obey(order as NodeOrder));
  socket.on('error', () => undefined).on('close', () => loseLauncher(socket));
}

function loseLauncher(gone: Writable): void {
  if (launcher === gone) launcher = undefined;
  if (!isDetached) stopping.abort();
}

function fail(error: unknown): void {
  if (!launcher) report('error', messageOf(error));
  exit(1, { type: 'failed', message: messageOf(error), isUsersFault: error instanceof ConfigError });
}

function exit(status: number, lastReport: NodeReport): void {
  if (assignment && !launcher && !isDetached) leaveFolder(assignment.folder);
  tell(lastReport);
  if (launcher) launcher.write('', () => process.exit(status));
  else process.exit(status);
}

async function answer(type: ServiceOrder, { service, config }: Serving): Promise<NodeReport> {
  if (type === 'assess') return { type, isWhole: (await service.status().catch(() => undefined))?.complete ?? false };
  if (type === 'check-policies') await checkImmutablePaths(service.fileSystem(), config, report);
  else await (type === 'flush' ? flush(service) : dismissJoined(service));
  return { type };
}

function obey(order: NodeOrder): void {
  switch (order.type) {
    case 'listen':
      assignment = order;
      nameThisProcess(`fedfs node ${order.node.name}`);
      tuneOwnProcess();
      serve(order).then(() => exit(0, { type: 'stopped' }), fail);
      break;
    case 'start':
      deliverConfig(configIn(order));
      break;
    case 'detach':
      if (assignment) detach(assignment, order.anchor).catch(fail);
      break;
    case 'staging':
      serving?.staging.receive(order.message);
      break;
    case 'check-policies':
    case 'assess':
    case 'dismiss-joined':
    case 'flush':
      if (order.type === 'flush') isEnding = true;
      if (serving) void answer(order.type, serving).then(tell);
      break;
    case 'stop':
      isToldToStop = isEnding = true;
      stopping.abort();
  }
}

for (const stream of [process.stdin, process.stdout, process.stderr]) stream.on('error', () => undefined);
receive(process.stdin, (order) => obey(order as NodeOrder));
process.stdin.on('close', () => loseLauncher(process.stdout));
process.on('uncaughtExceptionMonitor', (error) => report('error', error.stack ?? error.message));

// A scheduler signals all of a job's processes at once, and the command may still have to save its work here. Left
// alone, SIGUSR1 would open Node's debugger.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) {
  process.on(signal, () => {
    if (isDetached) stopping.abort();
  });
}
for (const signal of ['SIGUSR1', 'SIGUSR2', 'SIGQUIT']) process.on(signal, () => undefined);
