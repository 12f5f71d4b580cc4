import { andThen, type Awaitable, stepwise, wait } from '../../../base/awaitable';
import { type Clock, Pacer } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import { copySelected, maskBytesFor, runsOf } from '../../../base/files/byte-mask';
import { contains, rangeOf, type Stripe } from '../../../base/files/stripe';
import type { Context } from '../../../cluster/context';
import { patiently } from '../../../cluster/timing';
import type { RequestOf } from '../../../net/rpc/message';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { IncomingCall, PeerId } from '../../../net/rpc/rpc';
import { releaseSlab } from '../../../base/files/slabs';
import type { StoreFile } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { FileReader } from './file-reader';
import { type FileTokens, NO_WRITE_TOKEN } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

/** The most that one `copyRange` copies, since the source's writers wait for it. */
const MAX_COPY_BYTES = 64 << 20;

/** Serves the calls that change open files. @returns the handler that writes through. */
export function serveWrites(
  context: Pick<Context, 'clock' | 'config' | 'counters' | 'rpc'>,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
) {
  const { rpc, counters } = context;
  const { mounts } = handles;

  /** A long write shows progress to its own caller and to the calls that wait behind it. */
  const advancing = (handle: HomeHandle, progress: () => void) => () => {
    progress();
    tokens.noteProgress(handle.state);
  };

  const countWrite = (handle: HomeHandle, offset: number, length: number) => {
    adaptive?.note(handle.state.ino, handle.near, 'writes', length, offset + length);
    counters.bytesWritten += length;
  };

  const syncFile = (handle: HomeHandle, dataOnly: boolean, progress: () => void) =>
    handles.using(handle, (file) => patiently(context, progress, file.sync(dataOnly)));

  const grant = ({ state }: HomeHandle, from: PeerId, last?: Stripe, wantedStripe?: Stripe) =>
    tokens.grantWrite(state, from, last, wantedStripe, mounts.unwatchedEnd(state.ino, from));

  const endWrite = (handle: HomeHandle, from: PeerId, data: Uint8Array, last?: Stripe, wantedStripe?: Stripe) => {
    if (from !== rpc.self) releaseSlab(data);
    return handle.isClosed ? NO_WRITE_TOKEN : grant(handle, from, last, wantedStripe);
  };

  rpc.handle(
    toHomeFiles.write,
    ({ handle: id, operation, offset, wantedStripe, changes, data }, { from, progress }) => {
      const handle = handles.getFor(id, from, 'write');
      const bytes = offset === undefined ? undefined : rangeOf(offset, offset + data.length);
      const work = (file: ReplicatedFile) =>
        andThen(file.write(data, offset ?? 'end', operation, changes), () => {
          countWrite(handle, offset ?? 0, data.length);
          return endWrite(handle, from, data, bytes, wantedStripe);
        });
      return handles.changingData(handle, progress, work, changes ? undefined : bytes);
    },
  );

  rpc.handle(toHomeFiles.beginWriting, ({ handle: id }, { from, progress }) => {
    const handle = handles.getFor(id, from, 'write');
    return handles.changing(handle, progress, ({ copy }) =>
      copy?.sequence === 0 ? grant(handle, from) : NO_WRITE_TOKEN,
    );
  });

  const writeThrough = stepwise(function* (
    request: RequestOf<typeof toHomeFiles.writeThrough>,
    { from, progress }: IncomingCall,
  ) {
    const { handle: id, operation, offset, sync, data } = request;
    const handle = handles.getFor(id, from, 'write');
    const work = (file: ReplicatedFile) =>
      andThen(file.write(data, offset, operation), () => {
        countWrite(handle, offset, data.length);
        if (from !== rpc.self) releaseSlab(data);
        return reader.describeOpen(file, undefined);
      });
    // As a change of the whole file, since its attributes and its sync must take in what others hold back.
    const { attributes } = yield* wait(handles.changingData(handle, progress, work, undefined, offset + data.length));
    if (sync !== 'none') yield* wait(syncFile(handle, sync === 'data', progress));
    return { attributes };
  });
  rpc.handle(toHomeFiles.writeThrough, writeThrough);

  rpc.handle(toHomeFiles.writePieces, (request, { from, progress }) => {
    const { operation, pieces, within, wantedStripe, changes, data } = request;
    const handle = handles.getFor(request.handle, from, 'write');
    const ranges = pieces.map(({ offset, length }) => rangeOf(offset, offset + length));
    const totalBytes = pieces.reduce((sum, { length }) => sum + length, 0);
    if (totalBytes !== data.length || !ranges.every((range) => contains(within, range)))
      throw new FsError('EINVAL', 'the pieces of a write do not match its data or its stripe');
    const work = async (file: ReplicatedFile) => {
      await file.writePieces(data, pieces, operation, advancing(handle, progress), changes);
      for (const { offset, length } of pieces) countWrite(handle, offset, length);
      return endWrite(handle, from, data, ranges.at(-1), wantedStripe);
    };
    const end = ranges.reduce((last, range) => Math.max(last, range.end), 0);
    return handles.changingData(handle, progress, work, changes ? undefined : within, end);
  });

  rpc.handle(toHomeFiles.writeMasked, (request, { from, progress }) => {
    const { offset, mask, data } = request;
    const handle = handles.getFor(request.handle, from, 'read-write');
    if (mask.length < maskBytesFor(data.length)) throw new FsError('EINVAL', 'the mask of a write is too short');
    const work = async (file: ReplicatedFile) => {
      await file.writeWithin({ offset, length: data.length }, request.operation, (stored) =>
        writeMasked(stored, request, context.clock, advancing(handle, progress)),
      );
      countWrite(handle, offset, data.length);
      if (from !== rpc.self) releaseSlab(data);
    };
    return handles.changingData(handle, progress, work, rangeOf(offset, offset + data.length));
  });

  rpc.handle(toHomeFiles.fsetAttributes, ({ handle: id, operation, changes }, { from, progress }) => {
    const handle = handles.get(id, from);
    const work = async (file: ReplicatedFile) => {
      await file.setAttributes(changes, operation);
      if (changes.size !== undefined) mounts.noteTruncation(handle.state.ino, changes.size);
      return reader.describeOpen(file, undefined);
    };
    return handles[changes.size === undefined ? 'changing' : 'changingData'](handle, progress, work);
  });

  rpc.handle(toHomeFiles.allocate, ({ handle, operation, offset, length, mode }, { from, progress }) =>
    handles.changingData(handles.getFor(handle, from, 'write'), progress, (file) =>
      patiently(context, progress, file.allocate(offset, length, mode, operation)),
    ),
  );

  rpc.handle(toHomeFiles.sync, async ({ handle, dataOnly }, { from, progress }) => {
    // First others flush the writes that they hold back. The disk is then waited for with no lock held.
    await handles.reading(handles.get(handle, from), progress, () => Promise.resolve());
    await syncFile(handles.get(handle, from), dataOnly, progress);
  });

  // Gives the store's descriptor to this node's mount, so that the kernel does the I/O itself (passthrough).
  rpc.handle(toHomeFiles.passThrough, ({ handle: id }, { from, progress }) => {
    const handle = handles.get(id, from);
    if (from !== rpc.self || handle.file.fd === undefined || !handle.mayPassThrough) return {};
    const isWritable = handle.access !== 'read';
    // Other mounts could not be told of the kernel's writes. But a kernel with passthrough needs it for every open.
    const isOnOtherMounts = () =>
      isWritable && mounts.hasOtherThan(handle.state.ino, from) && !tokens.hasPassthrough(handle.state.ino);
    if (isOnOtherMounts()) return {};
    return handles[isWritable ? 'changing' : 'reading'](handle, progress, (file) => {
      // The recall has shown who has it open under a read token.
      if (isOnOtherMounts()) return {};
      // The kernel's I/O would reach this copy alone.
      if ((handle.file.copy?.holders.length ?? 1) > 1 || handle.file.copy?.learner !== undefined) return {};
      if (!handle.isPassthrough) handle.state[isWritable ? 'passthroughWriters' : 'passthroughReaders']++;
      handle.isPassthrough = true;
      if (mounts.hasOtherThan(handle.state.ino, from)) void mounts.poll(handle.state);
      return { fd: file.fd };
    });
  });

  rpc.handle(toHomeFiles.reportWrites, async ({ handle }, { from }) => {
    await mounts.announceChange(handles.get(handle, from).state.ino, from);
  });

  // Between two files of this store, so that the bytes need not travel, and a disk may share their blocks.
  rpc.handle(toHomeFiles.copyRange, async (request, { from, progress }) => {
    const { operation, offset, length } = request;
    const [source, target] = [handles.get(request.source, from), handles.get(request.handle, from)];
    if (source.access === 'write' || target.access === 'read') throw new FsError('EBADF');
    if (source.state.ino === target.state.ino) throw new FsError('EINVAL');
    const most = Math.min(length, MAX_COPY_BYTES);
    const copy = (): Awaitable<number> =>
      handles.checkOpen(target).file.copyFrom(handles.checkOpen(source).file, offset, most, operation);
    const reading = (work: typeof copy) => tokens.reading(source.state.ino, from, work);
    const changing = (work: typeof copy) => tokens.changing(target.state.ino, from, work);
    // The files are locked in the order of their inode numbers.
    const [outer, inner] = source.state.ino < target.state.ino ? [reading, changing] : [changing, reading];
    const copying = outer(() => inner(copy));
    const count = await patiently(context, progress, copying);
    await mounts.announceChange(target.state.ino, from);
    return { count };
  });

  return writeThrough;
}

/**
 * Writes the selected bytes. One write that fills the gaps with what the file has is far faster than one for each run,
 * but would undo what another program, or the kernel with passthrough, writes there meanwhile.
 */
async function writeMasked(
  file: StoreFile,
  { offset, mask, data }: RequestOf<typeof toHomeFiles.writeMasked>,
  clock: Clock,
  progress: () => void,
): Promise<void> {
  if (await file.editIfAlone?.(offset, data.length, (bytes) => copySelected(mask, data, bytes))) return;
  const pacer = new Pacer(clock);
  for (const [start, end] of runsOf(mask, data.length)) {
    await file.write(data.subarray(start, end), offset + start);
    if (!pacer.isDue()) continue;
    progress();
    await pacer.rest();
  }
}
