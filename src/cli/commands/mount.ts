import { flagField } from '../../config/field';
import { thisHostTest } from '../../config/hosts';
import { mountSourceOf } from '../../config/mount-source';
import { readLocalPath } from '../../config/nodes';
import { pathAndAncestors, realPathOf } from '../../config/real-path';
import { ConfigError } from '../../base/errors';
import { mountFileSystem } from '../../frontends/fuse/mount';
import type { Member } from '../../cluster/membership';
import { tcpAddressesOf } from '../../node/front-ends';
import { tuneOwnProcess } from '../../node/own-process';
import { catchInterruption } from '../exit';
import type { CommonOptions } from '../arguments';
import { stderrLog } from '../output';
import { withClient } from '../session';

export function mount(argument: string, options: CommonOptions): Promise<void> {
  const mountPoint = readLocalPath(flagField('the mount point', argument));
  const logLevel = options.logLevel ?? 'info';
  tuneOwnProcess();
  return withClient({ ...options, logLevel }, async (config, service) => {
    const fileSystem = service.fileSystem();
    checkApartFromStores(service.members(), mountPoint);
    const { happened } = catchInterruption('on');
    const mounted = await mountFileSystem({
      fileSystem,
      mountPoint,
      source: mountSourceOf(config),
      nodes: tcpAddressesOf(config, service.members()),
      cacheSizeBytes: config.cacheSizeBytes,
      log: stderrLog(logLevel),
    });
    process.stdout.write('ready\n');
    await Promise.race([happened, mounted.disconnected]);
    // The programs that had errors from the dead mount must not go on in the bare directory.
    await mounted.close(mounted.wasDead ? tcpAddressesOf(config, service.members()) : undefined);
  });
}

function checkApartFromStores(members: readonly Member[], mountPoint: string): void {
  const isThisHost = thisHostTest();
  const point = realPathOf(mountPoint);
  for (const { name, dir } of members.filter((node) => isThisHost(node.address.host))) {
    const store = realPathOf(dir);
    const isInside = pathAndAncestors(point).includes(store);
    if (!isInside && !pathAndAncestors(store).includes(point)) continue;
    const cause = `The mount point ${mountPoint} ${isInside ? 'is inside' : 'would hide'} the store of node "${name}" (${dir})`;
    throw new ConfigError(`${cause}; choose a directory apart from every store.`);
  }
}
