// Which host each node runs on, and how that host is reached.
import { MAX_NODES, type NodeConfig } from '../../config/config';
import { flagField } from '../../config/field';
import { LOOPBACK } from '../../config/hosts';
import { readLocalPath, splitDirFlag, type WrittenNode } from '../../config/nodes';
import { ConfigError } from '../../base/errors';
import { machineOf, readHosts } from './remote/host-list';
import type { LaunchRoute } from './protocol';
import { currentAllocation } from './remote/slurm';

const MAX_NAME_LENGTH = 64;

export interface HostedNode extends WrittenNode {
  readonly host?: string | undefined;
}

interface HostSelection {
  readonly route: LaunchRoute;
  /** Empty where only the configuration's nodes say which they are. */
  readonly hosts: readonly string[];
}

const THIS_MACHINE: HostSelection = { route: { kind: 'local' }, hosts: [] };

/** @param fileNodes Those of the configuration, unless `--dir` replaces them. */
export function hostSelectionOf(
  flags: { readonly launcher?: LaunchRoute['kind']; readonly hosts?: string },
  fileNodes: readonly WrittenNode[],
): HostSelection {
  const hosts = flags.hosts === undefined ? undefined : readHosts(flags.hosts);
  const allocation = currentAllocation();
  const kind = flags.launcher ?? (hosts ? 'ssh' : allocation ? 'slurm' : 'local');
  if (kind === 'local') {
    if (hosts) throw new ConfigError('--launcher local starts nodes on this machine only; leave it or --hosts out.');
    return THIS_MACHINE;
  }
  if (kind === 'ssh') return { route: { kind }, hosts: hosts ?? allocation?.hosts() ?? [] };
  if (!allocation) throw new ConfigError('--launcher slurm needs an allocation; run this under sbatch or salloc.');
  const allocated = allocation.hosts();
  // A file that names none of the job's hosts is meant for one machine.
  const isForOneMachine = fileNodes.length > 0 && !fileNodes.some((written) => hostAmong(allocated, written));
  if (!flags.launcher && isForOneMachine) return THIS_MACHINE;
  const stranger = hosts?.find((host) => !allocated.includes(host));
  if (stranger)
    throw new ConfigError(`The host ${stranger} is not in this job; name only those in SLURM_JOB_NODELIST.`);
  return { route: { kind, jobId: allocation.jobId }, hosts: hosts ?? allocated };
}

/** A node for each `--dir` on each host. */
export function nodesOfFlags(dirs: readonly string[], { route, hosts }: HostSelection): HostedNode[] {
  if (route.kind !== 'local' && hosts.length === 0)
    throw new ConfigError('--launcher ssh has no hosts to start nodes on; give --hosts LIST or --hosts @FILE.');
  if (dirs.length * Math.max(hosts.length, 1) > MAX_NODES)
    throw new ConfigError(`There are more than ${MAX_NODES} nodes; give fewer hosts or directories.`);
  const stores = dirs.map(splitDirFlag).map(({ name: label, path }) => {
    const field = flagField('--dir', path);
    return { label, field, dir: readLocalPath(field) };
  });
  return (hosts.length === 0 ? [undefined] : hosts).flatMap((host) =>
    stores.map(({ label, field, dir }, index) => {
      const node: NodeConfig = {
        name: host === undefined ? (label ?? `n${index + 1}`) : nameOn(host, label, index),
        address: { host: host === undefined ? LOOPBACK : machineOf(host), port: 0 },
        dir,
      };
      return { node, fields: { name: field, dir: field }, host };
    }),
  );

  function nameOn(host: string, label: string | undefined, index: number): string {
    if (label !== undefined && hosts.length === 1) return label;
    const suffix = label ?? (dirs.length > 1 ? String(index + 1) : undefined);
    const stem = machineOf(host)
      .replace(/^[^a-z0-9]+/i, '')
      .replaceAll(':', '-');
    return (suffix === undefined ? stem : `${stem.slice(0, MAX_NAME_LENGTH / 2)}-${suffix}`).slice(0, MAX_NAME_LENGTH);
  }
}

/** A configuration's node runs on the host of its address, or else of its name. */
export function assignHosts(nodes: readonly WrittenNode[], { route, hosts }: HostSelection): HostedNode[] {
  if (route.kind === 'local') return [...nodes];
  return nodes.map((written) => {
    const { node, fields } = written;
    const host = hosts.length === 0 ? (fields.address ? node.address.host : node.name) : hostAmong(hosts, written);
    if (host === undefined)
      fields.name?.fail(`the node "${node.name}" is on none of the hosts`, 'name it after its host, or use --dir');
    const address = fields.address ? node.address : { host: machineOf(host ?? ''), port: 0 };
    return { node: { ...node, address }, fields, host };
  });
}

function hostAmong(hosts: readonly string[], { node, fields }: WrittenNode): string | undefined {
  const named = (name: string) => hosts.find((host) => machineOf(host).toLowerCase() === name.toLowerCase());
  return (fields.address && named(node.address.host)) ?? named(node.name);
}
