import { type Address, formatAddress } from '../../base/host/address';
import { FsError, isErrorCode, messageOf } from '../../base/errors';

/** From a transport that proves the secret before it connects, as RDMA does. */
export class SecretMismatch extends FsError {
  constructor() {
    super('EACCES', 'it has a different secret');
  }
}

/** A failure with no errno, such as a name that does not resolve, counts as `EHOSTUNREACH`. */
export function cannotConnect(address: Address, cause: unknown): FsError {
  if (cause instanceof SecretMismatch) return cause;
  const { code } = cause as { code?: unknown };
  const what = `cannot connect to ${formatAddress(address)}`;
  if (!isErrorCode(code)) return new FsError('EHOSTUNREACH', `${what} (${messageOf(cause)})`);
  return new FsError(code, cause instanceof FsError && cause.detail ? `${what} (${cause.detail})` : what);
}
