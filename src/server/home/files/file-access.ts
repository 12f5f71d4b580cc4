import { type AccessMode, MAX_IO_BYTES } from '../../../base/files/attributes';
import { maskBytesFor } from '../../../base/files/byte-mask';
import { asNoAnswer, FsError, hasCode } from '../../../base/errors';
import { contains, rangeOf, type Stripe } from '../../../base/files/stripe';
import { patiently } from '../../../cluster/timing';
import type { ReplicatedFile } from '../../replica/replicated-file';
import { blocks } from '../../../net/rpc/messages/blocks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { toOpenFile } from '../../../net/rpc/messages/open-files';
import type { PeerId } from '../../../net/rpc/rpc';
import type { StoreFile } from '../../../store/store';
import { releaseSlab } from '../../../net/transport/slabs';
import type { AdaptiveMigration } from '../copies/adaptive';
import { CopyLocks } from '../locks/copy-locks';
import { NO_WRITE_TOKEN } from './file-tokens';
import type { HomeHandle } from './handles';
import { writeMasked } from './masked-writes';
import { describeOpen, readOpen } from './opening';
import type { HomeParts } from '../parts';

/** A waiter for a lock asks again this often, which shows each side that the other lives. */
const MAX_LOCK_WAIT_MS = 1000;
const NO_DATA = new Uint8Array();

