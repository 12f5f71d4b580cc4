import { allFinished } from '../../../base/locks';
import type { Path } from '../../../base/path';
import { checkEpoch } from '../../../cluster/epochs';
import { toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Catalog } from '../catalog';
import { pagesOf } from '../pages';
import type { ReplicaParts } from '../parts';
import { type Folder, union, without } from '../records';

/** After a restart, a directory keeps a mirror only if both nodes say so. A mirror that its primary denies comes into view. */
export async function rejoinFolders(parts: ReplicaParts, epoch: number): Promise<void> {
  const { context, catalog, disk, peers, replication } = parts;
  const byNode = new Map<NodeId, { path: Path; folder: Folder }[]>();
  for (const folder of catalog.allFolders()) {
    for (const node of union(folder.mirrors, folder.primaries))
      (byNode.get(node) ?? byNode.set(node, []).get(node))?.push({ path: folder.path, folder });
  }
  const ask = async ([node, shared]: [NodeId, { path: Path; folder: Folder }[]]) => {
    for (const { items } of pagesOf(shared)) {
      const request = { epoch, paths: items.map(({ path }) => path) };
      const { roles } = await context.rpc.call(node, toSurvivor.folders, request, () => peers.noteProgress());
      checkEpoch(context.membership, epoch);
      items.forEach(({ folder }, index) => {
        const { isMirror = false, isPrimary = false } = roles[index] ?? {};
        if (!isMirror && folder.mirrors.includes(node)) folder.mirrors = without(folder.mirrors, node);
        if (isPrimary || !folder.primaries.includes(node)) return;
        folder.primaries = without(folder.primaries, node);
        disk.reveal(folder);
      });
    }
  };
  await allFinished([...byNode].map(ask));
  for (const folder of catalog.allFolders()) replication.reconsider(folder);
}

/** What this node is to `asker`, for each directory. */
export function rolesIn(catalog: Catalog, asker: NodeId, paths: readonly Path[]) {
  return paths.map((path) => {
    const { primaries = [], mirrors = [] } = catalog.folderAt(path) ?? {};
    return { isMirror: primaries.includes(asker), isPrimary: mirrors.includes(asker) };
  });
}
