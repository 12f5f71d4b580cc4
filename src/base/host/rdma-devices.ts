import { readdirSync, readFileSync } from 'node:fs';
import { orNone } from '../errors';

const DEVICES = '/sys/class/infiniband';

const namesIn = (folder: string) => orNone(() => readdirSync(folder));

export function rdmaPorts(): { name: string; isActive: boolean }[] {
  return namesIn(DEVICES).flatMap((device) =>
    namesIn(`${DEVICES}/${device}/ports`).map((port) => ({
      name: `${device} port ${port}`,
      isActive: readFileSync(`${DEVICES}/${device}/ports/${port}/state`, 'latin1').includes('ACTIVE'),
    })),
  );
}

/** The network interfaces that can do RDMA. An adapter lists its own; soft-RoCE names the one that it runs on. */
export function rdmaInterfaces(): string[] {
  return namesIn(DEVICES).flatMap((device) => [
    ...namesIn(`${DEVICES}/${device}/device/net`),
    ...orNone(() => [readFileSync(`${DEVICES}/${device}/ports/1/gid_attrs/ndevs/0`, 'utf8').trim()]),
  ]);
}
