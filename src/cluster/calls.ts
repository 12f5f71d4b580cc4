// Calls between the members, and what to tell the user when they fail.
import { SetupError } from '../base/errors';
import type { Message } from '../net/rpc/message';
import type { NodeId, Rpc } from '../net/rpc/rpc';
import { Unreachable } from '../net/rpc/unreachable';

/** `rpc.call`, repeated once if it only ran into the end of an old session, which says nothing of the peer's health. */
export async function ask<Request, Reply>(
  rpc: Rpc,
  node: NodeId,
  message: Message<Request, Reply>,
  request: Request,
): Promise<Reply> {
  try {
    return await rpc.call(node, message, request);
  } catch (error) {
    if (!(error instanceof Unreachable && error.reason === 'interrupted')) throw error;
    return rpc.call(node, message, request);
  }
}

export function isMismatch(error: unknown): error is Unreachable {
  return error instanceof Unreachable && error.mismatch !== undefined;
}

/** Ends a sentence about missing nodes with what the network said of one of them, if that was more than "refused". */
export function networkProblemIn(errors: readonly unknown[]): string {
  const known = errors.filter((error) => error instanceof Unreachable).find(({ reason }) => reason === 'unconnectable');
  return known ? ` (${known.detail})` : '';
}

export function mismatchError({ detail }: Unreachable): SetupError {
  return new SetupError(`${detail.charAt(0).toUpperCase()}${detail.slice(1)}.`);
}
