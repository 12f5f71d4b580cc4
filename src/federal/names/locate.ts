import type { Identity } from '../../base/files/attributes';
import { conflictName } from '../../base/files/conflict-name';
import { FsError, ignoring } from '../../base/errors';
import { homeOfInode, isIssued } from '../../base/files/inode-number';
import { join, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { checkEpoch } from '../../cluster/epochs';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId } from '../../net/rpc/rpc';
import type { FederalParts } from '../parts';
import type { Router } from './router';

/** `FileSystem.locate`. It asks the file's first home, and all others only if the file may have left that. */
export async function locate(
  parts: FederalParts,
  router: Router,
  { ino, generation }: Identity,
  lastPath: Path | undefined,
  scan: boolean,
): Promise<Path | undefined> {
  const { rpc, membership } = parts.context;
  const first = homeOfInode(ino);
  const ask = async (home: NodeId) => ({
    home,
    ...(await rpc.call(home, toHomeNames.locate, { ino, generation, lastPath, scan })),
  });
  const found = await router.retrying(ROOT, async () => {
    const { view } = membership;
    const answer = view.up.includes(first) ? await ask(first) : undefined;
    if (answer && (answer.path !== undefined || !answer.mayBeElsewhere)) return answer;
    const answers = await Promise.all(view.up.filter((node) => node !== first).map(ask));
    const heir = answers.find(({ path }) => path !== undefined);
    checkEpoch(membership, view.epoch);
    if (heir) return heir;
    const suspects = await parts.lostNodeGuard.suspectsBeneath(ROOT);
    const [lost] = answer || isIssued(ino) ? suspects : suspects.filter((node) => node === first);
    if (lost !== undefined) throw new FsError('EIO', `node ${view.nameOf(lost)} is lost`);
    return undefined;
  });
  if (found?.path === undefined || found.path === ROOT) return found?.path;
  return (await aliasOf(parts, router, found.path, found.home)) ?? found.path;
}

/** Where `home`'s file at `stored` is listed, if a rival has that name. */
async function aliasOf(
  { context }: FederalParts,
  router: Router,
  stored: Path,
  home: NodeId,
): Promise<Path | undefined> {
  const bindingAt = (path: Path) =>
    router
      .at(path, 'look', (location) => Promise.resolve(location.binding))
      .catch(ignoring('ENOENT', 'ENOTDIR', 'EIO'));
  const winner = await bindingAt(stored);
  if (!winner?.collides || winner.homes.includes(home)) return undefined;
  const [name, node] = [nameOf(stored), context.membership.view.nameOf(home)];
  for (let attempt = 1; ; attempt++) {
    const alias = join(parentOf(stored), conflictName(name, node, attempt));
    const binding = await bindingAt(alias);
    if (!binding) return undefined;
    if (binding.realName === name) return alias;
  }
}
