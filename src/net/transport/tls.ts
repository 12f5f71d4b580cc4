// TLS 1.3 with a pre-shared key. OpenSSL always joins that with an ephemeral key exchange, so a secret that leaks later
// opens no recorded traffic.
import type { Socket } from 'node:net';
import { connect, createSecureContext, type SecureContext, TLSSocket, type TLSSocketOptions } from 'node:tls';
import { FsError } from '../../base/errors';
import type { ConnectionRole } from './transport';

const IDENTITY = 'fedfs';

let context: SecureContext | undefined;

/** Takes `plain` over. Nothing may be written to the result, or read from it, before `onSecure`. */
export function secure(plain: Socket, role: ConnectionRole, key: Uint8Array, onSecure: () => void): TLSSocket {
  // A key that is given from outside goes only with the suites of SHA-256.
  const ciphers = 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256';
  const secureContext = (context ??= createSecureContext({ minVersion: 'TLSv1.3', ciphers, ca: [] }));
  const common = { secureContext, allowHalfOpen: true };
  const socket =
    role === 'listener'
      ? new TLSSocket(plain, { ...common, isServer: true, pskCallback: () => key } as TLSSocketOptions)
      : connect({
          ...common,
          socket: plain,
          pskCallback: () => ({ identity: IDENTITY, psk: key }),
          // There are no certificates. The check below takes their place, whatever NODE_TLS_REJECT_UNAUTHORIZED says.
          rejectUnauthorized: false,
        });
  return socket.once('secure', () => {
    // To TLS 1.3, a pre-shared key is a resumed session. A listener that passes it over for a certificate is a
    // stranger.
    if (socket.isSessionReused()) onSecure();
    else socket.destroy(new FsError('EACCES'));
  });
}

/** Whether TLS itself has objected, and not the network. */
export function isTlsError(error: Error): boolean {
  return error instanceof FsError || 'library' in error;
}
