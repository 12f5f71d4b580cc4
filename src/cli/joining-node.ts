// Works out the name, address and front ends of the node that `fedfs join` is to start.
import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { hostname } from 'node:os';
import type { Config, NodeConfig } from '../config/config';
import { flagField } from '../config/field';
import { thisHostTest } from '../config/hosts';
import { checkNodes, NODE_NAME, readLocalPath, readNodeAddress, splitDirFlag } from '../config/nodes';
import { realPathOf } from '../config/real-path';
import { describeError, ConfigError } from '../base/errors';
import type { Member } from '../cluster/membership';
import { JoinedNodeRegistry } from '../node/joined/registry';

export interface JoinFlags {
  readonly dir: string;
  readonly address?: string;
  readonly mount?: string;
}

/**
 * A new node, or a member that is not among `alive` and has the same store. It gets the mount and NFS server that
 * the store's node had.
 * @throws ConfigError
 */
export async function joiningNode(
  flags: JoinFlags,
  config: Config,
  members: readonly Member[],
  alive: readonly string[],
): Promise<NodeConfig> {
  const isThisHost = thisHostTest();
  const named = splitDirFlag(flags.dir);
  const fields = {
    dir: flagField('--dir', named.path),
    address: flags.address === undefined ? undefined : flagField('--address', flags.address),
    mount: flags.mount === undefined ? undefined : flagField('--mount', flags.mount),
  };
  const dir = readLocalPath(fields.dir);
  const neighbours = members.filter(({ address }) => isThisHost(address.host));
  const former = neighbours.find(
    (member) => !alive.includes(member.name) && realPathOf(member.dir) === realPathOf(dir),
  );
  const name = named.name ?? former?.name ?? newName(members, neighbours.length === 0);
  if (alive.includes(name))
    throw new ConfigError(`A node named "${name}" is up already; choose another name with --dir NAME=PATH.`);
  if (name !== former?.name && members.some((member) => member.name === name)) {
    throw new ConfigError(
      `The lost node "${name}" has another store; choose another name, or first give it up with "fedfs evict ${name}".`,
    );
  }

  const others = members.filter((member) => member.name !== name);
  const address = fields.address
    ? readNodeAddress(fields.address, true)
    : (former?.address ?? { host: neighbours[0]?.address.host ?? (await hostFacing(others, alive)), port: 0 });
  const frontEnds = frontEndsOf(flags, [new JoinedNodeRegistry(config).nodeNamed(name), ...config.nodes]);
  const node = { ...frontEnds, name, address, dir };
  const listed = new Map(config.nodes.map((each) => [each.name, each]));
  // `checkNodes` blames the later of two nodes or the inner of two directories, so either needs a flag to blame.
  const blamed = { dir: fields.dir, mount: fields.dir };
  const present = others.map((member) => ({ node: { ...listed.get(member.name), ...member }, fields: blamed }));
  checkNodes([...present, { node, fields }]);
  return node;
}

/** The configuration's node with the store of `flags`, if that is on this host. */
export function listedNode(flags: JoinFlags, { nodes }: Config): NodeConfig | undefined {
  const node = withStoreOf(flags, nodes);
  return node && flags.address === undefined ? { ...node, ...frontEndsOf(flags, [node]) } : undefined;
}

function withStoreOf(flags: JoinFlags, nodes: readonly (NodeConfig | undefined)[]): NodeConfig | undefined {
  const isThisHost = thisHostTest();
  const dir = realPathOf(readLocalPath(flagField('--dir', splitDirFlag(flags.dir).path)));
  return nodes.find((node) => node && isThisHost(node.address.host) && realPathOf(node.dir) === dir);
}

function frontEndsOf(flags: JoinFlags, known: readonly (NodeConfig | undefined)[]): Pick<NodeConfig, 'mount' | 'nfs'> {
  const { mount, nfs } = withStoreOf(flags, known) ?? {};
  return { mount: flags.mount === undefined ? mount : readLocalPath(flagField('--mount', flags.mount)), nfs };
}

function newName(members: readonly Member[], isFirstOnHost: boolean): string {
  const taken = new Set(members.map(({ name }) => name));
  const [host = ''] = hostname().split('.');
  if (isFirstOnHost && NODE_NAME.test(host) && !taken.has(host)) return host;
  let number = members.length + 1;
  while (taken.has(`n${number}`)) number++;
  return `n${number}`;
}

/** This host's address on the route to the nodes. Connecting a datagram socket chooses it, and sends nothing. */
async function hostFacing(members: readonly Member[], alive: readonly string[]): Promise<string> {
  const target = (members.find(({ name }) => alive.includes(name)) ?? members[0])?.address;
  let socket;
  try {
    const { address, family } = await lookup(target?.host ?? '');
    socket = createSocket(family === 6 ? 'udp6' : 'udp4');
    socket.connect(target?.port ?? 0, address);
    await once(socket, 'connect');
    return socket.address().address;
  } catch (error) {
    throw new ConfigError(
      `Cannot tell how the nodes reach this host: ${describeError(error)}; give --address HOST:PORT.`,
    );
  } finally {
    socket?.close();
  }
}
