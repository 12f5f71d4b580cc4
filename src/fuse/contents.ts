import { MAX_IO_BYTES } from '../core/attributes';
import { FsError } from '../core/errors';
import type { Context } from './context';
import type { Handle } from './handles';
import type { Locks } from './locks';
import { modeWithoutPrivileges } from './metadata';
import { encodeNumber, type Reply } from './replies';
import type { Arguments } from './requests';

/** The caller asks again for the rest, and can be interrupted in between. */
const MAX_COPY_BYTES = 16 * MAX_IO_BYTES;
const FALLOCATE_KEEP_SIZE = 1;

function extend({ inode: { pages } }: Handle, end: number): void {
  if (pages) pages.size = Math.max(pages.size, end);
}

/** The operations on an open file's data. */
export class Contents {
  constructor(
    private readonly context: Context,
    private readonly locks: Locks,
  ) {}

  read({ handle: id, offset, length }: Arguments<'read'>): Promise<Reply> {
    const { shared, inode } = this.context.handles.get(id);
    // Even a direct handle fills pages, when it is mapped.
    const reading = shared.file.read(offset, length, true);
    return inode.pages?.transfer(reading) ?? reading;
  }

  async write({ handle: id, offset, data, appends, sync, killsPrivileges }: Arguments<'write'>): Promise<Reply> {
    const handle = this.context.handles.get(id);
    const { inode, shared, route } = handle;
    if (killsPrivileges && modeWithoutPrivileges(inode.attributes) !== undefined) await this.killPrivileges(handle);
    const writing = shared.file.write(data, appends ? 'end' : offset);
    await (route === 'cached' && inode.pages ? inode.pages.transfer(writing) : writing);
    extend(handle, offset + data.length);
    // The kernel follows a synchronous write with an fsync only if it went through its pages.
    if (sync && route === 'direct') await shared.file.sync(sync === 'data');
    return encodeNumber(data.length);
  }

  /** At each close(2), of any copy of the descriptor. */
  flush({ handle: id, owner }: Arguments<'flush'>): Promise<undefined> | undefined {
    const handle = this.context.handles.get(id);
    const isInStore = handle.route === 'passthrough';
    return isInStore && !this.locks.hasAny(handle.inode) ? undefined : this.flushAndUnlock(handle, owner);
  }

  async sync({ handle, dataOnly }: Arguments<'fsync'>): Promise<undefined> {
    await this.context.handles.get(handle).shared.file.sync(dataOnly);
  }

  async allocate({ handle: id, offset, length, mode }: Arguments<'fallocate'>): Promise<undefined> {
    const handle = this.context.handles.get(id);
    await handle.shared.file.allocate(offset, length, mode);
    if ((mode & FALLOCATE_KEEP_SIZE) === 0) extend(handle, offset + length);
  }

  async seek({ handle, offset, target }: Arguments<'lseek'>): Promise<Reply> {
    if (offset > Number.MAX_SAFE_INTEGER) throw new FsError('ENXIO');
    return encodeNumber(await this.context.handles.get(handle).shared.file.seek(offset, target));
  }

  async copy({ from, fromOffset, to, toOffset, length }: Arguments<'copyRange'>): Promise<Reply> {
    const source = this.context.handles.get(from);
    const target = this.context.handles.get(to);
    // On this the kernel copies by itself, from store to store.
    if (source.route === 'passthrough' && target.route === 'passthrough') throw new FsError('EOPNOTSUPP');
    const wantedBytes = Math.min(length, MAX_COPY_BYTES);
    let copiedBytes = 0;
    while (copiedBytes < wantedBytes) {
      const stepBytes = Math.min(wantedBytes - copiedBytes, MAX_IO_BYTES);
      const data = await source.shared.file.read(fromOffset + copiedBytes, stepBytes);
      if (data.length > 0) await target.shared.file.write(data, toOffset + copiedBytes);
      copiedBytes += data.length;
      if (data.length < stepBytes) break;
    }
    if (copiedBytes > 0) extend(target, toOffset + copiedBytes);
    return encodeNumber(copiedBytes);
  }

  private async flushAndUnlock(handle: Handle, owner: string): Promise<undefined> {
    try {
      await handle.shared.file.flush();
    } finally {
      await this.locks.releaseOwner(handle, owner);
    }
  }

  private async killPrivileges({ inode, shared: { file } }: Handle): Promise<void> {
    const mode = modeWithoutPrivileges((await file.stat()).attributes);
    if (mode === undefined) return;
    inode.attributes = { ...inode.attributes, mode: (await file.setAttributes({ mode })).mode };
    await this.context.cache.invalidateAttributes(inode);
  }
}
