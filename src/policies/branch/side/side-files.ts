import { FsError } from '../../../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  MAX_IO_BYTES,
  typeOf,
} from '../../../base/files/attributes';
import { LockTable } from '../../../base/files/lock-table';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { checkOpenable } from '../../../federal/file-system';
import type { RequestOf } from '../../../net/rpc/message';
import type { toPartitionLeader } from '../../../net/rpc/messages/branch';
import type { WireLock } from '../../../net/rpc/messages/fields';
import type { PeerId } from '../../../net/rpc/rpc';
import type { StoreFile } from '../../../store/store';
import { readerOfFile } from '../contents';
import { sideAttributesOf } from './copy-server';
import { randomSerial } from './side-numbers';
import type { SideEntry, SideTree } from './side-tree';
import type { StoredCopy } from './store-union';

const OWNER_BITS: Readonly<Record<AccessMode, number>> = { read: 0o400, write: 0o200, 'read-write': 0o600 };

/** What the handles of one file share. It is read from `found.copy` until the overlay has it. */
interface Shared {
  readonly found: SideEntry;
  file: Promise<StoreFile> | undefined;
  users: number;
}

interface Handle {
  readonly peer: PeerId;
  readonly access: AccessMode;
  readonly shared: Shared;
}

/** A handle that the end of the partition has closed. */
interface RetiredHandle {
  readonly peer: PeerId;
  /** Absent if its file had lost its name. */
  readonly path: Path | undefined;
  readonly mayWrite: boolean;
}

/** The files that are open on a side, at its leader. Opening and closing are changes of its tree. */
export class SideFiles {
  readonly locks: LockTable<WireLock, PeerId>;
  readonly retired = new Map<number, RetiredHandle>();
  private readonly handles = new Map<number, Handle>();
  private readonly byIno = new Map<number, Shared>();
  private lastHandle: number;

  constructor(
    context: Pick<Context, 'clock' | 'random'>,
    private readonly tree: SideTree,
  ) {
    this.locks = new LockTable(context.clock);
    this.lastHandle = randomSerial(context.random);
  }

  get isEmpty(): boolean {
    return this.handles.size === 0;
  }

  async open({ path, access, create, exclusive, truncate }: RequestOf<typeof toPartitionLeader.open>, peer: PeerId) {
    const { tree } = this;
    const existing = create ? await tree.find(path) : await tree.require(path);
    if (existing && create && exclusive) throw new FsError('EEXIST');
    const found = existing ?? (await tree.make(path, create as NonNullable<typeof create>));
    const { ino, mode } = found.attributes;
    checkOpenable(typeOf(mode));
    if (existing) tree.checkOwnerMay(found.attributes, OWNER_BITS[access] | (truncate ? OWNER_BITS.write : 0));
    if (existing && (truncate || access !== 'read')) {
      // A mount does not wait for a close, so the last writer's may still be on its way.
      await tree.seal(path);
      await tree.copyUp(found, truncate);
    }

    const shared = this.byIno.get(ino) ?? { found, file: undefined, users: 0 };
    const handle = ++this.lastHandle;
    this.byIno.set(ino, shared);
    shared.users++;
    this.handles.set(handle, { peer, access, shared });
    try {
      const file = await this.fileOf(shared);
      if (existing && truncate) await this.writing(shared, file?.setAttributes({ size: 0, mtimeNs: 'now' }));
      return { handle, attributes: await this.stat(handle), created: !existing };
    } catch (error) {
      await this.close(handle);
      throw error;
    }
  }

  async read({ handle, offset, length }: RequestOf<typeof toPartitionLeader.read>) {
    const { shared } = this.get(handle, 'read');
    const file = await this.fileOf(shared);
    const source = file ? readerOfFile(file) : this.tree.copies.readerOf(shared.found.copy as StoredCopy);
    return { data: await source.read(offset, Math.min(length, MAX_IO_BYTES, Number.MAX_SAFE_INTEGER - offset)) };
  }

  /** Runs `change` on a file that is open for writing. */
  async write(handle: number, change: (file: StoreFile) => Promise<void>): Promise<void> {
    const { shared } = this.get(handle, 'write');
    await this.writing(shared, shared.file?.then(change));
  }

  async stat(handle: number): Promise<Attributes> {
    const { shared } = this.get(handle);
    const file = await this.fileOf(shared);
    const { attributes } = shared.found;
    const now = file ? sideAttributesOf(await file.stat(), attributes, this.tree.newVersion()) : attributes;
    return this.pathOf(shared) === undefined ? { ...now, nlink: 0 } : now;
  }

  async setAttributes(handle: number, changes: AttributeChanges): Promise<Attributes> {
    const { shared } = this.get(handle);
    if (changes.size !== undefined) await this.write(handle, (file) => file.setAttributes(changes));
    else {
      if (!shared.file && this.pathOf(shared) === shared.found.path && !this.tree.overlay.at(shared.found.path))
        await this.tree.copyUp(shared.found);
      await (await this.fileOf(shared))?.setAttributes(changes);
    }
    return this.stat(handle);
  }

  async sync(handle: number): Promise<void> {
    await (await this.get(handle).shared.file)?.sync(false);
  }

  inoOf(handle: number): number {
    return this.get(handle).shared.found.attributes.ino;
  }

  async close(handle: number): Promise<void> {
    this.retired.delete(handle);
    const { shared, access } = this.handles.get(handle) ?? {};
    if (!shared) return;
    const { ino } = shared.found.attributes;
    this.handles.delete(handle);
    this.locks.releaseHandle(ino, handle);
    const isLast = --shared.users === 0;
    if (isLast) {
      this.byIno.delete(ino);
      await shared.file?.then((file) => file.close());
    }
    const path = this.pathOf(shared);
    if (path === undefined) this.tree.written.delete(ino);
    else if (isLast || access !== 'read') await this.tree.seal(path);
  }

  handlesOf(peer: PeerId): number[] {
    return [...this.handles, ...this.retired].flatMap(([handle, holder]) => (holder.peer === peer ? handle : []));
  }

  /** From now on each handle gives ESTALE, on which its holder follows the file into the federation. */
  async retireAll(): Promise<void> {
    for (const [handle, { peer, access, shared }] of [...this.handles]) {
      const closing = this.close(handle);
      this.retired.set(handle, { peer, path: this.pathOf(shared), mayWrite: access !== 'read' });
      // The replay makes the version, should this fail to.
      await closing.catch(() => undefined);
    }
  }

  private get(handle: number, needs?: 'read' | 'write'): Handle {
    const found = this.handles.get(handle);
    if (!found && this.retired.has(handle)) throw new FsError('ESTALE');
    if (!found) throw new FsError('EIO', 'the node that had it open is lost');
    if (needs && found.access !== needs && found.access !== 'read-write') throw new FsError('EBADF');
    return found;
  }

  private pathOf({ found }: Shared): Path | undefined {
    const { overlay } = this.tree;
    const isAsFound = found.copy && !overlay.at(found.path);
    return overlay.holding(found.attributes.ino)?.path ?? (isAsFound ? found.path : undefined);
  }

  private fileOf(shared: Shared): Promise<StoreFile> | undefined {
    const { overlay } = this.tree;
    const item = overlay.holding(shared.found.attributes.ino)?.item;
    return (shared.file ??= item && overlay.open(item.file, 'read-write'));
  }

  /** Marks the file as written both before and after `work`, since a version made meanwhile clears the mark. */
  private async writing({ found }: Shared, work: Promise<void> | undefined): Promise<void> {
    const mark = () => this.tree.written.add(found.attributes.ino);
    mark();
    await work?.finally(mark);
  }
}
