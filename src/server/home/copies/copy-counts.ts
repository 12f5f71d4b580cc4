import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { inParallel } from '../../../base/locks';
import { type Path, ROOT, toText } from '../../../base/path';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import { attributesOfCopy } from '../../replica/primary/file-mirror';
import { Copy, type Folder, pathOfLink } from '../../replica/records';
import type { RequestOf } from '../../../net/rpc/message';
import { toHolder } from '../../../net/rpc/messages/holder';
import { type ProvenFile, toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { isUsersFile, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import { isDirectory, namesIn, statOrFail, walk } from '../../../store/walk';
import type { HomeParts } from '../parts';
import type { Repair } from './repair';

const FILES_AT_ONCE = 8;
/** Programs go on renaming while a node drains, which can carry a file past the walk. */
const MAX_DRAIN_PASSES = 5;

/** Sets how many copies this node's files have: for `replicate`, for a drain, and for equal files that were found. */
export class CopyCounts {
  constructor(
    private readonly home: HomeParts,
    private readonly repair: Repair,
  ) {
    const { rpc, membership } = home.context;
    const { replicas, store } = home;
    rpc.handle(toHomeCopies.setCount, ({ path, count }, { progress }) =>
      this.setCount(path, count, progress).then(() => ({})),
    );
    rpc.handle(toHomeCopies.unite, async (request) => {
      await enterEpoch(membership, request.epoch);
      return { refused: await this.unite(request) };
    });
    rpc.handle(toHomeCopies.prepareToWrite, async ({ path }, { progress }) => {
      if (replicas.replication.wantedAt(path) > 1) await this.prepareToWrite(path, progress);
      return {};
    });
    rpc.handle(toHomeCopies.drain, async ({ epoch }, { progress }) => {
      await replicas.peers.enter(epoch);
      await this.drain(progress);
      return {};
    });
    rpc.handle(toHomeCopies.secondaries, async ({ path }) => {
      const record = await store.recordAt(path);
      return { nodes: (record instanceof Copy ? record.secondaries : record?.mirrors) ?? [] };
    });
  }

  /** Before a file that should have copies is written to, it gets them. If it cannot, the background keeps trying. */
  async prepareToWrite(path: Path, progress: () => void): Promise<void> {
    const { replication } = this.home.replicas;
    const copy = await this.repair.enrol(path);
    replication.reconsider(copy);
    if (replication.isUnderReplicated(copy)) await this.repair.restore(copy, 'made', progress).catch(() => undefined);
  }

  private async setCount(path: Path, count: number, progress: () => void): Promise<void> {
    const { store, tokens, replicas } = this.home;
    const { catalog, mirror, replication, publisher } = replicas;
    const record = isDirectory(await statOrFail(store, path))
      ? catalog.ensureFolder(path)
      : await this.repair.enrol(path);
    record.wanted = count;
    replication.reconsider(record);
    await this.repair.restore(record, 'placed', progress);
    this.checkEnough(record);
    if (record instanceof Copy) {
      const trim = async () => {
        const usersFirst = record.holders.slice(1).sort((a, b) => Number(isUsersFile(b)) - Number(isUsersFile(a)));
        await mirror.drop(
          record,
          usersFirst.slice(count - 1).map(({ node }) => node),
        );
        await mirror.sendGroup(record);
      };
      await tokens.changing(record.ino, undefined, () => mirror.whileDirty(record, trim));
    } else await this.repair.review(record);
    await publisher.published();
  }

  private checkEnough(record: Copy | Folder): void {
    const { replication, peers } = this.home.replicas;
    const { view } = peers;
    if (replication.isUnderReplicated(record))
      throw new FsError('EIO', `too few nodes are up without ${view.lost.map((node) => view.nameOf(node)).join(', ')}`);
  }

  private async unite({ epoch, path, provenCtimeNs, others }: RequestOf<typeof toHomeCopies.unite>) {
    const { context, store, tokens, handles, replicas } = this.home;
    const { peers, mirror, folders, replication } = replicas;
    const copy = await this.repair.enrol(path);
    const enlist = async ({ node, provenCtimeNs }: ProvenFile, stat: LocalStat) => {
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
      const enlisted = await peers
        .deliverFor(copy, node, toSecondary.adoptFile, request)
        .catch(async (error: unknown) => {
          await mirror.drop(copy, [node]);
          throw error;
        });
      if (enlisted) copy.changeHolder(node, enlisted);
    };
    const enlistAll = async () => {
      checkEpoch(context.membership, epoch);
      const stat = await statOrFail(store, path);
      if (stat.ctimeNs !== provenCtimeNs) return undefined;
      await mirror.dropIfOverwritten(copy, stat);
      const canShare = !tokens.isLent(copy.ino);
      const refused: NodeId[] = [];
      for (const other of others) {
        const refuse = (error?: unknown) => {
          if (hasCode(error, 'EINPROGRESS')) throw error;
          refused.push(other.node);
        };
        if (canShare && !copy.holderAt(other.node)) await enlist(other, stat).catch(refuse);
        else refuse();
      }
      await mirror.sendGroup(copy);
      return refused;
    };
    const refused = await this.home.pathLocks.holding(path, () =>
      tokens.changing(copy.ino, undefined, () => mirror.whileDirty(copy, enlistAll)),
    );
    await handles.tellOwners(toHolder.noteCopies, { ino: copy.ino, secondaries: copy.secondaries });
    for (const { folder } of copy.names) replication.review(folder);
    replication.reconsider(copy);
    return refused;
  }

  /** The node is leaving, so whatever it has or gets wants a copy elsewhere. */
  private async drain(progress: () => void): Promise<void> {
    const { context, replicas } = this.home;
    for (let pass = 1; ; pass++) {
      if (!context.membership.view.memberOf(context.rpc.self)?.isLeaving)
        throw new FsError('EINVAL', 'it is no longer leaving');
      const { copied, failures } = await this.drainOnce(progress);
      if (copied === 0 && failures.length === 0) return replicas.publisher.published();
      if (pass < MAX_DRAIN_PASSES && (copied > 0 || pass === 1)) continue;
      const [first = 'files keep appearing in its directory'] = failures;
      throw new FsError('EBUSY', failures.length > 1 ? `${first}; ${failures.length - 1} more are only there` : first);
    }
  }

  private async drainOnce(progress: () => void): Promise<{ copied: number; failures: string[] }> {
    const { store, tokens, handles, replicas } = this.home;
    const { catalog, replication, folders } = replicas;
    const outcome = { copied: 0, failures: [] as string[] };
    const noting = (path: Path) => (error: unknown) => {
      if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR'))
        outcome.failures.push(`${toText(path)} cannot be copied (${messageOf(error)})`);
    };
    const secure = async (record: Copy | Folder) => {
      const isSole = () =>
        record instanceof Copy
          ? record.role === 'primary' && record.holders.length === 1 && (record.names.length > 0 || !!record.file)
          : record.others === 0 && !record.isRemoved;
      const wasSole = isSole();
      replication.reconsider(record);
      await this.repair
        .restore(record, 'made', progress)
        .catch((error: unknown) => (isSole() ? Promise.reject(error as FsError) : undefined));
      if (isSole()) throw new FsError('EIO', 'no other node is up');
      if (wasSole) outcome.copied++;
    };
    const secureFile = async (path: Path) => {
      const known = catalog.entryAt(path);
      const copy = await this.repair.enrol(path);
      if (known !== copy && copy.holders.length > 1) outcome.copied++;
      await secure(copy);
    };
    for await (const batch of walk(store, ROOT)) {
      const before = outcome.copied;
      await inParallel(batch.types, FILES_AT_ONCE, async (type, index) => {
        const path = batch.pathOf(index);
        progress();
        if (path === undefined) outcome.failures.push(`a path in ${toText(batch.directory)} is too long to be copied`);
        else if (type !== 'directory') await secureFile(path).catch(noting(path));
        // The walk passes over a directory that it cannot read.
        else
          await namesIn(store, path, 1)
            .then(() => secure(catalog.ensureFolder(path)))
            .catch(noting(path));
      });
      const folder = catalog.folderAt(batch.directory);
      if (folder && outcome.copied > before) await folders.sync(folder).catch(ignoring('ENOENT'));
    }
    for (const handle of handles.onePerFile()) {
      const enrol = async () => (handle.isClosed ? undefined : handle.file.recordIfUnlinked(handle.access));
      await tokens
        .reading(handle.state.ino, undefined, enrol)
        .then((copy) => copy && secure(copy))
        .catch((error: unknown) => {
          if (!handle.isClosed)
            outcome.failures.push(`an open file without a name cannot be copied (${messageOf(error)})`);
        });
      progress();
    }
    return outcome;
  }
}
