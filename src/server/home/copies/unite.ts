import { hasCode } from '../../../base/errors';
import type { PathLocks } from '../../../base/locks';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import { type ProvenFile, toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type LocalStat, statOrFail } from '../../../store/store';
import { attributesOfCopy } from '../../replica/primary/file-mirror';
import { pathOfLink } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { Copier } from './copier';

/** Makes other nodes' files, which a manager has proven equal to this node's, its secondary copies. No data is sent. */
export function serveUniting(
  context: Pick<Context, 'membership' | 'rpc'>,
  replicas: Pick<Replicas, 'store' | 'peers' | 'mirror' | 'folders'>,
  pathLocks: PathLocks,
  tokens: FileTokens,
  copier: Copier,
): void {
  const { store, peers, mirror, folders } = replicas;

  context.rpc.handle(toHomeCopies.unite, async ({ epoch, path, provenCtimeNs, others }) => {
    await enterEpoch(context.membership, epoch);
    const copy = await copier.ensureRecord(path);
    const adopt = async ({ node, provenCtimeNs }: ProvenFile, stat: LocalStat) => {
      for (const { folder } of copy.names) await folders.ensure(folder.path, node);
      // A copy that is on its way there is no longer needed.
      if (copy.learner === node) copy.learner = undefined;
      copy.holders = [...copy.holders, { node, inodeHash: 0, origin: 'found' }];
      const request = {
        group: copy.group,
        globalId: copy.globalId,
        path,
        otherPaths: copy.names.map(pathOfLink).filter((other) => other !== path),
        provenCtimeNs,
        attributes: attributesOfCopy(copy, stat),
      };
      const adopted = await peers
        .deliverFor(copy, node, toSecondary.adoptFile, request)
        .catch(async (error: unknown) => {
          await mirror.drop(copy, [node]);
          throw error;
        });
      if (adopted) copy.changeHolder(node, adopted);
    };
    const adoptAll = async () => {
      checkEpoch(context.membership, epoch);
      const stat = await statOrFail(store, path);
      if (stat.ctimeNs !== provenCtimeNs) return undefined;
      await mirror.dropIfOverwritten(copy, stat);
      const canShare = !tokens.hasPassthrough(copy.ino);
      const refused: NodeId[] = [];
      for (const other of others) {
        const refuse = (error?: unknown) => {
          if (hasCode(error, 'EINPROGRESS')) throw error;
          refused.push(other.node);
        };
        if (canShare && !copy.holderAt(other.node)) await adopt(other, stat).catch(refuse);
        else refuse();
      }
      await mirror.sendGroup(copy);
      return refused;
    };
    const refused = await pathLocks.holding(path, () =>
      tokens.changing(copy.ino, undefined, () => mirror.whileDirty(copy, adoptAll)),
    );
    await copier.announce(copy);
    return { refused };
  });
}
