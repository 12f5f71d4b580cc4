// The program that a mount's standby runs once the server has gone. See standby.ts.
import { Socket } from 'node:net';
import { constants } from 'node:os';
import { sleep, systemClock } from '../../base/clock';
import { MAX_IO_BYTES } from '../../base/files/attributes';
import { mountOn, mountTable } from '../../base/host/mount-table';
import { nameThisProcess } from '../../base/host/processes';
import { internalArguments } from '../../base/installation';
import { fuseAddon } from './addon';
import { decodeHeader } from './requests';
import { probeNodes, standbyAddress, type StandbyInstructions } from './standby';
import { unmountAll } from './system-mount';

const CONNECTION_FD = 3;
const ACCEPT_POLL_MS = 25;
const WATCH_POLL_MS = 250;
/** Long enough for nodes that were signalled at the same time to stop. Whoever sent it may be waiting for this process. */
const AFTER_SIGTERM_MS = 5000;

const { EAGAIN, EINTR, ENOTCONN } = constants.errno;
const addon = fuseAddon();
const [instructionsText = '', earlierSignal] = internalArguments();
const instructions = JSON.parse(instructionsText) as StandbyInstructions;

function refuseRequests(): void {
  const buffer = Buffer.allocUnsafeSlow(MAX_IO_BYTES + 4096);
  const device = new addon.Device(CONNECTION_FD, () => {
    const length = device.read(buffer);
    if (length === -EAGAIN || length === -EINTR) return false;
    const header = decodeHeader(buffer, length);
    if (!header) process.exit(0);
    // The kernel discards a reply to a request that takes none.
    device.send(header.unique, -ENOTCONN);
    return true;
  });
}

function offerConnection(listener: number): void {
  const fd = addon.accept(listener);
  if (fd === undefined) return;
  try {
    if (addon.peerUser(fd) !== process.geteuid?.()) throw new Error('it belongs to another user');
    addon.sendDescriptor(fd, CONNECTION_FD);
  } catch {
    addon.close(fd);
    return;
  }
  const socket = new Socket({ fd, readable: true, writable: true });
  socket.on('error', () => undefined).on('data', () => process.exit(0));
  socket.write(`${instructionsText}\n`);
}

/** A lazy unmount leaves the connection open for as long as a program has a file there, so the mount table is watched. */
async function watchMount(): Promise<void> {
  const { device, path, nodes, endsWithNodes } = instructions;
  while (mountTable().some((mount) => mount.device === device)) {
    const hasEnded = endsWithNodes && (await probeNodes(nodes)).every((answer) => answer === 'refuses');
    const mount = hasEnded ? mountOn(path) : undefined;
    if (mount?.device === device) await unmountAll(mount);
    else await sleep(systemClock, WATCH_POLL_MS);
  }
}

const endSoon = () => void setTimeout(() => process.exit(0), AFTER_SIGTERM_MS);
process.on('SIGTERM', endSoon);
if (earlierSignal) endSoon();
for (const signal of ['SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2']) process.on(signal, () => undefined);
nameThisProcess('fedfs standby');

// Before any request is refused, since a new server connects as soon as it has seen the mount fail.
setInterval(offerConnection, ACCEPT_POLL_MS, addon.listen(standbyAddress(instructions.device)));
refuseRequests();
void watchMount().finally(() => process.exit(0));
