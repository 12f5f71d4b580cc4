import { FsError, ignoring } from '../../../base/errors';
import type { Attributes } from '../../../base/files/attributes';
import { isIntact } from '../../../cluster/epochs';
import { type CopyHolder, isUsersFile, type ReplicaGroup } from '../../../net/rpc/messages/replicas';
import { statOrFail, type StoreFile } from '../../../store/store';
import type { Disk } from '../disk';
import type { ReplicaPeers } from '../peers';
import type { Copy } from '../records';

/** The steps that all changes to this store's secondary copies share. Call them with the disk's lock held. */
export class SecondaryCopies {
  /** The dirty copies that no other program was using at their first change. */
  readonly checked = new WeakSet<Copy>();

  constructor(
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
  ) {}

  find(ino: number): Copy {
    const copy = this.disk.catalog.copies.get(ino);
    if (copy?.role !== 'secondary' && copy?.role !== 'incoming') throw new FsError('ENOENT');
    return copy;
  }

  setGroup(copy: Copy, group: ReplicaGroup, epoch: number): void {
    // Only holders that an applied view has taken out are left off. Any that a newer view takes out must stay until
    // that is applied, which notes their rejoin hints.
    const { view } = this.peers;
    const isStillIn = ({ node }: CopyHolder) => isIntact(view, node, epoch);
    copy.group = view.epoch === epoch ? group : { ...group, holders: group.holders.filter(isStillIn) };
  }

  /** Marks the copy dirty, ready for a change. It keeps its count of changes until that has been made. */
  async dirtied(copy: Copy, group: ReplicaGroup, epoch: number): Promise<Copy> {
    if (!copy.isDirty) {
      const stat = await this.disk.check(copy);
      if (!stat || !copy.isAsLeft(stat)) {
        await this.giveUp(copy);
        throw new FsError('ENOENT');
      }
      copy.isDirty = true;
    }
    if (group.sequence >= copy.sequence) this.setGroup(copy, { ...group, sequence: copy.sequence }, epoch);
    return copy;
  }

  /**
   * Gives the copy up if another program has changed it or is using it. One that FedFS made is checked at its first
   * change and before it loses a name; a file that was the user's is checked every time.
   * @throws ENOENT if it has been given up.
   */
  async admitChange(copy: Copy, isRemoval = false): Promise<void> {
    const { disk, peers } = this;
    const isDue = isRemoval || !this.checked.has(copy) || isUsersFile(copy.holderAt(peers.self));
    if (!isDue || copy.role === 'incoming' || copy.names.length === 0) return;
    const before = await disk.check(copy);
    const isInUse = before && (await disk.isInUse(copy, before));
    const stat = await disk.check(copy);
    if (!stat || !copy.isAsLeft(stat)) await this.giveUp(copy);
    else if (isInUse) await disk.setAside(copy).then(() => peers.reportMissing(copy.group));
    else return void this.checked.add(copy);
    throw new FsError('ENOENT');
  }

  /** Releases a copy that another program has changed, and tells its primary. */
  async giveUp(copy: Copy): Promise<void> {
    await this.disk.release(copy);
    this.peers.reportMissing(copy.group);
  }

  async fileOf(copy: Copy): Promise<StoreFile> {
    if (copy.file) return copy.file;
    const file = await this.disk.open(copy, 'read-write');
    const other = copy.file as StoreFile | undefined;
    if (other) await file.close();
    return (copy.file = other ?? file);
  }

  async targetOf(copy: Copy): Promise<Pick<StoreFile, 'stat' | 'setAttributes'>> {
    if (copy.type === 'file') return this.fileOf(copy);
    const { store } = this.disk;
    const path = copy.storedPath;
    if (path === undefined) throw new FsError('ENOENT');
    return { stat: () => statOrFail(store, path), setAttributes: (changes) => store.setAttributes(path, changes) };
  }

  /** Gives a copy its primary's size, owner, mode and times. */
  async takeAttributes(copy: Copy, wanted: Attributes): Promise<void> {
    const target = await this.targetOf(copy);
    const { size, uid, gid, mode, atimeNs, mtimeNs } = wanted;
    const has = await target.stat();
    const isOtherOwner = has.uid !== uid || has.gid !== gid;
    // Ordinary users' nodes can run under other ids on other hosts.
    if (isOtherOwner) await target.setAttributes({ uid, gid }).catch(ignoring('EPERM', 'EINVAL'));
    if (has.size !== size) await target.setAttributes({ size });
    const keepsMode = has.mode === mode && ((mode & 0o6000) === 0 || (has.size === size && !isOtherOwner));
    await target.setAttributes({ mode: keepsMode ? undefined : mode, atimeNs, mtimeNs });
    // With the primary's size, so that what a program appends at this moment shows as that program's.
    copy.noteOwn({ ...(await target.stat()), size }, wanted.ctimeNs);
  }
}