/** Serves open files. */
export function serveFileAccess(home: HomeParts, adaptive: AdaptiveMigration | undefined): void {
  const { context, tokens, handles, locks, reservations } = home;
  const { mounts } = handles;
  const { rpc, counters } = context;
  const copyLocks = new CopyLocks(home);

  // The handle is checked again inside the gate: a writer that was given up on must not write after all.
  const using = <T>(handle: HomeHandle, work: (file: ReplicatedFile) => Promise<T>) =>
    work(handles.checkOpen(handle).file).catch((error: unknown) => {
      if (hasCode(error, 'EBADF')) handles.checkOpen(handle);
      throw error;
    });
  const reading = <T>(handle: HomeHandle, progress: () => void, work: (file: StoreFile) => Promise<T>) =>
    tokens.reading(handle.state.ino, handle.owner, () => using(handle, work), progress);
  const changing = <T>(
    handle: HomeHandle,
    progress: () => void,
    work: (file: ReplicatedFile) => Promise<T>,
    bytes?: Stripe,
  ) => tokens.changing(handle.state.ino, handle.owner, () => using(handle, work), progress, bytes);
  const changingData = async <T>(
    handle: HomeHandle,
    progress: () => void,
    work: (file: ReplicatedFile) => Promise<T>,
    bytes?: Stripe,
    end = bytes?.end,
  ) => {
    const result = await changing(handle, progress, work, bytes);
    const announcing = mounts.announceChange(handle.state.ino, handle.owner, end);
    if (announcing) await patiently(context, progress, announcing);
    return result;
  };

  const describe = (file: StoreFile, reader: PeerId | undefined) => describeOpen(home, file, reader);

  const read = async (handle: HomeHandle, offset: number, length: number) => {
    const data = await readOpen(home, handle.file, offset, length);
    adaptive?.note(handle.state.ino, handle.near, 'reads', data.length, 0);
    // The reply leaves in this turn, and from then on the transport holds it.
    if (handle.owner !== rpc.self) releaseSlab(data);
    return data;
  };

  /** Locks are the primary's to give, and for a while after it has taken over, only to those who had them. */
  const lockable = async (id: number, peer: PeerId) => {
    const { file, state } = handles.get(id, peer);
    if (file.copy) {
      await tokens.awaitReclaims(state.ino);
      await home.replicas.peers.ensureLease(file.copy);
    }
    return state.ino;
  };

  /** @param isFinal The caller will not wait, so a lock in the way must really be held. */
  const clearWay = async (
    { state: { ino } }: HomeHandle,
    peer: PeerId,
    lock: WireLock,
    isFinal: boolean,
    progress: () => void,
  ) => {
    if (lock.family === 'range') await reservations.awaitMemoryUsers(ino, peer, progress);
    reservations.checkMayLock(ino, peer, lock);
    if (isFinal) await reservations.awaitUnlocks(ino, () => locks.holderAgainst(ino, peer, lock));
  };

  const openedFor = (id: number, peer: PeerId, wanted: AccessMode) => {
    const handle = handles.get(id, peer);
    if (handle.access !== wanted && handle.access !== 'read-write') throw new FsError('EBADF');
    return handle;
  };

  rpc.handle(toHomeFiles.read, ({ handle: id, offset, length, wantsToken }, { from, progress }) => {
    const handle = openedFor(id, from, 'read');
    return reading(handle, progress, async (file) => {
      if (!wantsToken) return { validMs: 0, data: await read(handle, offset, length) };
      // Attributes first: if another program writes in between, the data is newer than its version, never older.
      const { attributes, validMs, secondaries } = await describe(file, from);
      const data = await read(handle, offset, Math.min(length, Math.max(0, attributes.size - offset)));
      return { attributes, validMs, secondaries, data };
    });
  });

  rpc.handle(blocks.fetch, ({ handle: id, index, missed, mustSend }, { from, progress }) => {
    const handle = openedFor(id, from, 'read');
    return reading(handle, progress, async (file) => {
      const { attributes, validMs, secondaries } = await describe(file, from);
      const { ino, size } = attributes;
      const offset = index * MAX_IO_BYTES;
      const length = Math.min(MAX_IO_BYTES, size - offset);
      const dataVersion = validMs > 0 ? tokens.blockHolders.dataVersionOf(attributes) : undefined;
      if (!dataVersion || length <= 0)
        return { attributes, validMs, secondaries, dataVersion, holders: [], data: NO_DATA };
      const holders = tokens.blockHolders.refer(ino, dataVersion, index, from, missed);
      if (mustSend || holders.length === 0)
        return { attributes, validMs, secondaries, dataVersion, holders: [], data: await read(handle, offset, length) };
      counters.referrals++;
      adaptive?.note(ino, handle.near, 'reads', length, 0);
      return { attributes, validMs, secondaries, dataVersion, holders, data: NO_DATA };
    });
  });

  const countWrite = (handle: HomeHandle, offset: number, length: number) => {
    adaptive?.note(handle.state.ino, handle.near, 'writes', length, offset + length);
    counters.bytesWritten += length;
  };

  const endWrite = (handle: HomeHandle, from: PeerId, data: Uint8Array, last?: Stripe, wantedStripe?: Stripe) => {
    if (from !== rpc.self) releaseSlab(data);
    if (handle.isClosed) return NO_WRITE_TOKEN;
    return tokens.grantWrite(handle.state, from, last, wantedStripe, mounts.unwatchedEnd(handle.state.ino, from));
  };

  rpc.handle(toHomeFiles.write, ({ handle: id, operation, offset, wantedStripe, data }, { from, progress }) => {
    const handle = openedFor(id, from, 'write');
    const bytes = offset === undefined ? undefined : rangeOf(offset, offset + data.length);
    const work = async (file: ReplicatedFile) => {
      await file.write(data, offset ?? 'end', operation);
      countWrite(handle, offset ?? 0, data.length);
      return endWrite(handle, from, data, bytes, wantedStripe);
    };
    return changingData(handle, progress, work, bytes);
  });

  rpc.handle(
    toHomeFiles.writePieces,
    ({ handle: id, operation, pieces, within, wantedStripe, data }, { from, progress }) => {
      const handle = openedFor(id, from, 'write');
      const ranges = pieces.map(({ offset, length }) => rangeOf(offset, offset + length));
      const totalBytes = pieces.reduce((sum, { length }) => sum + length, 0);
      if (totalBytes !== data.length || !ranges.every((range) => contains(within, range)))
        throw new FsError('EINVAL', 'the pieces of a write do not match its data or its stripe');
      const advance = () => {
        progress();
        tokens.noteProgress(handle.state);
      };
      const work = async (file: ReplicatedFile) => {
        await file.writePieces(data, pieces, operation, advance);
        for (const { offset, length } of pieces) countWrite(handle, offset, length);
        return endWrite(handle, from, data, ranges.at(-1), wantedStripe);
      };
      return changingData(
        handle,
        progress,
        work,
        within,
        ranges.reduce((last, { end }) => Math.max(last, end), 0),
      );
    },
  );

  rpc.handle(toHomeFiles.writeMasked, (request, { from, progress }) => {
    const { offset, mask, data } = request;
    const handle = openedFor(request.handle, from, 'read-write');
    if (mask.length < maskBytesFor(data.length)) throw new FsError('EINVAL', 'the mask of a write is too short');
    const advance = () => {
      progress();
      tokens.noteProgress(handle.state);
    };
    const work = async (file: ReplicatedFile) => {
      await file.writeWithin({ offset, length: data.length }, request.operation, (stored) =>
        writeMasked(stored, request, context.clock, advance),
      );
      countWrite(handle, offset, data.length);
      if (from !== rpc.self) releaseSlab(data);
      return {};
    };
    return changingData(handle, progress, work, rangeOf(offset, offset + data.length));
  });

  rpc.handle(toHomeFiles.fstat, ({ handle }, { from, progress }) =>
    reading(handles.get(handle, from), progress, (file) => describe(file, from)),
  );

  rpc.handle(toHomeFiles.fsetAttributes, ({ handle, operation, changes }, { from, progress }) =>
    (changes.size === undefined ? changing : changingData)(handles.get(handle, from), progress, async (file) => {
      await file.setAttributes(changes, operation);
      return describe(file, undefined);
    }),
  );

  rpc.handle(toHomeFiles.allocate, ({ handle, operation, offset, length, mode }, { from, progress }) =>
    changingData(openedFor(handle, from, 'write'), progress, async (file) => {
      await patiently(context, progress, file.allocate(offset, length, mode, operation));
      return {};
    }),
  );

  rpc.handle(toHomeFiles.seek, ({ handle, offset, target }, { from, progress }) =>
    reading(handles.get(handle, from), progress, async (file) => ({ offset: await file.seek(offset, target) })),
  );

  rpc.handle(toHomeFiles.sync, async ({ handle, dataOnly }, { from, progress }) => {
    // Others' written-behind data comes in first; the disk is then waited for outside the gate.
    await reading(handles.get(handle, from), progress, () => Promise.resolve());
    await using(handles.get(handle, from), (file) => patiently(context, progress, file.sync(dataOnly)));
    return {};
  });

  rpc.handle(toHomeFiles.lend, async ({ handle: id }, { from, progress }) => {
    const handle = handles.get(id, from);
    if (from !== rpc.self || handle.file.fd === undefined || !handle.mayBeLent) return {};
    const isWritable = handle.access !== 'read';
    // Other mounts could not be told of the kernel's writes. But once it has the file, it maps that for every open.
    if (isWritable && mounts.hasOtherThan(handle.state.ino, from) && !tokens.isLent(handle.state.ino)) return {};
    return (isWritable ? changing : reading)(handle, progress, (file) => {
      // The kernel's I/O would reach this copy alone.
      if ((handle.file.copy?.holders.length ?? 1) > 1 || handle.file.copy?.learner !== undefined)
        return Promise.resolve({ fd: undefined });
      if (!handle.isLent) handle.state[isWritable ? 'lentToWrite' : 'lentToRead']++;
      handle.isLent = true;
      if (mounts.hasOtherThan(handle.state.ino, from)) void mounts.poll(handle.state);
      return Promise.resolve({ fd: file.fd });
    });
  });

  rpc.handle(toOpenFile.reportWrites, async ({ handle }, { from }) => {
    await mounts.announceChange(handles.get(handle, from).state.ino, from);
    return {};
  });

  rpc.handle(toOpenFile.reserve, async ({ handle, use }, { from, progress }) => {
    await lockable(handle, from);
    await reservations.reserve(handles.get(handle, from), use, progress);
    return {};
  });

  rpc.handle(toHomeFiles.lock, async ({ handle: id, lock, mayWait, openedAt }, { from, progress }) => {
    if (lock.type !== 'none') await clearWay(handles.get(id, from), from, lock, !mayWait, progress);
    const ino = await lockable(id, from);
    const handle = handles.get(id, from);
    const checkAllowed = () => {
      reservations.checkMayLock(ino, from, lock);
      const { copy } = handles.checkOpen(handle).file;
      if (copy && copy.role !== 'primary') throw new FsError('ESTALE', 'the file has another primary');
    };
    await locks.set(handle, from, lock, checkAllowed, () => copyLocks.find(handle, openedAt, lock));
    tokens.noteUser(ino, from);
    if (lock.type === 'none') return {};
    return { version: (await describe(handle.file, undefined).catch(asNoAnswer))?.attributes.version };
  });

  rpc.handle(toHomeFiles.testLock, async ({ handle: id, lock, wait, openedAt }, { from, progress }) => {
    await clearWay(handles.get(id, from), from, lock, !wait, progress);
    await lockable(id, from);
    const handle = handles.get(id, from);
    if (!wait) {
      const here = await using(handle, () => locks.conflictWith(handle, from, lock));
      return { conflict: here ?? (await copyLocks.find(handle, openedAt, lock)) };
    }
    await locks.awaitChance(handle, from, lock, Math.min(MAX_LOCK_WAIT_MS, context.config.failureTimeoutMs));
    return {};
  });
}
