import { nsOf } from '../../../base/clock';
import { asNoAnswer, hasCode, interrupted } from '../../../base/errors';
import { type NewFile, typeOf } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { hasCopies } from '../../replica/inventory/own-inventory';
import type { Replicas } from '../../replica/replicas';

/**
 * Reserves a name in this node's inventory before it is made, so that it never looks absent if the node is lost. A name
 * that has copies needs nothing, and removing a file only leaves its name taken for a moment longer. Each method that
 * returns a boolean says whether the backup nodes have yet to hear of the change.
 */
export class InventoryUpdater {
  constructor(
    private readonly context: Pick<Context, 'clock' | 'membership' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'catalog' | 'publisher' | 'replication'>,
  ) {}

  making(path: Path, { mode, uid, gid }: Pick<NewFile, 'mode' | 'uid' | 'gid'>): boolean {
    const { catalog, publisher, replication } = this.replicas;
    if (replication.wantedAt(path) > 1) return false;
    if (typeOf(mode) !== 'directory') return publisher.inventory.reserve(path, false);
    const nowNs = nsOf(this.context.clock.wallMs());
    const times = { atimeNs: nowNs, mtimeNs: nowNs, ctimeNs: nowNs };
    const rest = { version: 0, nlink: 2, rdev: 0, size: 0, blocks: 0 };
    return publisher.inventory.reserve(path, false, { mode, uid, gid, ...rest, ...times, ...catalog.issueGlobalId() });
  }

  /**
   * For a directory that could not be made, and must not be shown once this node is lost.
   * @throws `error`, or EINPROGRESS if a backup node may show it all the same. A retry would then get a false EEXIST.
   */
  async retract(path: Path, error: unknown): Promise<never> {
    const { publisher } = this.replicas;
    if (hasCode(error, 'EEXIST') || !publisher.inventory.amend(path, undefined)) throw error;
    const isPublished = await Promise.resolve(publisher.published()).then(() => true, asNoAnswer);
    // A node that has been voted out tells its backup nodes nothing.
    if (isPublished && this.context.membership.view.up.includes(this.context.rpc.self)) throw error;
    throw interrupted('the node was voted out in the middle of the change');
  }

  /** For a rename or a link. A directory's listings are kept by path, so those beneath either name no longer hold. */
  moving(from: Path, to: Path, isDirectory: boolean): boolean {
    const { catalog, publisher } = this.replicas;
    if (!isDirectory) return !hasCopies(catalog.entryAt(from)) && publisher.inventory.reserve(to, false);
    return [from, to].map((path) => publisher.inventory.reserve(path, true)).includes(true);
  }

  /** A directory that stayed in the inventory would be shown again once this node is lost. */
  removingDirectory(path: Path): boolean {
    const { catalog, publisher } = this.replicas;
    return !hasCopies(catalog.entryAt(path)) && publisher.inventory.reserve(path, true);
  }
}
