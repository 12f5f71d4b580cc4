import type { Attributes } from '../../../base/files/attributes';
import { join, type Path } from '../../../base/path';
import type { Entry, FileSystem, Lookup, Validity } from '../../../federal/file-system';
import type { DentryTable } from '../cache/dentry-table';
import type { EntryName, Inode } from '../cache/inode';
import type { InodeResolver } from '../cache/inode-resolver';
import type { InodeTable } from '../cache/inode-table';
import type { KernelCache } from '../cache/kernel-cache';
import { UNKNOWN_INO } from '../protocol';
import { encodeListing, encodeOpened, listedBytes, type ListingEntry } from '../replies';
import type { Arguments } from '../requests';
import { type Handlers, HandleTable } from './handlers';

/** They are all looked up at once. */
const MAX_ENTRIES_PER_REPLY = 256;
const DOT_COOKIE = 1;
const DOT_DOT_COOKIE = 2;

/** An open directory, with the page of it that is being read. */
interface Cursor {
  readonly id: number;
  /** The page has every entry whose cookie is above this, up to its last. */
  after: number;
  entries: readonly Entry[];
  isLast: boolean;
}

/** The operations on an open directory. An offset is the cookie of the entry before it. */
export function listingHandlers(
  fileSystem: FileSystem,
  inodes: InodeTable,
  dentries: DentryTable,
  resolver: InodeResolver,
  cache: KernelCache,
) {
  const cursors = new HandleTable<Cursor>(inodes.firstId);

  async function read(nodeId: number, { handle, offset, length }: Arguments<'readdir'>, isPlus: boolean) {
    const directory = inodes.get(nodeId);
    const cursor = cursors.get(handle);
    if (offset === 0) cursor.after = Infinity;
    const listed = dots(directory).filter(({ cookie }) => cookie > offset);
    const roomBytes = listed.reduce((room, { name }) => room - listedBytes(name, isPlus), length);
    let after = offset > DOT_DOT_COOKIE ? offset : 0;
    // An empty reply ends the listing, so go on past entries that have all been removed.
    do {
      const entries = fitting(await entriesAfter(directory, cursor, after, isPlus), roomBytes, isPlus);
      const last = entries.at(-1);
      if (!last) break;
      listed.push(...(await examine(nodeId, entries, isPlus)));
      after = last.cookie;
    } while (listed.length === 0);
    return encodeListing(listed, isPlus);
  }

  async function entriesAfter(directory: Inode, cursor: Cursor, after: number, isPlus: boolean) {
    if (after >= cursor.after) {
      const start = cursor.entries.findIndex(({ cookie }) => cookie > after);
      if (start >= 0) return cursor.entries.slice(start, start + MAX_ENTRIES_PER_REPLY);
      if (cursor.isLast) return [];
    }
    const list = (path: Path) => fileSystem.list(path, after, { numbered: isPlus ? 0 : Infinity });
    const { entries, isLast } = await resolver.inOpenDirectory(directory, list);
    Object.assign(cursor, { after, entries, isLast });
    return entries.slice(0, MAX_ENTRIES_PER_REPLY);
  }

  /** Even a plain listing needs inode numbers: `find -inum` and others trust them. */
  async function examine(nodeId: number, entries: readonly Entry[], isPlus: boolean): Promise<ListingEntry[]> {
    const directory = inodes.get(nodeId);
    const { changes } = cache;
    const lookUp = async (path: Path, { name, ino }: Entry): Promise<Lookup | undefined> => {
      if (!isPlus && ino !== undefined) return undefined;
      try {
        return await fileSystem.lookup(join(path, name));
      } catch {
        // A file on a lost node stays listed, and fails when it is used.
        return undefined;
      }
    };
    const lookups = await resolver.inOpenDirectory(directory, (path) =>
      Promise.all(entries.map((entry) => lookUp(path, entry))),
    );
    return entries.flatMap((entry, index): ListingEntry | [] => {
      const lookup = lookups[index];
      if (!lookup) return { ...entry, ino: (isPlus ? undefined : entry.ino) ?? UNKNOWN_INO };
      const { attributes } = lookup;
      if (!attributes) return [];
      const named = isPlus ? enter({ parentId: nodeId, name: entry.name }, attributes, lookup, changes) : undefined;
      return { name: entry.name, type: entry.type, cookie: entry.cookie, ino: attributes.ino, named };
    });
  }

  /** Leaves it to a lookup if the kernel would have to move or detach a directory's dentry. */
  function enter(place: EntryName, attributes: Attributes, validity: Validity, changes: number) {
    const known = inodes.withIdentity(attributes);
    if (known?.hasAliases === true || dentries.at(place) !== known?.dentries?.[0]) return undefined;
    const named = cache.entryReply(inodes.get(place.parentId), place.name, attributes, validity, changes);
    const inode = inodes.get(named.nodeId);
    if (inode.type === 'directory') dentries.enter(inode, place);
    return named;
  }

  return {
    opendir() {
      const { id } = cursors.add((id) => ({ id, after: Infinity, entries: [], isLast: false }));
      return encodeOpened({ handle: id, flags: 0, backingId: 0 });
    },

    releasedir(handle): undefined {
      cursors.take(handle);
    },

    async fsyncdir(_, { nodeId }): Promise<undefined> {
      await resolver.inOpenDirectory(inodes.get(nodeId), (path) => fileSystem.syncDirectory(path));
    },

    readdir: (request, { nodeId }) => read(nodeId, request, false),
    readdirplus: (request, { nodeId }) => read(nodeId, request, true),
  } satisfies Partial<Handlers>;
}

function dots(directory: Inode): ListingEntry[] {
  const parent = directory.links.at(-1)?.parent ?? directory;
  return [
    { name: '.', type: 'directory', cookie: DOT_COOKIE, ino: directory.attributes.ino },
    { name: '..', type: 'directory', cookie: DOT_DOT_COOKIE, ino: parent.attributes.ino },
  ];
}

function fitting(entries: readonly Entry[], roomBytes: number, isPlus: boolean): readonly Entry[] {
  let leftBytes = roomBytes;
  const count = entries.findIndex(({ name }) => (leftBytes -= listedBytes(name, isPlus)) < 0);
  return count < 0 ? entries : entries.slice(0, count);
}
