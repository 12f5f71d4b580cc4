// A detached node takes its orders on a socket in the private folder, which only its user can enter.
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { sleep, systemClock } from '../../base/clock';
import { checkPrivate, nodeFileIn } from './folder';
import { type NodeChannel, receive, type NodeReport, send } from './protocol';
import { isRunning, type ProcessId, signalProcess, thisProcess } from '../../base/host/processes';
import { orUndefined } from '../../base/errors';

const POLL_MS = 10;

/** A socket's path may have only 107 bytes, which TMPDIR alone can exceed. */
function socketIn(folderFd: number, name: string): string {
  return nodeFileIn(`/proc/self/fd/${folderFd}`, name, 'socket');
}

export async function listenForOrders(folder: string, name: string, onSocket: (socket: Socket) => void): Promise<void> {
  writeFileSync(nodeFileIn(folder, name, 'process'), JSON.stringify(thisProcess()), { mode: 0o600 });
  await once(createServer(onSocket).listen(socketIn(openSync(folder, 'r'), name)), 'listening');
}

/** A node that is dead already ends without a failure: there is nothing left to stop. */
export function attachToNode(folder: string, name: string, hear: (report: NodeReport) => void): NodeChannel {
  const node = orUndefined(() => {
    // Another user's file could name any process of this one.
    checkPrivate(folder);
    return JSON.parse(readFileSync(nodeFileIn(folder, name, 'process'), 'utf8')) as ProcessId;
  });
  if (!node || !isRunning(node)) {
    setImmediate(() => hear({ type: 'ended' }));
    return () => undefined;
  }
  signalProcess(node, 'SIGCONT');
  const folderFd = openSync(folder, 'r');
  const socket = connect(socketIn(folderFd, name));
  let hasStopped = false;
  receive(socket, (message) => {
    const report = message as NodeReport;
    hasStopped ||= report.type === 'stopped';
    hear(report);
  });
  socket.on('error', () => signalProcess(node, 'SIGTERM'));
  const awaitEnd = async () => {
    closeSync(folderFd);
    while (isRunning(node)) await sleep(systemClock, POLL_MS);
    const failure = `Node "${name}" ended without saying that it had flushed; check the system log.`;
    hear({ type: 'ended', failure: hasStopped ? undefined : failure });
  };
  socket.on('close', () => void awaitEnd());
  return (order) => (order.type === 'kill' ? signalProcess(node, 'SIGKILL') : send(socket, order));
}
