// This folder answers the kernel's requests, with a class for each group of FUSE operations. The table in this file says
// which method answers which request.
import { FsError } from '../../../base/errors';
import { TYPE_BITS } from '../../../base/files/attributes';
import type { Name } from '../../../base/path';
import type { InodeTable } from '../cache/inode-table';
import { encodeEntry, type ReplyBody } from '../replies';
import type { Arguments, Operation, RequestHeader } from '../requests';
import { type AttributeHandlers, isUserXattr } from './attributes';
import type { DataHandlers } from './data';
import type { ListingHandlers } from './listings';
import type { LockHandlers } from './locks';
import type { LookupHandlers } from './lookups';
import type { NameHandlers } from './names';
import type { OpenHandlers } from './opens';

/** For the requests that take none. */
export const NO_REPLY = Symbol('no reply');

/** Routine failures are returned rather than thrown, which is cheaper. */
export type HandlerResult = ReplyBody | FsError | typeof NO_REPLY;

export type Handlers = {
  readonly [Kind in Operation]: (
    request: Arguments<Kind>,
    header: RequestHeader,
  ) => HandlerResult | Promise<HandlerResult>;
};

export function dispatch<Kind extends Operation>(
  handlers: Handlers,
  operation: Kind,
  request: Arguments<Kind>,
  header: RequestHeader,
): HandlerResult | Promise<HandlerResult> {
  return handlers[operation](request, header);
}

const MISSING = new FsError('ENOENT');
const UNSUPPORTED = new FsError('ENOTSUP');

/** What is done for each request. */
export function createHandlers(
  inodes: InodeTable,
  lookups: LookupHandlers,
  names: NameHandlers,
  listings: ListingHandlers,
  attributes: AttributeHandlers,
  opens: OpenHandlers,
  data: DataHandlers,
  locks: LockHandlers,
  others: Pick<Handlers, 'init' | 'statfs' | 'release'>,
): Handlers {
  const inode = ({ nodeId }: RequestHeader) => inodes.get(nodeId);
  const place = ({ nodeId }: RequestHeader, name: Name) => ({ parentId: nodeId, name });
  const owner = ({ uid, gid }: RequestHeader) => ({ uid, gid });

  return {
    ...others,
    forget(count, { nodeId }) {
      lookups.forget(nodeId, count);
      return NO_REPLY;
    },
    batchForget(forgotten) {
      for (const { nodeId, lookups: count } of forgotten) lookups.forget(nodeId, count);
      return NO_REPLY;
    },
    interrupt(unique) {
      locks.interrupt(unique);
      return NO_REPLY;
    },

    async lookup(name, header) {
      const named = await lookups.lookUp(place(header, name), header.threadId);
      return named ? encodeEntry(named) : MISSING;
    },
    mknod: ({ name, mode, rdev }, header) => names.make(place(header, name), { mode, rdev, ...owner(header) }),
    mkdir: ({ name, mode }, header) =>
      names.make(place(header, name), { mode: TYPE_BITS.directory | mode, ...owner(header) }),
    symlink: ({ name, target }, header) =>
      names.make(place(header, name), { mode: TYPE_BITS.symlink | 0o777, target, ...owner(header) }),
    link: (request, header) => names.link(inode(header), request, header.threadId),
    unlink: (name, header) => names.unlink(inode(header), name, header.uid),
    rmdir: (name, header) => names.rmdir(place(header, name), header.uid),
    rename: (request, header) => names.rename(request, header),
    rename2: (request, header) => names.rename(request, header),
    readlink: (_, header) => attributes.readlink(inode(header), header.threadId),
    fsyncdir: (_, header) => listings.sync(inode(header)),

    opendir: () => listings.open(),
    readdir: (request, header) => listings.read(header.nodeId, request, false),
    readdirplus: (request, header) => listings.read(header.nodeId, request, true),
    releasedir: (handle) => listings.release(handle),

    getattr(handle, header) {
      const get = () => attributes.get(inode(header), handle, header.threadId);
      return lookups.checkAlias(header.nodeId, header.threadId)?.then(get) ?? get();
    },
    setattr: (request, header) => attributes.set(inode(header), request, header),
    getxattr: (request, header) =>
      isUserXattr(request.key) ? attributes.getXattr(inode(header), request, header.threadId) : UNSUPPORTED,
    listxattr: (roomBytes, header) => attributes.listXattrs(inode(header), roomBytes, header.threadId),
    setxattr: (request, header) => attributes.setXattr(inode(header), request, header.threadId),
    removexattr: (key, header) => attributes.removeXattr(inode(header), key, header.threadId),

    open: (flags, header) => opens.open(inode(header), flags, header.threadId),
    create: (request, header) => opens.create(inode(header), request, header),
    read: (request) => data.read(request),
    write: (request, { threadId }) => data.write(request, threadId),
    flush: (request) => data.flush(request),
    fsync: (request) => data.sync(request),
    fallocate: (request) => data.allocate(request),
    lseek: (request) => data.seek(request),
    copyRange: (request) => data.copy(request),

    getlk: (request) => locks.test(request),
    setlk: (request) => locks.set(request),
    setlkw: (request, { unique }) => locks.wait(request, unique),
  };
}
