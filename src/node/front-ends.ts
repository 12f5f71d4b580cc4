import type { Config, NodeConfig } from '../config/config';
import { isImmutable } from '../config/policies';
import type { Log } from '../core/log';
import { patienceMsOf } from '../membership/context';
import type { FrontEnd, Service } from './service';

/** Starts the node's mount and NFS server, if it has them. They stop with the service, and it stops if they fail to start. */
export async function startFrontEnds(service: Service, config: Config, node: NodeConfig, log: Log): Promise<void> {
  try {
    if (node.mount !== undefined) service.addFrontEnd(await mount(service, config, node.mount, log));
    if (node.nfs !== undefined) service.addFrontEnd(await serve(service, config, node.nfs, log));
  } catch (error) {
    await service.close();
    throw error;
  }
}

async function mount(service: Service, config: Config, mountPoint: string, log: Log): Promise<FrontEnd> {
  const { mountFileSystem } = await import('../fuse/mount.js');
  const { name, cacheSizeBytes } = config;
  return mountFileSystem({ fileSystem: service.fileSystem(), mountPoint, name, cacheSizeBytes, log });
}

async function serve(
  service: Service,
  config: Config,
  address: NonNullable<NodeConfig['nfs']>,
  log: Log,
): Promise<FrontEnd> {
  const { serveNfs } = await import('../nfs/server.js');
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
