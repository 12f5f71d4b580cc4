import type { Clock, Random } from '../base/clock';
import { Counters } from '../base/counters';
import type { Log } from '../base/log';
import type { MembershipOptions } from '../cluster/base-membership';
import { joinAsClient } from '../cluster/client-membership';
import type { Context } from '../cluster/context';
import { joinAsNode } from '../cluster/join';
import type { LeaseContext } from '../cluster/leasing/base-leases';
import { ClientLeases } from '../cluster/leasing/client-leases';
import { NodeLeases } from '../cluster/leasing/node-leases';
import type { Leases } from '../cluster/leases';
import type { Membership } from '../cluster/membership';
import type { NodeMembershipOptions } from '../cluster/node-membership';
import { numberNodes } from '../cluster/roster';
import { leaseMsOf } from '../cluster/timing';
import { type Config, type NodeConfig, WITNESS_NAME } from '../config/config';
import { createRpc, type RpcOptions } from '../net/rpc/create-rpc';
import { type Rpc, WITNESS } from '../net/rpc/rpc';
import type { Listener, Transport } from '../net/transport/transport';

/** All that protocol code takes from outside: real in production, seeded in the simulation. */
export interface Environment {
  readonly config: Config;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly transport: Transport;
  readonly settings?: RpcOptions['settings'];
  readonly signal?: MembershipOptions['signal'];
  readonly keepsTrying?: MembershipOptions['keepsTrying'];
  /** Called as soon as this process can exchange messages, which is before it has a view. */
  readonly onRpc?: ((rpc: Rpc) => void) | undefined;
}

export interface VoterEnvironment extends Environment {
  readonly listener: Listener;
  readonly storeId?: NodeMembershipOptions['storeId'];
}

/** @param isJoining It joins a running federation rather than founding one, and the others learn its address from it. */
export function enterAsNode(environment: VoterEnvironment, own: NodeConfig, isJoining: boolean): Promise<Context> {
  const { nodes } = environment.config;
  if (!isJoining) return enterAsVoter(environment, nodes, own, idOf(own.name, nodes));
  const others = nodes.filter(({ name }) => name !== own.name);
  return enterAsVoter(environment, others, { ...own, address: environment.listener.address });
}

export function enterAsWitness(environment: VoterEnvironment): Promise<Context> {
  const own = { name: WITNESS_NAME, address: environment.listener.address };
  return enterAsVoter(environment, environment.config.nodes, own, WITNESS);
}

/** @param localNode The node to ask first, if the configuration lists it. */
export function enterAsClient(environment: Environment, localNode: string): Promise<Context> {
  const { nodes } = environment.config;
  const preferred = idOf(localNode, nodes) ?? 1;
  return enter(
    environment,
    nodes,
    {},
    (options) => joinAsClient({ ...options, preferred }),
    (context) => new ClientLeases(context),
  );
}

function idOf(name: string, nodes: Config['nodes']): number | undefined {
  return numberNodes(nodes).find((node) => node.name === name)?.id;
}

function enterAsVoter(
  environment: VoterEnvironment,
  nodes: Config['nodes'],
  { name, address, dir }: Pick<NodeConfig, 'name' | 'address'> & { readonly dir?: string },
  self?: number,
): Promise<Context> {
  const { config, listener, storeId } = environment;
  const times = { startTimeoutMs: config.startTimeoutMs, leaseMs: leaseMsOf(config) };
  const join = (options: MembershipOptions) =>
    joinAsNode({ ...options, ...times, own: { name, address, dir }, storeId, isUnlisted: self === undefined });
  return enter(environment, nodes, { self, name, listener }, join, (context, voter) => new NodeLeases(context, voter));
}

async function enter<Joined extends Membership>(
  { config, clock, random, log, transport, settings, signal, keepsTrying, onRpc }: Environment,
  listed: Config['nodes'],
  role: Pick<RpcOptions, 'self' | 'name' | 'listener'>,
  join: (options: MembershipOptions) => Promise<Joined>,
  leasesOf: (context: LeaseContext, membership: Joined) => Leases,
): Promise<Context> {
  const { name: federation, secret, failureTimeoutMs } = config;
  const basics = { nodes: numberNodes(listed), clock, random, log, failureTimeoutMs };
  const rpc = createRpc({ ...basics, ...role, federation, secret, settings, tls: config.tls, transport });
  try {
    onRpc?.(rpc);
    const membership = await join({ ...basics, rpc, signal, keepsTrying });
    const leases = leasesOf({ config, clock, rpc, membership }, membership);
    return { config, clock, random, log, rpc, membership, leases, counters: new Counters() };
  } catch (error) {
    await rpc.close();
    throw error;
  }
}
