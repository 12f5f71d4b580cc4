import { once } from 'node:events';
import { type AddressInfo, createServer, type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import { type Address, formatAddress } from '../../base/host/address';
import { FsError, messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import { cannotConnect } from './connecting';
import { cannotListen, MAX_WAITING_CONNECTIONS, ownAddressOf, QueueingListener } from './listening';
import { TcpConnection } from './tcp-connection';
import type { Connection, Listener, Transport } from './transport';

export class TcpTransport implements Transport {
  readonly rdmaBytes = 0;
  private readonly listeners = new Set<Listener>();
  private readonly connections = new Set<TcpConnection>();
  private isClosed = false;

  constructor(private readonly log: Log) {}

  async listen(address: Address): Promise<Listener> {
    const server = createServer({ pauseOnConnect: true });
    try {
      const host = await ownAddressOf(address.host);
      server.listen({ host, port: address.port, backlog: MAX_WAITING_CONNECTIONS, exclusive: true });
      await once(server, 'listening');
    } catch (error) {
      throw cannotListen(address, error);
    }
    const { port } = server.address() as AddressInfo;
    const listener = new QueueingListener({ host: address.host, port }, async () => {
      this.listeners.delete(listener);
      await once(server.close(), 'close');
    });
    this.listeners.add(listener);
    server.on('error', (error) => this.log('warn', `A connection could not be accepted: ${messageOf(error)}.`));
    server.on('connection', (socket) => {
      const remote = formatAddress({ host: socket.remoteAddress ?? 'unknown', port: socket.remotePort ?? 0 });
      listener.offer(this.track(new TcpConnection(remote, (onread) => rewrap(socket, onread))));
    });
    if (this.isClosed) await listener.close();
    return listener;
  }

  connect(address: Address, timeoutMs: number): Promise<Connection> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw cannotConnect(address, new FsError('ECONNABORTED'));
      const connection = new TcpConnection(formatAddress(address), (onread) =>
        pausedSocket({ onread }).connect(address),
      );
      const fail = (cause: Error) => {
        clearTimeout(timer);
        connection.abort();
        reject(cannotConnect(address, cause));
      };
      const onClose = () => fail(new FsError('ECONNABORTED'));
      const timer = setTimeout(() => fail(new FsError('ETIMEDOUT')), timeoutMs);
      const { socket } = this.track(connection);
      socket.on('error', fail).on('close', onClose);
      socket.once('connect', () => {
        // A free port on this host can be picked as the source of a connection to it, which then answers itself.
        if (socket.localPort === socket.remotePort && socket.localAddress === socket.remoteAddress) {
          fail(new FsError('ECONNREFUSED'));
          return;
        }
        clearTimeout(timer);
        socket.off('error', fail).off('close', onClose);
        resolve(connection);
      });
    });
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const closings = [...this.connections].map((connection) => {
      connection.abort();
      return new Promise((resolve) => connection.socket.once('close', resolve));
    });
    await Promise.all([...closings, ...[...this.listeners].map((listener) => listener.close())]);
  }

  private track(connection: TcpConnection): TcpConnection {
    this.connections.add(connection);
    connection.socket.once('close', () => this.connections.delete(connection));
    return connection;
  }
}

function pausedSocket(options: { onread: OnReadOpts; handle?: unknown }): Socket {
  return new Socket({ ...options, allowHalfOpen: true, pauseOnCreate: true } as SocketConstructorOpts).pause();
}

/**
 * A server cannot give its sockets `onread`, without which every read allocates and stops at 64 KiB. So the handle
 * moves to a socket that has it, as it does when `node:child_process` passes one on.
 */
function rewrap(accepted: Socket, onread: OnReadOpts): Socket {
  const owner = accepted as Socket & { _handle: unknown };
  const handle = owner._handle;
  owner._handle = null;
  accepted.destroy();
  return pausedSocket({ onread, handle });
}
