import { LRUCache } from 'lru-cache';
import { succeedsWithin, systemClock } from '../../../base/clock';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { type AccessMode, type Attributes, typeOf } from '../../../base/files/attributes';
import { join, type Name, type Path } from '../../../base/path';
import type { FileSystem, Lookup } from '../../../federal/file-system';
import type { DentryTable } from '../cache/dentry-table';
import type { DirectoryMover } from '../cache/directory-mover';
import { type Dentry, type EntryName, type Inode, SharedFile } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import { type KernelCache, UNCACHEABLE } from '../cache/kernel-cache';
import { type PinnedFile, type StaleRetries, unpin } from '../cache/stale-retries';
import type { EntryReply } from '../replies';

const MAX_ATTEMPTS = 4;
const MAX_THREADS = 1024;
const MAX_MOVE_WAIT_MS = 500;

type Answer = Lookup & { readonly pinned?: PinnedFile };

/** Answers the kernel's lookups of names. */
export class Lookups {
  private renamesBegun = 0;
  private renamesEnded = 0;
  /** By thread, if its latest lookup gave a directory's alias while the first dentry was being moved to that name. */
  private readonly aliasesGiven = new LRUCache<number, { alias: Dentry; moved: Promise<void> }>({ max: MAX_THREADS });

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly inodes: InodeTable,
    private readonly dentries: DentryTable,
    private readonly resolver: InodeResolver,
    private readonly cache: KernelCache,
    private readonly mover: DirectoryMover,
    private readonly retries: StaleRetries,
  ) {}

  /** @returns `undefined` for a miss, which is too common to throw. */
  async lookUp(place: EntryName, threadId: number): Promise<EntryReply | undefined> {
    const { inodes, dentries, resolver, cache, mover, retries } = this;
    const { name } = place;
    const parent = inodes.get(place.parentId);
    const checked = dentries.checkedAt(place);
    const isRetry = retries.isRetry(threadId, parent, place);
    this.aliasesGiven.delete(threadId);
    let named: EntryReply | undefined;
    try {
      for (let attempt = 1; ; attempt++) {
        const { changes } = cache;
        const { renamesEnded } = this;
        const before = inodes.pathOf(parent);
        const known = parent.children?.get(name);
        const answer: Answer = await (isRetry
          ? this.findAndPin(parent, place, threadId)
          : resolver.lookUp(parent, name));
        const { attributes, pinned } = answer;

        // The kernel renews a name without any lock, so a rename through this mount may have overtaken the answer.
        if (this.renamesBegun > renamesEnded && attempt < MAX_ATTEMPTS) {
          if (!attributes) await resolver.find(parent);
          if (inodes.pathOf(parent) !== before || parent.children?.get(name) !== known) {
            if (pinned) unpin(pinned);
            continue;
          }
        }
        if (!attributes) {
          if (known) inodes.unbind(known);
          return undefined;
        }
        if (typeOf(attributes.mode) !== 'directory') {
          if (pinned) cache.suspendNameCaching(parent);
          named = cache.entryReply(parent, name, attributes, answer, changes);
          if (pinned) retries.pin(threadId, inodes.get(named.nodeId), pinned);
          return named;
        }
        const directory = inodes.withIdentity(attributes);
        const arrival = directory && !mover.isLookupThread(threadId) ? mover.arrivalOf(directory) : undefined;
        if (arrival && attempt < MAX_ATTEMPTS) await arrival;
        else return (named = await this.nameDirectory(place, attributes, answer, changes, threadId));
      }
    } finally {
      // Given another node id, the kernel detaches the dentry that it was checking, even if that has been moved since.
      if (checked && checked.nodeId !== named?.nodeId && checked.inode.attributes.nlink > 0) {
        if (!(mover.isLookupThread(threadId) && mover.isWalkingTo(checked.inode))) void mover.move(checked.inode);
      }
    }
  }

  /**
   * Before a request for attributes. If it follows the lookup of an alias at once, the thread is about to enter or open
   * that directory and holds no lock, so it can wait to learn whether the alias stays.
   * @throws ESTALE if the alias has been detached, since getcwd(2) would fail there.
   */
  checkAlias(nodeId: number, threadId: number): Promise<void> | undefined {
    const given = this.aliasesGiven.size === 0 ? undefined : this.aliasesGiven.get(threadId);
    if (given) this.aliasesGiven.delete(threadId);
    if (given?.alias.nodeId !== nodeId) return undefined;
    return succeedsWithin(systemClock, MAX_MOVE_WAIT_MS, given.moved).then(() => {
      if (this.dentries.at(given.alias.place) !== given.alias) this.retries.retryOnce(threadId, given.alias.inode);
    });
  }

  /** Runs a rename through this mount, with its update of the table of inodes. */
  async renaming<T>(rename: () => Promise<T>): Promise<T> {
    this.renamesBegun++;
    try {
      return await rename();
    } finally {
      this.renamesEnded++;
    }
  }

  private async nameDirectory(
    place: EntryName,
    attributes: Attributes,
    lookup: Lookup,
    changes: number,
    threadId: number,
  ): Promise<EntryReply> {
    const { inodes, dentries, cache, mover, retries } = this;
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
      this.aliasesGiven.set(threadId, { alias: dentry, moved: mover.move(directory) });
    }
    const named = cache.entryReply(parent, place.name, attributes, lookup, changes);
    if (directory.hasAliases && !hadAliases) await cache.takeBackFrom(directory);
    return nodeId === named.nodeId ? named : { ...named, nodeId };
  }

  private async findAndPin(parent: Inode, place: EntryName, threadId: number): Promise<Answer> {
    const { resolver, retries } = this;
    for (;;) {
      const lookup = await resolver.lookUp(parent, place.name);
      const type = lookup.attributes && typeOf(lookup.attributes.mode);
      if (type !== 'symlink' && !(type === 'file' && retries.reachesFile(threadId, place))) return lookup;
      try {
        return await resolver.inDirectory(parent, (path) => this.pin(path, place.name, lookup, type));
      } catch (error) {
        // Any other failure is for the call itself to meet, if it needs the file's contents.
        if (!(error instanceof FsError)) throw error;
        if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EINVAL', 'EISDIR', 'ELOOP', 'ENXIO'))
          return { ...lookup, pinned: {} };
      }
    }
  }

  private async pin(directory: Path, name: Name, lookup: Lookup, type: 'file' | 'symlink'): Promise<Answer> {
    const path = join(directory, name);
    if (type === 'symlink') return { ...lookup, pinned: { target: await this.fileSystem.readlink(path) } };
    const open = async (access: AccessMode) => new SharedFile(await this.fileSystem.open(path, { access }), access);
    const shared = (await open('read').catch(ignoring('EACCES'))) ?? (await open('write'));
    return { ...UNCACHEABLE, attributes: shared.file.attributes, pinned: { file: shared } };
  }
}
