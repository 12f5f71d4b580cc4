import { andThen, type Awaitable, orElse, type Steps, stepwise, wait } from '../../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { type AccessMode, type Attributes, type NewFile, TYPE_BITS, typeOf } from '../../../base/files/attributes';
import { isStickyFor } from '../../../base/files/permissions';
import { join, type Name, type Path } from '../../../base/path';
import type { FileSystem, Lookup } from '../../../federal/file-system';
import type { DentryTable } from '../cache/dentry-table';
import type { DirectoryMover } from '../cache/directory-mover';
import { type Dentry, type EntryName, type Inode, type InodeLink, SharedFile } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import { type KernelCache, UNCACHEABLE } from '../cache/kernel-cache';
import { type PinnedFile, type StaleRetries, unpin } from '../cache/stale-retries';
import { encodeEntry, encodeMiss, type EntryReply } from '../replies';
import type { Arguments, RequestHeader } from '../requests';
import { type HandlerResult, type Handlers, NO_REPLY } from './handlers';

const MAX_ATTEMPTS = 4;
const MISSING = new FsError('ENOENT');

type Answer = Lookup & { readonly pinned?: PinnedFile };

/** The operations that look up, make, move and remove names. */
export function nameHandlers(
  fileSystem: FileSystem,
  inodes: InodeTable,
  dentries: DentryTable,
  resolver: InodeResolver,
  cache: KernelCache,
  mover: DirectoryMover,
  retries: StaleRetries,
) {
  let renamesBegun = 0;
  let renamesEnded = 0;

  const lookUp = stepwise(function* (place: EntryName, threadId: number): Steps<HandlerResult> {
    const { name } = place;
    const parent = inodes.get(place.parentId);
    const checked = dentries.checkedAt(place);
    const isRetry = retries.isRetry(threadId, parent, place);
    mover.aliasesGiven.delete(threadId);
    let named: EntryReply | undefined;
    try {
      for (let attempt = 1; ; attempt++) {
        const { changes } = cache;
        const endedBefore = renamesEnded;
        const before = inodes.pathOf(parent);
        const known = parent.children?.get(name);
        const answer: Answer = yield* wait(
          isRetry ? findAndPin(parent, place, threadId) : resolver.lookUp(parent, name),
        );
        const { attributes, pinned } = answer;

        // The kernel renews a name without any lock, so a rename through this mount may have overtaken the answer.
        if (renamesBegun > endedBefore && attempt < MAX_ATTEMPTS) {
          if (!attributes) yield* wait(resolver.find(parent));
          if (inodes.pathOf(parent) !== before || parent.children?.get(name) !== known) {
            if (pinned) unpin(pinned);
            continue;
          }
        }
        if (!attributes) {
          if (known) inodes.unbind(known);
          return known || isRetry ? MISSING : miss(parent, name, answer, changes);
        }
        if (typeOf(attributes.mode) !== 'directory') {
          if (pinned) cache.suspendNameCaching(parent);
          named = cache.entryReply(parent, name, attributes, answer, changes);
          if (pinned) retries.pin(threadId, inodes.get(named.nodeId), pinned);
          return encodeEntry(named);
        }
        const directory = inodes.withIdentity(attributes);
        const arrival = directory && !mover.isLookupThread(threadId) ? mover.arrivalOf(directory) : undefined;
        if (arrival && attempt < MAX_ATTEMPTS) yield* wait(arrival);
        else return encodeEntry((named = yield* wait(nameDirectory(place, attributes, answer, changes, threadId))));
      }
    } finally {
      // Given another node id, the kernel detaches the dentry that it was checking, even if that has been moved since.
      if (checked && checked.nodeId !== named?.nodeId && checked.inode.attributes.nlink > 0) {
        if (!(mover.isLookupThread(threadId) && mover.isWalkingTo(checked.inode))) void mover.move(checked.inode);
      }
    }
  });

  function miss(parent: Inode, name: Name, lookup: Lookup, changes: number): Awaitable<HandlerResult> {
    if (!cache.mayCacheMiss(parent, lookup, changes)) return MISSING;
    return andThen(resolver.isInPlace(parent), (isInPlace) => {
      const missMs = isInPlace ? cache.missMs(parent, name, lookup, changes) : 0;
      return missMs > 0 ? encodeMiss(missMs) : MISSING;
    });
  }

  const nameDirectory = stepwise(function* (
    place: EntryName,
    attributes: Attributes,
    lookup: Lookup,
    changes: number,
    threadId: number,
  ): Steps<EntryReply> {
    const parent = inodes.get(place.parentId);
    const directory = inodes.bind(parent, place.name, attributes).inode;
    retries.noteDirectory(threadId, directory, place);
    const isLookupThread = mover.isLookupThread(threadId);
    const offered = isLookupThread ? mover.offer(directory, place) : undefined;
    if (offered) return cache.entryReply(parent, place.name, attributes);

    // The walk is for another directory, and this one has to be moved first.
    if (isLookupThread && dentries.isElsewhere(directory, place)) throw new FsError('EAGAIN');

    const hadAliases = directory.hasAliases;
    const dentry = dentries.enter(directory, place);
    const { nodeId } = dentry;
    // The first dentry is moved here, unless the parent is itself an alias.
    if (nodeId !== directory.id && place.parentId === parent.id && !isLookupThread) {
      mover.aliasesGiven.set(threadId, { alias: dentry, moved: mover.move(directory) });
    }
    const named = cache.entryReply(parent, place.name, attributes, lookup, changes);
    if (directory.hasAliases && !hadAliases) yield* wait(cache.takeBackFrom(directory));
    return nodeId === named.nodeId ? named : { ...named, nodeId };
  });

  async function findAndPin(parent: Inode, place: EntryName, threadId: number): Promise<Answer> {
    for (;;) {
      const lookup = await resolver.lookUp(parent, place.name);
      const type = lookup.attributes && typeOf(lookup.attributes.mode);
      if (type !== 'symlink' && !(type === 'file' && retries.reachesFile(threadId, place))) return lookup;
      try {
        return await resolver.inDirectory(parent, (path) => pin(path, place.name, lookup, type));
      } catch (error) {
        // Any other failure is for the call itself to meet, if it needs the file's contents.
        if (!(error instanceof FsError)) throw error;
        if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EINVAL', 'EISDIR', 'ELOOP', 'ENXIO'))
          return { ...lookup, pinned: {} };
      }
    }
  }

  async function pin(directory: Path, name: Name, lookup: Lookup, type: 'file' | 'symlink'): Promise<Answer> {
    const path = join(directory, name);
    if (type === 'symlink') return { ...lookup, pinned: { target: await fileSystem.readlink(path) } };
    const open = async (access: AccessMode) => new SharedFile(await fileSystem.open(path, { access }), access);
    const shared = (await open('read').catch(ignoring('EACCES'))) ?? (await open('write'));
    return { ...UNCACHEABLE, attributes: shared.file.attributes, pinned: { file: shared } };
  }

  const make = stepwise(function* (
    { nodeId: parentId, uid, gid }: RequestHeader,
    name: Name,
    file: Omit<NewFile, 'uid' | 'gid'>,
  ) {
    const parent = inodes.get(parentId);
    const attributes = yield* wait(
      resolver.inDirectory(parent, (path, expected) =>
        fileSystem.make(join(path, name), { ...file, uid, gid }, expected),
      ),
    );
    cache.noteMade(parent, name);
    const named = cache.entryReply(parent, name, attributes);
    const inode = inodes.get(named.nodeId);
    const place = { parentId, name };
    return encodeEntry(inode.type === 'directory' ? { ...named, nodeId: dentries.enter(inode, place).nodeId } : named);
  });

  const rename = stepwise(function* (request: Arguments<'rename'>, header: RequestHeader): Steps<void> {
    const { name, newParent, newName, replace } = request;
    const from = { parentId: header.nodeId, name };
    const to = { parentId: newParent, name: newName };
    const [parent, target] = [inodes.get(from.parentId), inodes.get(to.parentId)];
    const link = parent.children?.get(name);
    const replaced = target.children?.get(newName);
    const [dentry, victim] = [dentries.at(from), dentries.at(to)];
    yield* wait(checkSticky(link, header.uid));
    yield* wait(checkSticky(replaced, header.uid));
    const renameInTree = () =>
      resolver.inDirectories([parent, target], (paths, expected) => {
        const [fromPath, toPath] = [join(paths[0] as Path, name), join(paths[1] as Path, newName)];
        const work = () => fileSystem.rename(fromPath, toPath, replace, expected);
        return dentry ? mover.during({ moved: dentry.inode, to: toPath, removed: replaced?.inode }, work) : work();
      });
    let moved;
    renamesBegun++;
    try {
      yield* wait(orElse(renameInTree(), (error: unknown) => fail(error, [from, to])));
      inodes.remove(replaced);
      retireDentry(victim);
      if (dentry) dentries.rename(dentry, to);
      moved = link && inodes.move(link, target, newName);
    } finally {
      renamesEnded++;
    }
    if (moved) yield* wait(cache.moved(moved));
  });

  /**
   * After a directory's removal the kernel refuses every use of its node id. If another node had just put a different directory under
   * the name, this one lives on, and needs a new id.
   */
  function retireDentry(dentry: Dentry | undefined): void {
    if (!dentry) return;
    dentries.vacate(dentry);
    inodes.removeDirectory(dentry.inode);
  }

  /** On ENOENT the kernel detaches the dentries of both names, though their directories may live on. */
  function fail(error: unknown, places: readonly EntryName[]): never {
    for (const place of hasCode(error, 'ENOENT') ? places : []) {
      const dentry = dentries.at(place);
      if (dentry) void mover.move(dentry.inode);
    }
    throw error;
  }

  /** The kernel has applied the sticky bit, but perhaps to an owner that another node has changed since. */
  function checkSticky(link: InodeLink | undefined, uid: number): Awaitable<void> {
    if (!link?.inode.mayPassAsOwner(uid)) return;
    const { parent, name } = link;
    if (!isStickyFor(parent.attributes, uid)) return;
    const examining = resolver.inDirectory(parent, (path) => fileSystem.stat(join(path, name)));
    return andThen(examining, (file) => {
      if (file.uid !== uid) throw new FsError('EPERM');
    });
  }

  return {
    mknod: ({ name, mode, rdev }, header) => make(header, name, { mode, rdev }),
    mkdir: ({ name, mode }, header) => make(header, name, { mode: TYPE_BITS.directory | mode }),
    symlink: ({ name, target }, header) => make(header, name, { mode: TYPE_BITS.symlink | 0o777, target }),
    rename,
    rename2: rename,

    lookup: (name, { nodeId, threadId }) => lookUp({ parentId: nodeId, name }, threadId),

    forget(count, { nodeId }) {
      dentries.forget(nodeId, count);
      return NO_REPLY;
    },

    batchForget(forgotten) {
      for (const { nodeId, lookups } of forgotten) dentries.forget(nodeId, lookups);
      return NO_REPLY;
    },

    async link({ source: sourceId, name }, { nodeId, threadId }) {
      const parent = inodes.get(nodeId);
      const inode = inodes.get(sourceId);
      const linked = await resolver.atFile(inode, threadId, (from, source = []) =>
        resolver.inDirectory(parent, (path, target = []) =>
          fileSystem.link(from, join(path, name), [...source, ...target]),
        ),
      );
      if (!linked) return resolver.failAsGone(inode, threadId);
      cache.noteMade(parent, name);
      return encodeEntry(cache.entryReply(parent, name, linked.result));
    },

    unlink: stepwise(function* (name, { nodeId, uid }): Steps<void> {
      const parent = inodes.get(nodeId);
      const link = parent.children?.get(name);
      yield* wait(checkSticky(link, uid));
      yield* wait(resolver.inDirectory(parent, (path, expected) => fileSystem.unlink(join(path, name), expected)));
      inodes.remove(link);
    }),

    rmdir: stepwise(function* (name, { nodeId, uid }): Steps<void> {
      const place = { parentId: nodeId, name };
      const parent = inodes.get(nodeId);
      const link = parent.children?.get(name);
      const dentry = dentries.at(place);
      yield* wait(checkSticky(link, uid));
      const remove = () =>
        resolver.inDirectory(parent, (path, expected) => fileSystem.rmdir(join(path, name), expected));
      yield* wait(orElse(mover.during({ removed: link?.inode }, remove), (error: unknown) => fail(error, [place])));
      inodes.remove(link);
      retireDentry(dentry);
    }),
  } satisfies Partial<Handlers>;
}
