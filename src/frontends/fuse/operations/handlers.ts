import { TYPE_BITS } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import type { Name } from '../../../base/path';
import { DataHandlers } from './data';
import type { Context } from '../context';
import { ListingHandlers } from './listings';
import type { LockHandlers } from './locks';
import { LookupHandlers } from './lookups';
import { isUserXattr, AttributeHandlers } from './attributes';
import { NameHandlers } from './names';
import type { OpenHandlers } from './opens';
import { encodeEntry, encodeSpace, type ReplyBody } from '../replies';
import type { Arguments, RequestHeader, Operation } from '../requests';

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
  context: Context,
  opens: OpenHandlers,
  locks: LockHandlers,
  init: Handlers['init'],
): Handlers {
  const { fileSystem, inodes, dentries } = context;
  const lookups = new LookupHandlers(context);
  const names = new NameHandlers(context, lookups);
  const listings = new ListingHandlers(context);
  const metadata = new AttributeHandlers(context);
  const contents = new DataHandlers(context, locks);
  const inode = ({ nodeId }: RequestHeader) => inodes.get(nodeId);
  const place = ({ nodeId }: RequestHeader, name: Name) => ({ parentId: nodeId, name });
  const owner = ({ uid, gid }: RequestHeader) => ({ uid, gid });

  return {
    init,
    statfs: async () => encodeSpace(await fileSystem.space()),
    forget(count, { nodeId }) {
      dentries.forget(nodeId, count);
      return NO_REPLY;
    },
    batchForget(forgotten) {
      for (const { nodeId, lookups: count } of forgotten) dentries.forget(nodeId, count);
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
    readlink: (_, header) => names.readlink(inode(header), header.threadId),
    fsyncdir: (_, header) => names.syncDirectory(inode(header)),

    opendir: () => listings.open(),
    readdir: (request, header) => listings.read(header.nodeId, request, false),
    readdirplus: (request, header) => listings.read(header.nodeId, request, true),
    releasedir: (handle) => listings.release(handle),

    getattr(handle, header) {
      const get = () => metadata.get(inode(header), handle, header.threadId);
      return lookups.checkAlias(header.nodeId, header.threadId)?.then(get) ?? get();
    },
    setattr: (request, header) => metadata.set(inode(header), request, header),
    getxattr: (request, header) =>
      isUserXattr(request.key) ? metadata.getXattr(inode(header), request, header.threadId) : UNSUPPORTED,
    listxattr: (roomBytes, header) => metadata.listXattrs(inode(header), roomBytes, header.threadId),
    setxattr: (request, header) => metadata.setXattr(inode(header), request, header.threadId),
    removexattr: (key, header) => metadata.removeXattr(inode(header), key, header.threadId),

    open: (flags, header) => opens.open(inode(header), flags, header.threadId),
    create: (request, header) => opens.create(inode(header), request, header),
    release: (handle) => opens.release(handle),
    read: (request) => contents.read(request),
    write: (request, { threadId }) => contents.write(request, threadId),
    flush: (request) => contents.flush(request),
    fsync: (request) => contents.sync(request),
    fallocate: (request) => contents.allocate(request),
    lseek: (request) => contents.seek(request),
    copyRange: (request) => contents.copy(request),

    getlk: (request) => locks.test(request),
    setlk: (request) => locks.set(request),
    setlkw: (request, { unique }) => locks.wait(request, unique),
  };
}
