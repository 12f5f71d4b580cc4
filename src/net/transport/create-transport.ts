import { existsSync, readdirSync } from 'node:fs';
import type { TransportChoice } from '../../config/config';
import { SetupError } from '../../base/errors';
import type { Log } from '../../base/log';
import { TcpTransport } from './tcp-transport';
import type { Transport } from './transport';

const DEVICES = '/dev/infiniband';

/**
 * @param secret RDMA connects only to those who know it. Peers wait for one that is yet to come.
 * @throws SetupError if `choice` is `rdma` and this process cannot use it.
 */
export function createTransport(
  choice: TransportChoice,
  log: Log,
  secret: Uint8Array | Promise<Uint8Array>,
): Transport {
  if (choice === 'tcp' || (choice === 'auto' && !hasRdmaDevice())) return new TcpTransport(log);
  if (!hasRdmaDevice()) {
    throw new SetupError(
      `This machine has no RDMA device in ${DEVICES}; load its driver or set up soft-RoCE, or set "transport" to auto or tcp.`,
    );
  }
  // Most machines have no device, and need not load any of this.
  const { RdmaTransport } = require('./rdma/rdma-transport') as typeof import('./rdma/rdma-transport');
  if (choice === 'rdma') return new RdmaTransport(log, secret);
  const { AutoTransport } = require('./auto-transport') as typeof import('./auto-transport');
  try {
    return new AutoTransport(new RdmaTransport(log, secret), new TcpTransport(log), log);
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    log('warn', `Using TCP, though this machine has an RDMA device. ${error.message}`);
    return new TcpTransport(log);
  }
}

function hasRdmaDevice(): boolean {
  return existsSync(DEVICES) && readdirSync(DEVICES).some((name) => name.startsWith('uverbs'));
}
