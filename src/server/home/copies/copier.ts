// This folder decides where this node's files have copies, and sends them there: on request (copy-requests.ts,
// migration.ts), after a loss (repair.ts), or by who uses them (adaptive.ts). All of those copy through this
// file. Keeping existing copies up to date is the job of ../../replica.
import { orElse } from '../../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { readPiece } from '../../../base/files/pieces';
import { KeyedMutex, type PathLocks, type ReadWriteLock } from '../../../base/locks';
import type { Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import type { RequestOf } from '../../../net/rpc/message';
import { toHolder } from '../../../net/rpc/messages/holder';
import { type ProvenFile, toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { type CopyHolder, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type LocalStat, statOrFail, type StoreFile } from '../../../store/store';
import { checkIsPrimary } from '../../replica/peers';
import { attributesOfCopy } from '../../replica/primary/file-mirror';
import { Copy, type Folder, pathOfLink, union } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import { readXattrs } from '../../replica/xattrs';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';

const CHUNKS_IN_FLIGHT = 4;
const ZEROS = Buffer.alloc(MAX_IO_BYTES);

/** Called as a copy advances. It may rest, or throw to give the copy up. */
type CopyStep = () => void | Promise<void>;

/**
 * Gives a file more copies while it is in use. A new holder gets every change from the start, and each piece of the old
 * contents is sent under the file's `ioLock`, so the two arrive in the order in which they were true.
 */
export class Copier {
  private readonly copying = new KeyedMutex<Copy>();

  constructor(
    private readonly context: Pick<Context, 'counters' | 'membership' | 'rpc'>,
    private readonly replicas: Replicas,
    private readonly pathLocks: PathLocks,
    private readonly tokens: FileTokens,
    private readonly handles: HomeHandles,
  ) {
    context.rpc.handle(toHomeCopies.unite, (request) => this.unite(request));
  }

  /** Enters the file at `path` in the catalog, if need be, and gives it that name on every holder. */
  async ensureRecord(path: Path): Promise<Copy> {
    const { store, names } = this.replicas;
    return this.pathLocks.holding(path, async () => {
      const copy = await store.ensureRecord(path);
      const addName = () => names.rename({ moved: { copy, to: path, isFound: true } }, 0, () => Promise.resolve());
      if (!copy.linkAt(path)) await this.tokens.changing(copy.ino, undefined, addName);
      return copy;
    });
  }

  /** Gives `record` as many copies as it should have, or as the nodes that are up can take. @throws a refusal. */
  async restore(record: Copy | Folder, origin: CopyHolder['origin'], step: CopyStep): Promise<void> {
    const { replication } = this.replicas;
    if (record instanceof Copy) await this.fill(record, origin, step);
    else await this.pathLocks.tree.reading(() => this.mirrorFolder(record));
    if (!replication.isUnderReplicated(record)) replication.reconsider(record);
  }

  /** Before a file that should have copies is written to, it gets them. If it cannot, the background keeps trying. */
  async prepareToWrite(path: Path, progress: () => void): Promise<void> {
    const { replication } = this.replicas;
    const copy = await this.ensureRecord(path);
    replication.reconsider(copy);
    if (replication.isUnderReplicated(copy)) await this.restore(copy, 'made', progress).catch(() => undefined);
  }

  add(copy: Copy, node: NodeId, origin: CopyHolder['origin'], step: CopyStep): Promise<void> {
    return this.copying.holding(copy, () => this.copyTo(copy, node, origin, step));
  }

  /** Makes other nodes' files, which a manager has proven equal to this node's, its secondaries. No data is sent. */
  private async unite({ epoch, path, provenCtimeNs, others }: RequestOf<typeof toHomeCopies.unite>) {
    const { membership } = this.context;
    const { store, mirror } = this.replicas;
    await enterEpoch(membership, epoch);
    const copy = await this.ensureRecord(path);
    const adoptAll = async () => {
      checkEpoch(membership, epoch);
      const stat = await statOrFail(store, path);
      if (stat.ctimeNs !== provenCtimeNs) return undefined;
      await mirror.dropIfOverwritten(copy, stat);
      const canShare = !this.tokens.hasPassthrough(copy.ino);
      const refused: NodeId[] = [];
      for (const other of others) {
        const refuse = (error?: unknown) => {
          if (hasCode(error, 'EINPROGRESS')) throw error;
          refused.push(other.node);
        };
        if (canShare && !copy.holderAt(other.node)) await this.adopt(copy, path, stat, other).catch(refuse);
        else refuse();
      }
      await mirror.sendGroup(copy);
      return refused;
    };
    const refused = await this.pathLocks.holding(path, () =>
      this.tokens.changing(copy.ino, undefined, () => mirror.whileDirty(copy, adoptAll)),
    );
    await this.announce(copy);
    return { refused };
  }

  private async adopt(copy: Copy, path: Path, stat: LocalStat, { node, provenCtimeNs }: ProvenFile): Promise<void> {
    const { peers, folders } = this.replicas;
    for (const { folder } of copy.names) await folders.ensure(folder.path, node);
    // A copy that is on its way there is no longer needed.
    if (copy.learner === node) copy.learner = undefined;
    copy.holders = [...copy.holders, { node, inodeHash: 0, origin: 'found' }];
    const { group, globalId } = copy;
    const otherPaths = copy.names.map(pathOfLink).filter((other) => other !== path);
    const request = { group, globalId, path, otherPaths, provenCtimeNs, attributes: attributesOfCopy(copy, stat) };
    const adopted = await peers.deliverFor(copy, node, toSecondary.adoptFile, request).catch(this.dropping(copy, node));
    if (adopted) copy.changeHolder(node, adopted);
  }

  /** For `catch`: a node that has failed to become a holder is dropped again. */
  private dropping(copy: Copy, node: NodeId) {
    return async (error: unknown): Promise<never> => {
      await this.replicas.mirror.drop(copy, [node]);
      throw error;
    };
  }

  /** Call when a file has got more holders. */
  private async announce(copy: Copy): Promise<void> {
    const { replication } = this.replicas;
    // The next tokens name the new holder, whose node then reads its own copy.
    this.tokens.readTokens.recallInBackground([copy.ino]);
    await this.handles.tellOwners(toHolder.noteCopies, { ino: copy.ino, secondaries: copy.secondaries });
    for (const { folder } of copy.names) replication.review(folder);
    replication.reconsider(copy);
  }

  private async mirrorFolder(folder: Folder): Promise<void> {
    const { peers, folders, replication } = this.replicas;
    const { path } = folder;
    let refusal: { error: unknown } | undefined;
    await this.pathLocks.paths.holding(path, async () => {
      const candidates = peers.candidates([this.context.rpc.self, ...folder.mirrors, ...folder.primaries]);
      const roomy = await peers.withRoom(candidates, Math.max(0, replication.wantedFor(folder) - 1 - folder.others));
      for (const node of union(roomy, candidates)) {
        if (replication.isUnderReplicated(folder))
          await folders.ensure(path, node)?.catch((error: unknown) => (refusal = { error }));
      }
    });
    if (refusal && replication.isUnderReplicated(folder)) throw refusal.error;
  }

  /** Copies the file to as many nodes as it is short of. @throws the last refusal, if those that are up are too few. */
  private fill(copy: Copy, origin: CopyHolder['origin'], step: CopyStep): Promise<void> {
    const { peers, replication } = this.replicas;
    return this.copying.holding(copy, async () => {
      const refusals = new Map<NodeId, unknown>();
      while (replication.isUnderReplicated(copy)) {
        const untried = peers.candidates(copy.holders.map((holder) => holder.node)).filter((it) => !refusals.has(it));
        const [node] = await peers.preferRoomy(untried, 1);
        if (node === undefined) break;
        await this.copyTo(copy, node, origin, step).catch((error: unknown) => {
          if (hasCode(error, 'EBUSY', 'EINPROGRESS', 'ECANCELED')) throw error;
          refusals.set(node, error);
        });
      }
      if (replication.isUnderReplicated(copy) && refusals.size > 0) throw [...refusals.values()].at(-1);
    });
  }

  private async copyTo(copy: Copy, node: NodeId, origin: CopyHolder['origin'], step: CopyStep): Promise<void> {
    // A node that has just come back answers once it has caught up, and may have kept its copy.
    if (this.replicas.rejoinLog.hasHintFor(node, copy)) await this.replicas.peers.deliver(node, toSecondary.probe, {});
    if (copy.holderAt(node)) return;
    const send = () => this.send(copy, node, origin, step);
    // A file without a name is read through its record's descriptor, which stays open only while the record is dirty.
    return copy.names.length === 0 ? this.replicas.mirror.whileDirty(copy, send) : send();
  }

  private async send(copy: Copy, node: NodeId, origin: CopyHolder['origin'], step: CopyStep): Promise<void> {
    const { tokens, pathLocks } = this;
    const { peers, disk } = this.replicas;
    const state = tokens.hold(copy.ino);
    const { ioLock } = state;
    const borrowed = copy.names.length === 0 ? copy.file : undefined;
    let file = borrowed;
    try {
      const inodeHash = await ioLock.writing(async () => {
        const open = async () => (copy.sendingFrom = await disk.open(copy, 'read'));
        if (copy.type === 'file') file ??= await disk.withReadLock(open);
        return this.begin(copy, node);
      });
      if (file) {
        await this.sendContents(copy, file, ioLock, node, step);
        await peers.deliverFor(copy, node, toSecondary.sync, { ino: copy.ino, dataOnly: false }, () => void step());
      }
      await pathLocks.tree.reading(() => ioLock.writing(() => this.complete(copy, { node, inodeHash, origin })));
    } catch (error) {
      copy.learner = undefined;
      const dismissal = { ino: copy.ino, fate: 'remove', ifIncoming: true } as const;
      await peers.deliver(node, toSecondary.dismiss, dismissal).catch(() => undefined);
      // A node that is no longer the primary closes the descriptor when it needs to know who else has the file open.
      if (hasCode(error, 'EBADF')) checkIsPrimary(copy);
      throw this.explained(error, node);
    } finally {
      tokens.release(state);
      try {
        if (file !== borrowed) await file?.close();
      } finally {
        copy.sendingFrom = undefined;
      }
    }
  }

  private async begin(copy: Copy, node: NodeId): Promise<number> {
    const { peers, mirror, disk } = this.replicas;
    await peers.ensureLease(copy);
    if (this.tokens.hasPassthrough(copy.ino)) throw new FsError('EBUSY', 'it is open with passthrough');
    const stat = await this.statOf(copy);
    await mirror.dropIfOverwritten(copy, stat);
    const { mode, uid, gid, rdev } = stat;
    const path = copy.storedPath;
    const target = copy.type === 'symlink' && path !== undefined ? await disk.store.readlink(path) : undefined;
    const [names, file] = [copy.names.map(pathOfLink), { mode, uid, gid, rdev, target }];
    const request = { group: copy.group, operation: 0, globalId: copy.globalId, names, file };
    if (copy.holderAt(node)) throw new FsError('ESTALE', 'the node has come back with its copy');
    copy.learner = node;
    const made = await peers.deliverFor(copy, node, toSecondary.make, request);
    if (!made) throw this.lost(node);
    peers.freeSpace.note(node, made.hasRoom);
    return made.inodeHash;
  }

  private async sendContents(copy: Copy, file: StoreFile, ioLock: ReadWriteLock, node: NodeId, step: CopyStep) {
    const { size } = await file.stat();
    const pieces = piecesOf(file, size);
    const send = async (offset: number, length: number, mayBeHole: boolean) => {
      if (copy.learner !== node) throw this.lost(node);
      const data = await readPiece(file, offset, length);
      if (data.length === 0 || (mayBeHole && ZEROS.compare(data, 0, data.length, 0, data.length) === 0)) return;
      await this.replicas.peers.deliverFor(copy, node, toSecondary.fill, { ino: copy.ino, offset, data });
      this.context.counters.bytesCopied += data.length;
    };
    const sendSome = async () => {
      for await (const { offset, length, mayBeHole } of pieces) {
        await ioLock.reading(() => send(offset, length, mayBeHole));
        await step();
      }
    };
    await allFinished(Array.from({ length: size > MAX_IO_BYTES ? CHUNKS_IN_FLIGHT : 1 }, sendSome));
  }

  private async complete(copy: Copy, holder: CopyHolder): Promise<void> {
    const { peers, mirror, folders, rejoinLog, disk } = this.replicas;
    const { node } = holder;
    await peers.ensureLease(copy);
    const stat = await this.statOf(copy);
    if (!copy.isAsLeft(stat)) throw new FsError('EBUSY', 'another program is changing it');
    const paths = copy.names.map(pathOfLink);
    for (const { folder } of copy.names) await folders.ensure(folder.path, node);
    const xattrs = copy.type === 'file' && paths[0] !== undefined ? await readXattrs(disk.store, paths[0]) : [];
    if (copy.learner !== node) throw this.lost(node);
    await mirror.whileDirty(copy, async () => {
      copy.learner = undefined;
      copy.holders = [...copy.holders, holder];
      const attributes = attributesOfCopy(copy, stat);
      const request = { group: copy.group, attributes, xattrs, paths, hints: rejoinLog.exportHints(copy) };
      await peers.deliverFor(copy, node, toSecondary.complete, request).catch(this.dropping(copy, node));
      if (copy.holders.length > 2) await mirror.sendGroup(copy);
    });
    if (!copy.holderAt(node)) throw this.lost(node);
    await this.announce(copy);
  }

  private async statOf(copy: Copy): Promise<LocalStat> {
    const { disk } = this.replicas;
    const stat = await disk.withReadLock(() => disk.check(copy));
    if (!stat) throw new FsError('ENOENT');
    return stat;
  }

  private explained(error: unknown, node: NodeId): unknown {
    if (hasCode(error, 'EEXIST'))
      return new FsError('EEXIST', `node ${this.nameOf(node)} has another file of that name`);
    if (!hasCode(error, 'EXDEV')) return error;
    return new FsError('EXDEV', `on node ${this.nameOf(node)}, its directory is on another file system than the store`);
  }

  private lost(node: NodeId): FsError {
    return new FsError('EIO', `node ${this.nameOf(node)} dropped out while it was getting a copy`);
  }

  private nameOf(node: NodeId): string {
    return this.context.membership.view.nameOf(node);
  }
}

/** The pieces of a file that are not holes. Where the system cannot tell, any piece may be one. */
async function* piecesOf(file: StoreFile, size: number) {
  for (let offset = 0; offset < size;) {
    const start = await orElse(file.seek(offset, 'data'), (error: unknown) => {
      if (hasCode(error, 'ENXIO')) return size;
      if (hasCode(error, 'ENOTSUP', 'EINVAL')) return undefined;
      throw error;
    });
    const hole =
      start === undefined || start >= size ? size : await orElse(file.seek(start, 'hole'), ignoring('ENXIO'));
    const end = Math.min(size, hole ?? size);
    for (offset = start ?? offset; offset < end; offset += MAX_IO_BYTES) {
      yield { offset, length: Math.min(MAX_IO_BYTES, end - offset), mayBeHole: start === undefined };
    }
    offset = Math.max(end, (start ?? 0) + 1);
  }
}
