// This folder serves the contents and attributes of this node's files. A file is opened here, and then read in reads.ts
// and written in writes.ts. Every access first passes through file-tokens.ts, which recalls the tokens under which
// other processes cache the file or hold writes back.
import { andThen, orElse, stepwise, wait } from '../../../base/awaitable';
import { FsError, ignoring, messageOf } from '../../../base/errors';
import { isSameFile, NO_DATA } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { toHomeBatches } from '../../../net/rpc/messages/batches';
import type { OpenedHandle } from '../../../net/rpc/messages/fields';
import { NO_TOKEN, toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { IncomingCall, PeerId } from '../../../net/rpc/rpc';
import type { Replicas } from '../../replica/replicas';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { Copier } from '../copies/copier';
import type { StoreInodes } from '../inodes';
import type { Locator } from '../names/locator';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';
import type { HomeHandles } from './handles';
import type { ShareReservations } from './share-reservations';

/** A file that is renamed more often than this while it is being opened is asked for again. */
const MAX_MOVES = 8;

type OpenRequest = RequestOf<typeof toHomeFiles.open>;

/** Opens and closes files for the federation. @returns the handler that opens one. */
export function serveOpening(
  { rpc, clock }: Context,
  { store, replication }: Pick<Replicas, 'store' | 'replication'>,
  inodes: StoreInodes,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  reservations: ShareReservations,
  locator: Pick<Locator, 'pathOf'>,
  copier: Pick<Copier, 'prepareToWrite'>,
  adaptive: AdaptiveMigration | undefined,
) {
  const { mounts } = handles;

  const closeHandle = (id: number, owner: PeerId) => {
    const handle = handles.find(id, owner);
    return handle && handles.close(handle);
  };

  const asFailure = (error: unknown) => (error instanceof FsError ? error : new FsError('EIO', messageOf(error)));

  /** @returns the failure of each, if any. */
  const closeHandles = (ids: readonly number[], owner: PeerId) =>
    Promise.all(ids.map(async (id) => (await orElse(closeHandle(id, owner), asFailure)) ?? undefined));

  /** The owner has given the call up, and will never hear of this handle. */
  const closeUnheardOf = (reply: { opened?: OpenedHandle | undefined } | undefined, owner: PeerId) => {
    if (reply?.opened) void closeHandles([reply.opened.handle], owner);
  };

  /** Replicates a file that has too few copies before it is written. @returns whether it was emptied first. */
  const giveCopies = async ({ path, isToBeEmptied }: OpenRequest, file: ReplicatedFile, call: IncomingCall) => {
    const { from, progress } = call;
    const ino = inodes.inoOf(await file.stat());
    if (file.copy?.linkAt(path) && file.copy.holders.length > 1) return false;
    await reservations.awaitExits(ino, progress);
    reservations.checkNotRunning(ino);
    if (isToBeEmptied) {
      await tokens.changing(ino, undefined, () => file.setAttributes({ size: 0 }), progress);
      await mounts.announceChange(ino, from);
    }
    await copier.prepareToWrite(path, progress);
    return isToBeEmptied;
  };

  /** A small file is read at once and goes with the reply, under a read token. */
  const readInline = stepwise(function* (
    file: ReplicatedFile,
    ino: number,
    { path, inlineBytes, near }: OpenRequest,
    from: PeerId,
  ) {
    const token = yield* wait(reader.describeOpen(file, inlineBytes > 0 ? from : undefined, path));
    const { size } = token.attributes;
    const isInline =
      token.tokenId !== NO_TOKEN && size > 0 && size <= inlineBytes && !token.secondaries?.includes(near);
    if (isInline) adaptive?.note(ino, near, 'reads', size, size);
    return { data: isInline ? yield* wait(reader.read(file, 0, size)) : NO_DATA, ...token };
  });

  const open = stepwise(function* (request: OpenRequest, call: IncomingCall) {
    const { from, progress } = call;
    const { path, access, inlineBytes, near, collision, isMounted, closes } = request;
    if (closes.length > 0) void closeHandles(closes, from);
    const file = yield* wait(store.open(path, access));
    handles.openingOrClosing.add(file);
    try {
      const wantsCopies = replication.wantedAt(path) > 1;
      // If other nodes have files of this name, none of them is touched before the first change.
      const isEmptied =
        wantsCopies && access !== 'read' && !collision && (yield* wait(giveCopies(request, file, call)));
      const askedAtWallMs = clock.wallMs();
      const { changeCount } = tokens;
      const stat = yield* wait(file.stat());
      const ino = inodes.inoOf(stat);
      adaptive?.noteOpen(ino, path, stat.size);
      const mayWrite = access !== 'read';
      if (mayWrite) yield* wait(reservations.awaitExits(ino, progress));
      const described =
        inlineBytes === 0 && tokens.isUnchangedSince(ino, changeCount)
          ? { data: NO_DATA, ...reader.describe(stat, askedAtWallMs, undefined) }
          : yield* wait(tokens.reading(ino, undefined, () => readInline(file, ino, request, from), progress));
      const isWhole = described.tokenId !== NO_TOKEN && described.data.length === described.attributes.size;
      if (request.mayOmitHandle && isWhole)
        return yield* wait(andThen(file.close(), () => ({ isEmptied, ...described })));
      const mayPassThrough = !wantsCopies && !collision;
      const use = { owner: from, near, mayPassThrough, path, collision };
      if (mayWrite) reservations.checkNotRunning(ino);
      const opened = handles.add(file, ino, access, use);
      if (isMounted) mounts.add(ino, from, described.attributes.size);
      if (opened.sharing === 'unseen') void mounts.poll(handles.get(opened.handle, from).state);
      if (opened.sharing) yield* wait(mounts.announceOpen(ino, from, mayWrite));
      return { opened, isEmptied, ...described };
    } catch (error) {
      yield* wait(file.close());
      throw error;
    } finally {
      handles.openingOrClosing.delete(file);
    }
  });
  rpc.handle(toHomeFiles.open, open, closeUnheardOf);

  /** @returns `undefined` unless `path` leads to that file. */
  const openIfAt = async (path: Path, request: RequestOf<typeof toHomeFiles.openByIdentity>, from: PeerId) => {
    const file = await orElse(
      store.open(path, 'read'),
      ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EISDIR', 'ENXIO', 'EACCES'),
    );
    if (!file) return undefined;
    handles.openingOrClosing.add(file);
    let opened;
    try {
      const attributes = inodes.attributesOf(await file.stat());
      if (!isSameFile(attributes, request)) return undefined;
      const { ino, size } = attributes;
      // Its opener's kernel goes by the rights that came with the token.
      file.rightsAtOpen = request.rights;
      opened = handles.add(file, ino, 'read', { owner: from, near: request.near, mayPassThrough: false, path });
      if (request.isMounted) mounts.add(ino, from, size);
      if (opened.sharing === 'unseen') void mounts.poll(handles.get(opened.handle, from).state);
      if (opened.sharing) await mounts.announceOpen(ino, from, false);
      return opened;
    } finally {
      if (!opened) await file.close();
      handles.openingOrClosing.delete(file);
    }
  };

  const openByIdentity = async (
    request: RequestOf<typeof toHomeFiles.openByIdentity>,
    { from, progress }: IncomingCall,
  ) => {
    let path: Path | undefined = request.lastPath;
    for (let moves = 0; moves < MAX_MOVES; moves++) {
      const opened = await openIfAt(path, request, from);
      if (opened) return { opened };
      const tried: Path = path;
      path = await locator.pathOf(request, tried, progress);
      if (path === undefined || (path === tried && moves > 1)) return {};
    }
    throw new FsError('EIO', 'the file is renamed faster than it can be followed');
  };
  rpc.handle(toHomeFiles.openByIdentity, openByIdentity, closeUnheardOf);

  const openNameless = async (
    { handle: id, access }: RequestOf<typeof toHomeFiles.openNameless>,
    { from }: IncomingCall,
  ) => {
    const { file: held, near } = handles.get(id, from);
    const file = await held.reopen(access);
    try {
      const stat = await file.stat();
      const attributes = inodes.attributesOf(stat);
      const use = { owner: from, near, mayPassThrough: false, path: undefined };
      if (stat.nlink === 0) return { file: { opened: handles.add(file, attributes.ino, access, use), attributes } };
    } catch (error) {
      await file.close();
      throw error;
    }
    await file.close();
    return {};
  };
  rpc.handle(toHomeFiles.openNameless, openNameless, ({ file }, from) => closeUnheardOf(file, from));

  rpc.handle(toHomeFiles.claim, ({ handle: id, near, isMounted }, { from }) => {
    const handle = handles.find(id, from);
    if (handle) handle.near = near;
    if (handle && isMounted) mounts.addLate(handle.state.ino, from);
  });

  rpc.handle(toHomeBatches.close, async ({ handles: ids }, { from }) => ({ failures: await closeHandles(ids, from) }));

  rpc.handle(toHomeFiles.close, ({ handle }, { from }) => closeHandle(handle, from));

  return open;
}
