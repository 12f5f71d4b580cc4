import { andThen, type Awaitable, type Steps, stepwise, wait } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { endOf, runsOf } from '../../../base/files/byte-mask';
import { modeWithoutSetId } from '../../../base/files/permissions';
import { holdSlab, releaseSlab } from '../../../base/files/slabs';
import type { OpenFile, ReadUse } from '../../../federal/file-system';
import { type FuseHandle, isReadWrite } from '../cache/inode';
import type { KernelCache } from '../cache/kernel-cache';
import type { PageCache } from '../cache/page-cache';
import { encodeNumber, type ReplyBody } from '../replies';
import type { Arguments } from '../requests';
import { isAppending } from './append-flag';
import type { Handlers, HandleTable, SplitBody } from './handlers';
import type { Locks } from './locks';

/** The caller asks again for the rest, and can be interrupted in between. */
const MAX_COPY_BYTES = 16 * MAX_IO_BYTES;
const FALLOCATE_KEEP_SIZE = 1;
/** FALLOC_FL_PUNCH_HOLE and FALLOC_FL_ZERO_RANGE. */
const FALLOCATE_CLEARS = 0x02 | 0x10;
/** Up to this many runs of changed bytes are written one by one, and so can be written behind. */
const MAX_PLAIN_RUNS = 4;
/** Copying this much costs less than a second read. */
const MAX_JOINED_BYTES = 256 << 10;

function extend({ inode: { pages } }: FuseHandle, end: number): void {
  if (!pages) return;
  pages.size = Math.max(pages.size, end);
  pages.leastSize = Math.max(pages.leastSize, end);
}

/** The kernel's read-ahead seldom keeps to the cache's blocks, so a large read is made in two that need no joining. */
function readByBlocks(file: OpenFile, offset: number, length: number, use: ReadUse): Awaitable<Uint8Array | SplitBody> {
  const firstBytes = MAX_IO_BYTES - (offset % MAX_IO_BYTES);
  if (length <= Math.max(firstBytes, MAX_JOINED_BYTES)) return file.read(offset, length, use);
  // Each part may have to wait for the other beyond this turn.
  const readHeld = (at: number, bytes: number) => andThen(file.read(at, bytes, use), held);
  const reads = [readHeld(offset, firstBytes), readHeld(offset + firstBytes, length - firstBytes)] as const;
  const finish = ([first, second]: SplitBody) => {
    releaseSlab(first);
    releaseSlab(second);
    return first.length < firstBytes ? first : ([first, second] as SplitBody);
  };
  if (!reads.some((read) => read instanceof Promise)) return finish(reads as SplitBody);
  return Promise.all([Promise.resolve(reads[0]), Promise.resolve(reads[1])]).then(finish);
}

function held(data: Uint8Array): Uint8Array {
  holdSlab(data);
  return data;
}

