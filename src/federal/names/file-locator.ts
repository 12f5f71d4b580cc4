import { FsError, ignoring } from '../../base/errors';
import type { Identity } from '../../base/files/attributes';
import { conflictPath } from '../../base/files/conflict-name';
import { homeOfInode, isIssued } from '../../base/files/inode-number';
import { nameOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId } from '../../net/rpc/rpc';
import type { LostNodeGuard } from './lost-node-guard';
import type { Router } from './router';

/** Finds the path of a file by its identity. */
export class FileLocator {
  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly lostNodeGuard: LostNodeGuard,
  ) {}

  /** It asks the file's first home, and all others only if the file may have left that. */
  async locate({ ino, generation }: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined> {
    const { rpc, membership } = this.context;
    const first = homeOfInode(ino);
    const request = { ino, generation, lastPath, scan };
    const ask = async (home: NodeId) => ({ home, ...(await rpc.call(home, toHomeNames.locate, request)) });
    const found = await this.router.retrier.run(async () => {
      const { view } = membership;
      const answer = view.up.includes(first) ? await ask(first) : undefined;
      if (answer && (answer.path !== undefined || !answer.mayBeElsewhere)) return answer;
      const answers = await Promise.all(view.up.filter((node) => node !== first).map(ask));
      const other = answers.find(({ path }) => path !== undefined);
      checkEpoch(membership, view.epoch);
      if (other) return other;
      const suspects = await this.lostNodeGuard.suspectsBeneath(ROOT);
      const [lost] = answer || isIssued(ino) ? suspects : suspects.filter((node) => node === first);
      if (lost !== undefined) throw new FsError('EIO', `node ${view.nameOf(lost)} is lost`);
      return undefined;
    });
    if (found?.path === undefined || found.path === ROOT) return found?.path;
    return (await this.aliasOf(found.path, found.home)) ?? found.path;
  }

  /** Where `home`'s file at `stored` is listed, if another node's file has that name. */
  private async aliasOf(stored: Path, home: NodeId): Promise<Path | undefined> {
    const bindingAt = (path: Path) =>
      this.router
        .at(path, 'look', ({ binding }) => Promise.resolve(binding))
        .catch(ignoring('ENOENT', 'ENOTDIR', 'EIO'));
    const winner = await bindingAt(stored);
    if (!winner?.collides || winner.homes.includes(home)) return undefined;
    const node = this.context.membership.view.nameOf(home);
    for (let attempt = 1; ; attempt++) {
      const alias = conflictPath(stored, node, attempt);
      const binding = await bindingAt(alias);
      if (!binding) return undefined;
      if (binding.realName === nameOf(stored)) return alias;
    }
  }
}
