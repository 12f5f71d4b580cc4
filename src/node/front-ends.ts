import type { Address } from '../base/host/address';
import type { Log } from '../base/log';
import type { Member } from '../cluster/membership';
import { patienceMsOf } from '../cluster/timing';
import type { Config, NodeConfig } from '../config/config';
import { mountSourceOf } from '../config/mount-source';
import { asksForBranches, isImmutable } from '../config/policies';
import type { FrontEnd, Service } from './service';

export interface FrontEndOptions {
  /** As it was given, without the nodes that have joined. */
  readonly config: Config;
  readonly node: NodeConfig;
  readonly log: Log;
  /** What is being stopped, if that is known: the whole federation, or this node alone. */
  readonly ending: () => 'federation' | 'node' | undefined;
}

/** The front ends that stop with a service. */
export class FrontEnds implements FrontEnd {
  private readonly running: FrontEnd[] = [];
  private closed: Promise<unknown> = Promise.resolve();

  add(frontEnd: FrontEnd): void {
    this.running.push(frontEnd);
  }

  /** Also waits for those that an earlier call has begun to close. */
  async close(): Promise<void> {
    await (this.closed = Promise.all([this.closed, ...this.running.splice(0).map((frontEnd) => frontEnd.close())]));
  }
}

/** Starts the node's mount and NFS server, if it has them. They stop with the service. */
export async function startFrontEnds(service: Service, options: FrontEndOptions): Promise<void> {
  const { node } = options;
  if (node.nfs !== undefined) service.addFrontEnd(await serve(service, node.nfs, options));
  // Last, so that a start that fails leaves no dead mount.
  if (node.mount !== undefined) service.addFrontEnd(await mount(service, node.mount, options));
}

/** Where those of `members` that are up take TCP connections. */
export function tcpAddressesOf({ transport }: Config, members: readonly Member[]): Address[] {
  return transport === 'rdma' ? [] : members.flatMap(({ state, address }) => (state === 'up' ? address : []));
}

async function mount(service: Service, mountPoint: string, options: FrontEndOptions): Promise<FrontEnd> {
  const { config, node, log, ending } = options;
  const { mountFileSystem } = await import('../frontends/fuse/mount.js');
  const others = () => service.members().filter(({ name, state }) => name !== node.name && state === 'up');
  const survivors = () => {
    if (ending()) return ending() === 'node' ? [] : undefined;
    // Paths that branch need no majority.
    const goesOn = others().length > 0 && (service.isDispensable() || asksForBranches(config));
    return goesOn ? tcpAddressesOf(config, others()) : undefined;
  };
  const mounted = await mountFileSystem({
    fileSystem: service.fileSystem(),
    mountPoint,
    source: mountSourceOf(config),
    nodes: tcpAddressesOf(config, others()),
    cacheSizeBytes: config.cacheSizeBytes,
    log,
  });
  return { close: () => mounted.close(survivors()) };
}

async function serve(service: Service, address: Address, { config, log }: FrontEndOptions): Promise<FrontEnd> {
  const { serveNfs } = await import('../frontends/nfs/server.js');
  return serveNfs({
    fileSystem: service.fileSystem(),
    isReadOnly: (path) => isImmutable(config, path),
    address,
    allow: config.nfsAllow,
    rootSquash: config.nfsRootSquash,
    securePorts: config.nfsSecurePorts,
    secret: config.secret,
    federation: config.name,
    patienceMs: patienceMsOf(config),
    log,
  });
}
