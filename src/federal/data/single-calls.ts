import { andThen, type Awaitable, orElse, trying } from '../../base/awaitable';
import { asNoAnswer, ignoring } from '../../base/errors';
import { type Identity, isSameFile } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { FileCache } from '../cache/file-cache';
import type { CachedFile } from '../cache/file-records';
import type { ChangeNotifier } from '../change-notifier';
import { checkWriteRange, type ReadResult, type SingleRead, type SingleWrite, type WriteResult } from '../file-system';
import type { Retry } from '../names/retry';
import { type FileLocation, primaryOf, type Router } from '../names/router';

const ignoringAbsence = ignoring('ENOENT', 'ENOTDIR');

/** Equal files must be compared or united first, which opening does. */
function ifPlainFile(location: FileLocation): FileLocation | undefined {
  return (location.type ?? 'file') === 'file' && !location.binding?.collides ? location : undefined;
}

/** Reads and writes a file with no handle and no token. Without a majority it declines: an open file then waits for one. */
export class SingleCalls {
  /** @param near The node that counts as local. */
  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly cache: FileCache,
    private readonly notifier: ChangeNotifier,
    private readonly near: NodeId,
  ) {}

  readAt(path: Path, file: Identity, read: SingleRead): Awaitable<ReadResult | undefined> {
    const { near } = this;
    const { rpc, membership } = this.context;
    if (membership.isCutOff) return undefined;
    const { caller, offset, length } = read;
    const attempt = (location: FileLocation) => {
      const home = primaryOf(location);
      if (!ifPlainFile(location)) return undefined;
      const cached = home === rpc.self ? undefined : this.cache.at(path, location.binding).file;
      if (cached && this.isWorthCaching(cached, read)) return undefined;
      const request = { path, file, caller, near, offset, length };
      return andThen(rpc.invoke(home, toHomeFiles.readAt, request, location.progress), ({ attributes, data }) => {
        if (cached && isSameFile(attributes, cached.attributes)) cached.isReadable = true;
        return attributes && { attributes, data };
      });
    };
    return orElse(this.router.at(path, 'look', attempt), asNoAnswer);
  }

  writeAt(path: Path, file: Identity, { caller, data, offset, sync }: SingleWrite): Awaitable<WriteResult | undefined> {
    const { router, near } = this;
    const { rpc, membership } = this.context;
    if (membership.isCutOff) return undefined;
    const request = { path, file, caller, near, operation: router.retrier.newOperation(), offset, sync, data };
    let isSent = false;
    const send = (location: FileLocation | undefined) => {
      if (!location) return undefined;
      const home = primaryOf(location);
      isSent = true;
      const sending = () => rpc.invoke(home, toHomeFiles.writeAt, request, location.progress);
      return andThen(this.changing(file.ino, home, sending), ({ written }) => written);
    };
    // The home checks the file's identity. So the name's token need not last, and its recall need not wait for the disk.
    const attempt = (retry?: Retry) => andThen(router.route(path, 'look', ifPlainFile, retry), send);
    return trying(() => {
      checkWriteRange(data, offset);
      return orElse(router.retrier.run(attempt, [path]), (error) => (isSent ? ignoringAbsence : asNoAnswer)(error));
    });
  }

  /**
   * Caching costs a watch and a recall, which one piece of a file does not repay. It pays for a file that is read again
   * before it changes, and for one that is read whole, whose neighbours may follow. A near copy needs no request at all.
   */
  private isWorthCaching({ isReadable, attributes, secondaries }: CachedFile, { offset, length }: SingleRead): boolean {
    return isReadable || (offset === 0 && length >= attributes.size) || secondaries?.includes(this.near) === true;
  }

  /** The home recalls nothing from the process that writes, which has to see to its own caches and held writes. */
  private changing<T>(ino: number, home: NodeId, work: () => Awaitable<T>): Awaitable<T> {
    const isCached = home !== this.context.rpc.self || this.cache.isAttached(ino);
    return this.notifier.changingFile(ino, isCached ? () => this.changingCached(ino, work) : work);
  }

  private async changingCached<T>(ino: number, work: () => Awaitable<T>): Promise<T> {
    const writeBehind = this.cache.attach(ino);
    try {
      return await writeBehind.changing(work);
    } finally {
      this.cache.detach(ino);
    }
  }
}
