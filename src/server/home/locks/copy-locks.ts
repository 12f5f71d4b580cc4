import { orElse } from '../../../base/awaitable';
import { msOf } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import type { LockFamily } from '../../../base/files/held-locks';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { type OpenedAt, toOtherCopy } from '../../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Store } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { StoreInodes } from '../inodes';
import type { OpenedFile } from './store-locks';

export interface LockingHandle extends OpenedFile {
  readonly id: number;
  readonly file: ReplicatedFile;
  readonly state: { readonly ino: number };
  readonly openedAtWallMs: number;
}

/**
 * For how many `revalidate` periods a new file may have an unseen namesake: one in which the other federation can miss
 * it, one in which this one can miss the other's, and one to spare.
 */
const UNSEEN_REVALIDATES = 3;

/**
 * Has the nodes with a file's other copies hold its locks too. A program may lock any copy in its store, and another
 * federation may have chosen any as its primary. Make one call for a file at a time.
 */
export class CopyLocks {
  /** By file and family, the nodes that have been sent locks. */
  private readonly holders = { range: new Map<number, NodeId[]>(), whole: new Map<number, NodeId[]>() };

  constructor(
    private readonly context: Pick<Context, 'config' | 'membership' | 'rpc'>,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
  ) {}

  /**
   * @param locks All of the family, with the new one last.
   * @returns false if a lock on another copy is in the way. Call `release` then.
   */
  async take(handle: LockingHandle, openedAt: OpenedAt | undefined, family: LockFamily, locks: WireLock[]) {
    const { ino } = handle.state;
    const { nodes, path } = await this.otherCopies(handle, openedAt);
    const holders = [...new Set([...nodes, ...(this.holders[family].get(ino) ?? [])])];
    if (holders.length === 0) return true;
    this.holders[family].set(ino, holders);
    return this.send(holders, { ino, path, family, locks });
  }

  /** @param held The family's remaining locks. */
  release({ state: { ino }, file: { copy } }: LockingHandle, family: LockFamily, held: WireLock[]) {
    const holders = this.holders[family].get(ino);
    const locks = copy && copy.role !== 'primary' ? [] : held;
    if (locks.length === 0) this.holders[family].delete(ino);
    return holders && this.send(holders, { ino, path: undefined, family, locks });
  }

  /** A byte-range lock on another copy that excludes `lock`. */
  async find(handle: LockingHandle, openedAt: OpenedAt | undefined, lock: WireLock): Promise<WireLock | undefined> {
    if (lock.type === 'none' || lock.family === 'whole') return undefined;
    const { nodes, path } = await this.otherCopies(handle, openedAt);
    const request = { ino: handle.state.ino, path, lock };
    const ask = (node: NodeId) => this.context.rpc.call(node, toOtherCopy.findLock, request).catch(asNoAnswer);
    return (await Promise.all(nodes.map(ask))).find((reply) => reply?.conflict)?.conflict;
  }

  async otherCopies(handle: LockingHandle, openedAt: OpenedAt | undefined) {
    const { rpc, membership } = this.context;
    const atPath = openedAt ? await this.nodesAt(handle, openedAt) : [];
    const all = new Set([...(handle.file.copy?.secondaries ?? []), ...atPath]);
    const nodes = [...all].filter((node) => node !== rpc.self && membership.view.up.includes(node));
    return { nodes, path: atPath.length > 0 ? openedAt?.path : undefined };
  }

  /** A node that does not answer is about to be lost, and holds nothing then. */
  private async send(nodes: NodeId[], fields: Omit<RequestOf<typeof toOtherCopy.setLocks>, 'epoch'>): Promise<boolean> {
    const { rpc, membership } = this.context;
    const { epoch, up } = membership.view;
    const tell = (node: NodeId) => rpc.call(node, toOtherCopy.setLocks, { epoch, ...fields }).catch(asNoAnswer);
    const replies = await Promise.all(nodes.filter((node) => up.includes(node)).map(tell));
    return !replies.some((reply) => reply?.isRefused);
  }

  /**
   * The nodes with an equal file, or all if another federation may lock a different file by this name. Each makes a
   * lock file in a store of its own choice if it has not seen the other's yet.
   */
  private async nodesAt({ state, openedAtWallMs }: LockingHandle, { path, homes }: OpenedAt) {
    const { context, store, inodes } = this;
    const hasOtherNode = await store.hasOtherNode();
    const stat = hasOtherNode || homes ? await orElse(store.lstat(path), asNoAnswer) : undefined;
    if (!stat || inodes.inoOf(stat) !== state.ino) return [];
    const ageMs = openedAtWallMs - msOf(stat.birthtimeNs || stat.ctimeNs);
    const mayHaveNamesakes = homes !== undefined || ageMs < UNSEEN_REVALIDATES * context.config.revalidateMs;
    return hasOtherNode && mayHaveNamesakes ? context.membership.view.up : (homes ?? []);
  }
}
