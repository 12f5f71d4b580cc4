import { randomBytes } from 'node:crypto';
import { lstatSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { type Config, WITNESS_NAME } from '../../config/config';
import { type Field, flagField } from '../../config/field';
import { thisHostTest } from '../../config/hosts';
import { CONFIG_KEYS, openConfig } from '../../config/load';
import { checkNodes, MAX_PORT, readLocalPath, readNfsAddress, readNodes } from '../../config/nodes';
import { withImmutable, readSettings } from '../../config/settings';
import { readSecret } from '../../config/secret';
import { describeError, ConfigError } from '../../base/errors';
import type { NodeSpec, LaunchRoute } from './protocol';
import { parseTransfer, type Transfer } from '../staging/transfer';
import { listeningHost } from './remote/network';
import { hostSelectionOf, nodesOfFlags, type HostedNode, assignHosts } from './node-hosts';

/** The options of `run` and `up`, as typed. They override the file. */
export interface LaunchFlags {
  readonly config?: string;
  readonly dir?: readonly string[];
  readonly hosts?: string;
  readonly launcher?: LaunchRoute['kind'];
  readonly mount?: string;
  readonly nfs?: string;
  readonly replicas?: string;
  readonly placement?: string;
  readonly transport?: string;
  readonly interface?: string;
  readonly stageIn?: readonly string[];
  readonly stageOut?: readonly string[];
  readonly immutable?: readonly string[];
}

export interface LaunchPlan {
  /** A node whose port is 0 chooses its own. */
  readonly config: Config;
  readonly route: LaunchRoute;
  /** The nodes, then the witness. */
  readonly specs: readonly NodeSpec[];
  readonly stageIn: readonly Transfer[];
  readonly stageOut: readonly Transfer[];
}

const SECRET_BYTES = 32;

/** @throws ConfigError */
export function planOf(flags: LaunchFlags): LaunchPlan {
  const fields = openConfig(flags.config ?? {}).keys(CONFIG_KEYS);
  for (const key of ['replicas', 'placement', 'transport'] as const) {
    if (flags[key] !== undefined) fields[key] = flagField(`--${key}`, flags[key]);
  }
  const settings = readSettings(fields);
  const immutable = (flags.immutable ?? []).map((path) => flagField('--immutable', path));
  const policies = withImmutable(settings.policies, immutable);
  const fileNodes = fields.nodes && !flags.dir ? readNodes(fields.nodes, true) : [];
  if (!flags.dir && fileNodes.length === 0)
    throw new ConfigError('There are no nodes to start; give --dir PATH once for each, or --config FILE.');
  const selection = hostSelectionOf(flags, fileNodes);
  let hosted = flags.dir ? nodesOfFlags(flags.dir, selection) : assignHosts(fileNodes, selection);
  if (flags.mount !== undefined) hosted = withMount(hosted, flagField('--mount', flags.mount));
  if (flags.nfs !== undefined) hosted = withNfs(hosted, flagField('--nfs', flags.nfs));
  if (selection.route.kind === 'local')
    hosted = withHost(hosted, () => listeningHost(flags.interface, settings.transport));
  const nodes = checkNodes(hosted);
  const stageIn = (flags.stageIn ?? []).map((text) => parseTransfer('in', text));
  const stageOut = (flags.stageOut ?? []).map((text) => parseTransfer('out', text));
  const secret = fields.secretFile ? secretIn(fields.secretFile) : randomBytes(SECRET_BYTES);
  const specs = specsOf(hosted, flags.interface);
  for (const { local } of [...stageIn, ...stageOut]) checkOutsideMounts(local, nodes);
  return { config: { ...settings, policies, nodes, secret }, route: selection.route, specs, stageIn, stageOut };
}

function specsOf(nodes: readonly HostedNode[], interfaceName: string | undefined): NodeSpec[] {
  const isThisHost = thisHostTest();
  const network = { interface: interfaceName, isOneMachine: nodes.every(({ node }) => isThisHost(node.address.host)) };
  const specs = nodes.map(({ node, fields, host }) => ({
    node,
    host,
    network: host === undefined || fields.address ? undefined : network,
  }));
  const [first] = specs;
  if (!first || (specs.length === 1 && first.host === undefined)) return specs;
  const isLocal = first.host === undefined;
  const node = {
    name: WITNESS_NAME,
    address: { host: isLocal ? first.node.address.host : hostname(), port: 0 },
    dir: '',
  };
  return [...specs, { node, network: isLocal ? undefined : network, isWitness: true }];
}

function withHost(nodes: readonly HostedNode[], chooseHost: () => string): HostedNode[] {
  let host: string | undefined;
  return nodes.map(({ node, fields }) => ({
    node: fields.address ? node : { ...node, address: { host: (host ??= chooseHost()), port: 0 } },
    fields,
  }));
}

/** @returns a function that counts how many nodes it has been given on the same host before. */
function countByHost(): (host: string | undefined) => number {
  const counts = new Map<string | undefined, number>();
  return (host) => {
    const count = counts.get(host) ?? 0;
    counts.set(host, count + 1);
    return count;
  };
}

/** Staging runs while the tree is not mounted, so it would use what the mount hides. */
function checkOutsideMounts(local: string, nodes: readonly { readonly mount?: string | undefined }[]): void {
  const point = nodes.find(({ mount }) => mount !== undefined && `${resolve(local)}/`.startsWith(`${mount}/`))?.mount;
  if (point !== undefined)
    throw new ConfigError(`Cannot stage ${local}, which is within the mount ${point}; choose a place outside it.`);
}

function withMount(nodes: readonly HostedNode[], field: Field): HostedNode[] {
  const indexOn = countByHost();
  return nodes.map(({ node, fields, host }) => ({
    node: { ...node, mount: indexOn(host) === 0 ? readLocalPath(field) : undefined },
    fields: { ...fields, mount: field },
    host,
  }));
}

function withNfs(nodes: readonly HostedNode[], field: Field): HostedNode[] {
  const first = readNfsAddress(field);
  const indexOn = countByHost();
  return nodes.map(({ node, fields, host }) => {
    const port = first.port === 0 ? 0 : first.port + indexOn(host);
    if (port > MAX_PORT) field.reject('a lower port, since each node of a host takes the next');
    return { node: { ...node, nfs: { ...first, port } }, fields: { ...fields, nfs: field }, host };
  });
}

function secretIn(field: Field): Uint8Array {
  const path = field.path();
  try {
    if (!lstatSync(path, { throwIfNoEntry: false }))
      writeFileSync(path, randomBytes(SECRET_BYTES), { mode: 0o600, flag: 'wx' });
  } catch (error) {
    const cause = `the secret file ${path} cannot be made: ${describeError(error)}`;
    field.fail(cause, 'remove secretFile to get a temporary one');
  }
  return readSecret(field);
}
