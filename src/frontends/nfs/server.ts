// This folder serves the federation's tree to NFSv3 clients. NFS names files by handles and keeps no state, while the
// `FileSystem` takes paths and open files, so the files here translate between the two. This one wires them together.
import { once } from 'node:events';
import { type AddressInfo, createServer, isIPv6, type Server, type Socket } from 'node:net';
import { hostname } from 'node:os';
import { codeOf, type ErrorCode, messageOf, SetupError } from '../../base/errors';
import { hash32, loadHashes } from '../../base/hash';
import { type Address, formatAddress } from '../../base/host/address';
import type { Log } from '../../base/log';
import type { Path } from '../../base/path';
import type { FileSystem } from '../../federal/file-system';
import { type ExportOptions, ExportPolicy, plainHost } from './export-policy';
import { HandleCache } from './handle-cache';
import { HandleCodec } from './handle-codec';
import { OpenFileCache } from './open-file-cache';
import { OutageRetrier } from './outage-retrier';
import { createPrograms } from './procedures/programs';
import { RenameGuard } from './rename-guard';
import { NfsConnection, ServerLoad } from './rpc/connection';
import { NfsDispatcher } from './rpc/dispatcher';
import { throttledWarnings } from './warnings';

const MAX_CONNECTIONS = 1024;
const KEEP_ALIVE_MS = 60_000;
const DEFAULT_PATIENCE_MS = 20_000;

const LISTEN_FAILURES: Partial<Record<ErrorCode, string>> = {
  EADDRINUSE: 'the port is taken; stop what uses it or choose another in "nfs"',
  EACCES: 'only root may use a port below 1024; choose a higher one in "nfs"',
  EADDRNOTAVAIL: 'this machine has no such address; give one of its own in "nfs"',
};

export interface NfsOptions extends ExportOptions {
  readonly fileSystem: FileSystem;
  /** Whether `fileSystem` refuses every change to a file, whatever its mode. */
  readonly isReadOnly?: ((path: Path) => boolean) | undefined;
  /** Port 0 takes a free one. */
  readonly address: Address;
  /** A file handle works on every server that has the same secret and federation name. */
  readonly secret: Uint8Array;
  readonly federation: string;
  /** How long calls wait for a lost node to come back. */
  readonly patienceMs?: number | undefined;
  readonly log: Log;
}

export interface NfsServer {
  /** With the port that was bound. */
  readonly address: Address;
  /** Drops the clients, waits for the calls under way and flushes what they wrote. */
  close(): Promise<void>;
}

async function listen(listener: Server, address: Address): Promise<Address> {
  try {
    await once(listener.listen(address.port, address.host), 'listening');
  } catch (error) {
    const why = LISTEN_FAILURES[codeOf(error)] ?? `${messageOf(error)}; check the address in "nfs"`;
    throw new SetupError(`NFS cannot listen on ${formatAddress(address)}: ${why}.`);
  }
  return { host: address.host, port: (listener.address() as AddressInfo).port };
}

function mountCommand({ host, port }: Address): string {
  const name = host === '0.0.0.0' || host === '::' ? hostname() : host;
  const [protocol, source] = isIPv6(name) ? ['tcp6', `'[${name}]:/'`] : ['tcp', `${name}:/`];
  const options = `vers=3,proto=${protocol},port=${port},mountproto=${protocol},mountport=${port},nolock`;
  return `mount -t nfs -o ${options} ${source} /mnt`;
}

/**
 * Serves MOUNT and NFS, both version 3, on one TCP port.
 * @throws SetupError
 */
export async function serveNfs(options: NfsOptions): Promise<NfsServer> {
  await loadHashes();
  const { fileSystem, secret, federation, allow, isReadOnly = () => false, log } = options;
  const warn = throttledWarnings(log);
  const policy = new ExportPolicy(options, warn);
  const handles = new HandleCache(fileSystem, new HandleCodec(secret, federation));
  const guard = new RenameGuard(fileSystem, handles);
  const openFiles = new OpenFileCache(fileSystem);
  const retrier = new OutageRetrier(options.patienceMs ?? DEFAULT_PATIENCE_MS, log);
  const programs = createPrograms(fileSystem, handles, guard, openFiles, retrier, warn, { allow, isReadOnly });
  const dispatcher = new NfsDispatcher(programs, policy, guard, retrier, hash32(federation), warn);
  const load = new ServerLoad();
  const connections = new Set<NfsConnection>();

  function accept(socket: Socket): void {
    const { remoteAddress, remotePort: port = 0 } = socket;
    const host = remoteAddress && plainHost(remoteAddress);
    if (!host || !policy.admitsHost(host)) return void socket.destroy();
    if (connections.size >= MAX_CONNECTIONS) {
      // An NFS client connects again when it next needs to.
      const quietest = [...connections].reduce((one, other) => (other.lastActiveMs < one.lastActiveMs ? other : one));
      connections.delete(quietest);
      quietest.close();
    }
    const connection = new NfsConnection(socket, { host, port }, dispatcher, load, warn);
    connections.add(connection);
    socket.on('close', () => connections.delete(connection));
  }

  const settings = { noDelay: true, allowHalfOpen: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
  const listener = createServer(settings, accept);
  const address = await listen(listener, options.address);
  listener.on('error', (error) => warn(`NFS could not accept a connection: ${error.message}`));
  log('info', `NFS is on ${formatAddress(address)}. To use it, run as root: ${mountCommand(address)}`);

  return {
    address,
    async close() {
      const stopped = new Promise((resolve) => listener.close(resolve));
      retrier.close();
      for (const connection of connections) connection.close();
      await load.idle();
      await Promise.all([openFiles.close(), stopped]);
    },
  };
}