/** The operations on an open file's data. */
export function dataHandlers(handles: HandleTable<FuseHandle>, cache: KernelCache, pages: PageCache, locks: Locks) {
  const { copies } = pages;

  const readPages = stepwise(function* (
    handle: FuseHandle,
    offset: number,
    length: number,
  ): Steps<ReplyBody | SplitBody> {
    const { inode, shared } = handle;
    yield* wait(pages.catchUp(handle));
    yield* wait(copies.awaitRoom(inode.id));
    // Pages that are copied stay in the kernel only as long as there is room for their copies.
    const use = inode.findHandle(isReadWrite) ? 'brief' : 'paged';
    const body = yield* wait(readByBlocks(shared.file, offset, length, use));
    const [first, second] = Array.isArray(body) ? body : [body];
    copies.record(inode.id, offset, first, second ? first.length : length);
    if (second) copies.record(inode.id, offset + first.length, second, length - first.length);
    return body;
  });

  function writeThrough({ inode, shared }: FuseHandle, request: Arguments<'write'>, threadId: number): Awaitable<void> {
    const { data, offset, isDirect } = request;
    if (!pages.isShared(inode)) return shared.file.write(data, request.appends ? 'end' : offset);
    // Async, so that the caller has noted the written pages before `renew` looks whether there are any.
    const write = async () => {
      const appends = request.appends || (await isAppending(threadId, !request.mayBeAsynchronous));
      await shared.file.write(data, appends ? 'end' : offset);
      // The kernel keeps the written pages. It has put an append where it believed the end to be, and the other pages
      // would go stale unnoticed while the home takes this mount to have none.
      if (!isDirect && (appends || pages.isUnread(inode))) void pages.renew(inode, NaN);
    };
    return write();
  }

  /** Writes only the bytes that mappings have changed. Other nodes may have written the rest of these pages. */
  async function writeBack({ inode, shared: { file } }: FuseHandle, offset: number, data: Uint8Array): Promise<void> {
    const mask = copies.changesIn(inode.id, offset, data);
    const runs = [];
    for (const run of runsOf(mask, data.length)) if (runs.push(run) > MAX_PLAIN_RUNS) break;
    if (runs.length > MAX_PLAIN_RUNS) await file.writeMasked(data.subarray(0, endOf(mask)), offset, mask);
    else for (const [start, end] of runs) await file.write(data.subarray(start, end), offset + start);
    copies.update(inode.id, offset, data);
  }

  const flushAndUnlock = stepwise(function* (handle: FuseHandle, owner: string): Steps<void> {
    try {
      yield* wait(handle.shared.file.flush());
    } finally {
      yield* wait(locks.releaseOwner(handle, owner));
    }
  });

  async function killPrivileges({ inode, shared: { file } }: FuseHandle): Promise<void> {
    const mode = modeWithoutSetId((await file.stat()).attributes);
    if (mode === undefined) return;
    inode.attributes = { ...inode.attributes, mode: (await file.setAttributes({ mode })).mode };
    await cache.invalidateAttributes(inode);
  }

  return {
    read({ handle: id, offset, length, isDirect }) {
      const handle = handles.get(id);
      const { inode } = handle;
      if (!isDirect && inode.pages) return inode.pages.transfer(readPages(handle, offset, length));
      return andThen(pages.catchUp(handle), () => handle.shared.file.read(offset, length, 'brief'));
    },

    write: stepwise(function* (request, { threadId }) {
      const { handle: id, offset, data, isDirect, isWriteBack, sync, killsPrivileges } = request;
      const handle = handles.get(id);
      const { inode, shared, route } = handle;
      if (killsPrivileges && modeWithoutSetId(inode.attributes) !== undefined) yield* wait(killPrivileges(handle));
      if (!isDirect && !isWriteBack) copies.record(inode.id, offset, data);
      const writing = isWriteBack ? writeBack(handle, offset, data) : writeThrough(handle, request, threadId);
      yield* wait(isDirect || !inode.pages ? writing : inode.pages.transfer(writing, true));
      if (!isWriteBack) yield* wait(copies.awaitRoom(inode.id));
      extend(handle, offset + data.length);
      // The kernel follows a synchronous write with an fsync only if it went through its pages.
      if (sync && route === 'direct') yield* wait(shared.file.sync(sync === 'data'));
      return encodeNumber(data.length);
    }),

    /** At each close(2), of any copy of the descriptor. */
    flush({ handle: id, owner }) {
      const handle = handles.get(id);
      const isInStore = handle.route === 'passthrough';
      const isUnnoticed = isInStore && !locks.hasAny(handle.inode) && !pages.isShared(handle.inode);
      return isUnnoticed ? undefined : flushAndUnlock(handle, owner);
    },

    async fsync({ handle, dataOnly }): Promise<undefined> {
      const { shared, inode } = handles.get(handle);
      await shared.file.sync(dataOnly);
      // Another node's change does not wait for the pages that were being written back.
      await inode.pages?.dropping;
    },

    async fallocate({ handle: id, offset, length, mode }): Promise<undefined> {
      const handle = handles.get(id);
      await handle.shared.file.allocate(offset, length, mode);
      if (mode & FALLOCATE_CLEARS) copies.clear(handle.inode.id, offset, length);
      if ((mode & FALLOCATE_KEEP_SIZE) === 0) extend(handle, offset + length);
    },

    async lseek({ handle, offset, target }) {
      if (offset > Number.MAX_SAFE_INTEGER) throw new FsError('ENXIO');
      return encodeNumber(await handles.get(handle).shared.file.seek(offset, target));
    },

    async copyRange({ from, fromOffset, to, toOffset, length }) {
      const source = handles.get(from);
      const target = handles.get(to);
      await pages.catchUp(source);
      // After this error the kernel makes the copy by itself, from store to store.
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
    },
  } satisfies Partial<Handlers>;
}
