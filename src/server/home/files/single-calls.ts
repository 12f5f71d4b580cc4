import { andThen, type Awaitable, orElse, type Steps, stepwise, wait } from '../../../base/awaitable';
import { asNoAnswer } from '../../../base/errors';
import { type Identity, isSameFile, NO_DATA } from '../../../base/files/attributes';
import { MAY_READ, MAY_WRITE, modeWithoutSetId, permits } from '../../../base/files/permissions';
import type { Context } from '../../../cluster/context';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { IncomingCall } from '../../../net/rpc/rpc';
import { releaseSlab } from '../../../base/files/slabs';
import type { LocalStat } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { ReplicatedStore } from '../../replica/replicated-store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { StoreInodes } from '../inodes';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';
import type { HomeHandles } from './handles';

type Step<M> = (request: RequestOf<M>, call: IncomingCall) => Awaitable<ReplyOf<M>>;
type Read = RequestOf<typeof toHomeFiles.readAt>;
type ReadReply = ReplyOf<typeof toHomeFiles.readAt>;
type Write = RequestOf<typeof toHomeFiles.writeAt>;

const NOT_READ: ReadReply = { data: NO_DATA };
const PLAIN_OPEN = { inlineBytes: 0, mayOmitHandle: false, isToBeEmptied: false, isMounted: false, closes: [] };

/** Serves a read or write of a file that the caller does not have open. It declines where the caller has more to do. */
export function serveSingleCalls(
  { rpc, clock }: Pick<Context, 'rpc' | 'clock'>,
  store: ReplicatedStore,
  inodes: StoreInodes,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
  open: Step<typeof toHomeFiles.open>,
  writeThrough: Step<typeof toHomeFiles.writeThrough>,
): void {
  const isFile = (stat: LocalStat, { ino, generation }: Identity) =>
    inodes.inoOf(stat) === ino && inodes.generationOf(stat) === generation;

  function readOpen(file: ReplicatedFile, stat: LocalStat, askedAtWallMs: number, request: Read): Awaitable<ReadReply> {
    const { path, caller, near, offset, length } = request;
    if (!permits(stat, caller, MAY_READ)) return NOT_READ;
    const { attributes } = reader.describe(stat, askedAtWallMs);
    // Nobody caches these bytes, so it does not matter whether a program has the file mapped.
    file.unreadStat = undefined;
    return andThen(reader.read(file, offset, Math.min(length, Math.max(0, stat.size - offset))), (data) => {
      adaptive?.noteOpen(attributes.ino, path, stat.size);
      adaptive?.note(attributes.ino, near, 'reads', data.length, 0);
      return { attributes, data };
    });
  }

  function* readAt(request: Read, { from, progress }: IncomingCall): Steps<ReadReply> {
    const file = yield* wait(orElse(store.open(request.path, 'read'), asNoAnswer));
    if (!file) return NOT_READ;
    let reply = NOT_READ;
    handles.openingOrClosing.add(file);
    try {
      const askedAtWallMs = clock.wallMs();
      const { changeCount } = tokens;
      const { ino } = request.file;
      const stat = yield* wait(file.stat());
      const read = () =>
        andThen(tokens.isUnchangedSince(ino, changeCount) ? stat : file.stat(), (now) =>
          readOpen(file, now, askedAtWallMs, request),
        );
      if (isFile(stat, request.file)) reply = yield* wait(tokens.reading(ino, undefined, read, progress));
    } finally {
      handles.openingOrClosing.delete(file);
      yield* wait(file.close());
    }
    // The reply leaves in this turn, and from then on the transport keeps the buffer alive.
    if (from !== rpc.self) releaseSlab(reply.data);
    return reply;
  }

  function* writeAt(request: Write, call: IncomingCall): Steps<ReplyOf<typeof toHomeFiles.writeAt>> {
    const { path, file, caller, near, operation, offset, sync, data } = request;
    // Before it is opened for writing, which other programs can notice, and which may give it copies.
    const stat = yield* wait(orElse(store.lstat(path), asNoAnswer));
    if (!stat || !isFile(stat, file) || !permits(stat, caller, MAY_WRITE) || modeWithoutSetId(stat) !== undefined)
      return {};
    const found = yield* wait(orElse(open({ path, access: 'write', near, ...PLAIN_OPEN }, call), asNoAnswer));
    if (!found?.opened) return {};
    const handle = handles.get(found.opened.handle, call.from);
    try {
      if (!isSameFile(found.attributes, file)) return {};
      const { attributes } = yield* wait(writeThrough({ handle: handle.id, operation, offset, sync, data }, call));
      return { written: { attributes, homeIncarnation: found.opened.incarnation } };
    } finally {
      if (!handle.isClosed) yield* wait(handles.close(handle));
    }
  }

  rpc.handle(toHomeFiles.readAt, stepwise(readAt));
  rpc.handle(toHomeFiles.writeAt, stepwise(writeAt));
}
