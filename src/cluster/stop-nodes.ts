import { sleep } from '../base/clock';
import { FsError } from '../base/errors';
import { dismiss, stopServing } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import { Unreachable } from '../net/rpc/unreachable';
import type { Context } from './context';
import { patienceMsOf } from './timing';
import { ask } from './calls';

type Services = Pick<Context, 'clock' | 'config' | 'rpc'>;

const POLL_MS = 20;
const FLUSH_LIMIT_MS = 60_000;

/**
 * Resolves once none of `nodes` answers any more. All unmount before any stops, since they may have writes for each other.
 * @throws FsError if one could not flush, or did not stop.
 */
export async function stopNodes(context: Services, nodes: readonly NodeId[]): Promise<void> {
  const flushes = nodes.map((node) => ask(context.rpc, node, stopServing, {}).catch(unlessUnreachable));
  await Promise.allSettled(flushes);
  await Promise.all(nodes.map((node) => dismissUntilGone(context, node).catch(unlessUnreachable)));
  await Promise.all(flushes);
}

async function dismissUntilGone({ rpc, clock, config }: Services, node: NodeId): Promise<never> {
  const endMs = clock.nowMs() + patienceMsOf(config) + FLUSH_LIMIT_MS;
  while (clock.nowMs() < endMs) {
    await ask(rpc, node, dismiss, { isRival: false });
    await sleep(clock, POLL_MS);
  }
  throw new FsError('EIO', 'it did not stop in time');
}

function unlessUnreachable(error: unknown): void {
  if (!(error instanceof Unreachable)) throw error;
}
