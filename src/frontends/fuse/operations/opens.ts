import { orElse, type Steps, stepwise, wait } from '../../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { type AccessMode, type Attributes, haveSameRights } from '../../../base/files/attributes';
import { checkOpen, modeWithoutSetId } from '../../../base/files/permissions';
import { groupsOf } from '../../../base/host/processes';
import { join, type Path, ROOT } from '../../../base/path';
import type { FileSystem, OpenFile } from '../../../federal/file-system';
import type { DirectoryMover } from '../cache/directory-mover';
import { type Inode, isReadWrite, SharedFile } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import type { KernelCache } from '../cache/kernel-cache';
import type { StaleRetries } from '../cache/stale-retries';
import { encodeCreated, encodeOpened } from '../replies';
import type { OpenFlags, RequestHeader } from '../requests';
import type { HandleManager } from './handle-manager';
import type { Handlers } from './handlers';

const NOT_REGULAR = ['ELOOP', 'EISDIR', 'ENXIO'] as const;
const ignoreOtherThanFile = ignoring('ENOENT', 'ENOTDIR', ...NOT_REGULAR);

/** Opens, creates and closes regular files. */
export function openHandlers(
  fileSystem: FileSystem,
  inodes: InodeTable,
  resolver: InodeResolver,
  cache: KernelCache,
  mover: DirectoryMover,
  retries: StaleRetries,
  handleManager: HandleManager,
) {
  /** Another program has changed the file's mode or owner since the kernel last looked, and the home reports only later changes. */
  async function renewRights(inode: Inode): Promise<void> {
    await cache.invalidateAttributes(inode);
    // The kernel discards attributes that cross a write, so it must have them before the open returns.
    await mover.rightsChanged(inode.attributes.ino);
  }

  const openFile = stepwise(function* (inode: Inode, access: AccessMode, threadId: number): Steps<SharedFile> {
    const known = inodes.pathOf(inode);
    const atKnownPath = known && (yield* wait(orElse(openAt(known, inode, access), ignoring('ENOENT'))));
    if (atKnownPath) return atKnownPath;
    const found = yield* wait(resolver.atFile(inode, threadId, (path) => openAt(path, inode, access)));
    if (found) return found.result;

    // It has been removed or replaced since the kernel found it. A writer that came by a name must get the file that has
    // the name now, or its writes would go with the old one. One that came through /proc comes back to this file.
    if (access !== 'read') retries.retryForFile(threadId, inode);
    const held =
      (inode.findHandle(isReadWrite) ?? inode.findHandle())?.shared ?? retries.pinnedFor(threadId, inode)?.file;
    if (held) return held.reopen(access);
    return resolver.failAsGone(inode, threadId);
  });

  /** @throws ENOENT if that is not the file's path. */
  const openAt = stepwise(function* (path: Path, inode: Inode, access: AccessMode): Steps<SharedFile> {
    const file = yield* wait(orElse(fileSystem.open(path, { access }), ignoreOtherThanFile));
    if (file && inode.is(file.attributes)) return new SharedFile(file, access);
    yield* wait(file?.close());
    throw new FsError('ENOENT');
  });

  /** For a file that another node made after the kernel looked. The kernel believes it new, and checks nothing. */
  async function takeOver(file: OpenFile, path: Path, flags: OpenFlags, caller: RequestHeader): Promise<Attributes> {
    const { attributes } = file;
    const { uid, gid, threadId } = caller;
    // A request does not carry the caller's other groups.
    const groups = uid === 0 || uid === attributes.uid ? [] : groupsOf(threadId);
    checkOpen(attributes, { uid, gid, groups }, flags.access, flags.truncates);
    if (!flags.truncates) return attributes;
    const changes = { size: 0, mtimeNs: 'now', mode: uid === 0 ? undefined : modeWithoutSetId(attributes) } as const;
    if (flags.access !== 'read') return file.setAttributes(changes);
    await fileSystem.setAttributes(path, changes);
    return (await file.stat()).attributes;
  }

  return {
    open: stepwise(function* (flags, { nodeId, threadId }) {
      const inode = inodes.get(nodeId);
      yield* wait(handleManager.awaitLockersReleases(inode));
      const { changes } = cache;
      const shared = yield* wait(openFile(inode, flags.access, threadId));
      try {
        const fd = yield* wait(handleManager.borrowDescriptor(shared.file, inode));
        if (fd === undefined && changes === cache.changes) handleManager.fillPages(inode, shared.file);
        const opened = handleManager.register(inode, shared.share(), flags, fd);
        yield* wait(handleManager.prepare(opened, flags));
        if (cache.isDoubted(inode)) yield* wait(cache.withdrawInstead(inode));
        if (!haveSameRights(shared.file.attributes, inode.attributes)) yield* wait(renewRights(inode));
        return encodeOpened(opened);
      } finally {
        yield* wait(shared.release());
      }
    }),

    create: stepwise(function* ({ name, mode, flags }, caller) {
      const parent = inodes.get(caller.nodeId);
      const { access, exclusive } = flags;
      const create = { mode, uid: caller.uid, gid: caller.gid };
      const { changes } = cache;
      let file;
      let path = ROOT;
      try {
        file = yield* wait(
          resolver.inDirectory(parent, (directory, expected) =>
            fileSystem.open((path = join(directory, name)), { access, create, exclusive, expected }),
          ),
        );
        const attributes = file.created ? file.attributes : yield* wait(takeOver(file, path, flags, caller));
        const fd = yield* wait(handleManager.borrowDescriptor(file));
        const named = cache.entryReply(parent, name, attributes, file.validity, changes);
        const inode = inodes.get(named.nodeId);
        const opened = handleManager.register(inode, new SharedFile(file, access), flags, fd);
        yield* wait(handleManager.prepare(opened, flags));
        cache.noteMade(parent, name);
        return encodeCreated(named, opened);
      } catch (error) {
        yield* wait(file?.close());
        // Another node has made something else there since the kernel looked.
        if (exclusive && hasCode(error, ...NOT_REGULAR)) throw new FsError('EEXIST');
        if (hasCode(error, 'ELOOP', 'ENXIO')) retries.retryOnce(caller.threadId);
        throw error;
      }
    }),

    release: (handle) => handleManager.release(handle),
  } satisfies Partial<Handlers>;
}
