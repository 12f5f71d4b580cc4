// What `leave` and `evict` do.
import { once } from 'node:events';
import { hasCode, SetupError } from '../base/errors';
import type { NodeId } from '../net/rpc/rpc';
import { noSuchNode } from './assemble';
import type { Service } from './service';

const SPARE_DRAIN_ROUNDS = 5;

/** Asks the node itself, since it may have died too lately for a view to say so. */
async function find(service: Service, name: string): Promise<{ id: NodeId; isAlive: boolean }> {
  const { nodes } = await service.status();
  const member = service.members().find((each) => each.name === name);
  if (!member) throw noSuchNode(name);
  return { id: member.id, isAlive: nodes.some((node) => node.name === name && node.state === 'up') };
}

interface LeaveOptions {
  readonly drain: boolean;
  /** Gives up a drain, with its reason. */
  readonly signal?: AbortSignal | undefined;
}

/** Removes a node that is up, and resolves once it has stopped. With `drain`, it stays unless all its files are safe. */
export async function leaveNode(service: Service, name: string, { drain, signal }: LeaveOptions): Promise<void> {
  const { id, isAlive } = await find(service, name);
  if (!isAlive) throw new SetupError(`Node ${name} is lost; start it again, or give it up with "fedfs evict ${name}".`);
  if (drain) {
    await service.change(id, 'leaving');
    await drainAndRemove(service, id, name, signal).catch(async (error: unknown) => {
      await service.change(id, 'staying').catch(() => undefined);
      throw error;
    });
  } else {
    await service.change(id, 'remove');
  }
  await service.stopNode(id);
}

/**
 * Another node that goes meanwhile may take with it copies that the drain counted on, or leave this one with sole
 * copies that the drain has passed over. The drain then runs again, with a round for each member, since all may be
 * drained at once.
 */
async function drainAndRemove(service: Service, id: NodeId, name: string, signal?: AbortSignal): Promise<void> {
  const aborted = signal ? [once(signal, 'abort')] : [];
  for (let roundsLeft = service.members().length + SPARE_DRAIN_ROUNDS; ; roundsLeft--) {
    const drainTargets = service.members().filter((member) => member.id !== id && member.state === 'up');
    signal?.throwIfAborted();
    await Promise.race([service.drain(name), ...aborted]);
    signal?.throwIfAborted();
    try {
      await service.change(id, 'drained', { drainTargets });
      return;
    } catch (error) {
      if (!hasCode(error, 'EAGAIN') || roundsLeft === 0) throw error;
    }
  }
}

/** Removes a node that is lost. */
export async function evictNode(service: Service, name: string, { force }: { readonly force: boolean }): Promise<void> {
  const { id, isAlive } = await find(service, name);
  if (isAlive) throw new SetupError(`Node ${name} is up; remove it with "fedfs leave ${name}".`);
  await service.change(id, 'remove', { force });
}
