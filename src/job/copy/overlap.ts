import { statSync } from 'node:fs';
import { orElse } from '../../base/awaitable';
import { thisHostTest } from '../../config/hosts';
import { pathAndAncestors, realPathOf } from '../../config/real-path';
import { ignoring, orUndefined } from '../../base/errors';
import { isWithin, type Path, ROOT, toBuffer, toBytes, toEscapedText } from '../../base/path';
import { mountTable } from '../../base/host/mount-table';
import { beneath } from './local-paths';
import { CommandError } from '../client/explain';
import type { Client } from '../client/client';

/** A local directory that shows the federation's root, or one node's part of it. */
interface LocalView {
  readonly root: Path;
  readonly description: string;
  /** Whether it shows this federation's `path`, and not another federation's. */
  shows(path: Path): Promise<boolean>;
}

/**
 * Refuses a copy whose target is its source or lies in it, which would replace each file with itself or never end.
 * @param local A real path.
 */
export async function checkNoOverlap(
  client: Client,
  direction: 'put' | 'get',
  local: Path,
  federal: Path,
): Promise<void> {
  for (const view of [...storesHere(client, local), ...mountsHere(client)]) {
    const image = beneath(view.root, federal);
    const [source, target] = direction === 'put' ? [local, image] : [image, local];
    if (!isWithin(target, source)) continue;
    if (!(await view.shows(isWithin(source, view.root) ? within(view.root, source) : ROOT))) continue;
    const cause = `Cannot copy ${toEscapedText(direction === 'put' ? local : federal)} ${source === target ? 'onto' : 'into'} itself`;
    throw new CommandError(`${cause}, through ${view.description}; choose a target outside it.`);
  }
}

function within(root: Path, path: Path): Path {
  return root === ROOT ? path : ((path.slice(root.length) || ROOT) as Path);
}

function statOf(path: Path) {
  return orUndefined(() => statSync(toBuffer(path), { bigint: true }));
}

/**
 * This host's stores: each by its own path, and by any ancestor of `local` that is the same directory through a bind
 * mount.
 */
function storesHere({ service }: Client, local: Path): LocalView[] {
  const isThisHost = thisHostTest();
  const ancestors = (pathAndAncestors(local) as Path[]).map((path) => ({ path, stats: statOf(path) }));
  return service
    .members()
    .filter((node) => isThisHost(node.address.host))
    .flatMap(({ name, dir }) => {
      const root = toBytes(realPathOf(dir)) as Path;
      const store = statOf(root);
      const aliases = ancestors.filter(({ stats }) => store && stats?.dev === store.dev && stats.ino === store.ino);
      const view = { description: `the store of node "${name}"`, shows: () => Promise.resolve(true) };
      return [root, ...aliases.map(({ path }) => path)].map((path) => ({ ...view, root: path }));
    });
}

/** This host's FedFS mounts. One that is not configured may be another federation's, so its files' times are compared. */
function mountsHere({ config, fileSystem }: Client): LocalView[] {
  const configured = config.nodes.flatMap(({ mount }) => (mount === undefined ? [] : [realPathOf(mount)]));
  return mountTable()
    .filter(({ type }) => type === 'fuse.fedfs')
    .map(({ mountPoint }) => {
      const root = toBytes(mountPoint) as Path;
      const shows = async (path: Path) => {
        if (configured.includes(mountPoint)) return true;
        const own = await orElse(fileSystem.stat(path), ignoring('ENOENT', 'ENOTDIR'));
        const shown = statOf(beneath(root, path));
        return own !== undefined && shown?.ctimeNs === own.ctimeNs && shown.mtimeNs === own.mtimeNs;
      };
      return { root, description: `the mount at ${mountPoint}`, shows };
    });
}
