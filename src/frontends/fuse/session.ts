import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Awaitable, trying } from '../../base/awaitable';
import { BusyPoller } from '../../base/busy-poller';
import { codeOf, ERRNO, FsError, LostNodeError, messageOf } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import { endSlabWith, freeSlab, takeSlabAfter } from '../../base/files/slabs';
import type { Log } from '../../base/log';
import type { FileSystem } from '../../federal/file-system';
import { fuseAddon, type FuseDevice } from './addon';
import { DentryTable } from './cache/dentry-table';
import { DirectoryMover, LookupThread } from './cache/directory-mover';
import type { FuseHandle } from './cache/inode';
import { InodeResolver } from './cache/inode-resolver';
import { InodeTable } from './cache/inode-table';
import { KernelCache } from './cache/kernel-cache';
import { Notifier } from './cache/notifier';
import { PageCache } from './cache/page-cache';
import { SharedMemoryGuard } from './cache/shared-memory';
import { StaleRetries } from './cache/stale-retries';
import { InodeTrimmer } from './cache/trimmer';
import type { KernelMount } from './kernel-mount';
import { attributeHandlers } from './operations/attributes';
import { dataHandlers } from './operations/data';
import { HandleManager } from './operations/handle-manager';
import { type HandlerResult, type Handlers, HandleTable, NO_REPLY } from './operations/handlers';
import { listingHandlers } from './operations/listings';
import { Locks } from './operations/locks';
import { nameHandlers } from './operations/names';
import { openHandlers } from './operations/opens';
import { FEATURE, MAJOR_VERSION, OLDEST_MINOR_VERSION, PRUNE_MINOR_VERSION, ROOT_ID } from './protocol';
import { encodeInit, encodeSpace } from './replies';
import { type Arguments, decodeArguments, decodeHeader, type Operation, type RequestHeader } from './requests';
import type { NegotiatedInit } from './standby';

/** What comes before the data in a write request. */
const WRITE_HEADER_BYTES = 80;
/** A smaller write is copied out of the buffer; a larger one keeps it. */
const KEEP_BUFFER_BYTES = 32 * 1024;
/** On a mount that is never idle, the number of requests that may be ahead of one that has just been queued. */
const MAX_QUEUED_REQUESTS = 4096;
const BUSY_POLL_MS = 0.05;
const WANTED_FEATURES = Object.values(FEATURE).reduce((all, feature) => all | feature);
const NOT_SERVED = new FsError('ENOSYS');
const FROM_EARLIER_SERVER = new FsError('ESTALE');

/** Above every id of an earlier server on this connection, since no server gives out more than one in a microsecond. */
const firstIdOfSuccessor = () => Number(process.hrtime.bigint() / 1000n);

/** One connection to the kernel: wires the caches and the handlers together, reads requests and sends the replies. */
export class FuseSession {
  /** Resolves once the kernel has agreed on the protocol; rejects if it cannot. */
  readonly ready: Promise<NegotiatedInit>;
  /** Resolves when the kernel has dropped the connection, as it does after an unmount. */
  readonly disconnected: Promise<void>;

  private readonly device: FuseDevice;
  private readonly poller: BusyPoller<number>;
  private readonly notifiers: Notifier[] = [];
  private readonly inodes: InodeTable;
  private readonly retries = new StaleRetries();
  private readonly mover: DirectoryMover;
  private readonly locks: Locks;
  private readonly handleManager: HandleManager;
  private readonly trimmer: InodeTrimmer;
  private readonly handlers: Handlers;
  private readonly unwatch: () => void;
  private readonly stopListening: () => void;

  /** A write's data lands in a slab, from which it can be sent as it is. */
  private buffer = takeSlabAfter(WRITE_HEADER_BYTES);
  private unanswered = 0;
  private isOpen = true;
  private onReady!: (negotiated: NegotiatedInit) => void;
  private onRefused!: (error: Error) => void;
  private onDisconnected!: () => void;
  private onIdle: (() => void) | undefined;

  constructor(
    { connection: fd, path: mountPoint, negotiated }: Pick<KernelMount, 'connection' | 'path' | 'negotiated'>,
    fileSystem: FileSystem,
    root: Attributes,
    maxCopiedBytes: number,
    private readonly log: Log,
  ) {
    this.ready = new Promise((resolve, reject) => ([this.onReady, this.onRefused] = [resolve, reject]));
    this.disconnected = new Promise((resolve) => (this.onDisconnected = resolve));
    this.device = new (fuseAddon().Device)(fuseAddon().cloneDevice(fd), () => this.serveOne());
    this.poller = new BusyPoller(BUSY_POLL_MS, () => {
      const length = this.device.read(this.buffer);
      return length === -ERRNO.EAGAIN ? undefined : length;
    });

    const inodes = (this.inodes = new InodeTable(root, negotiated && firstIdOfSuccessor()));
    // Each notifier has a thread of its own, since the invalidation of a name can wait long for its directory's lock.
    const forNames = this.startNotifier(fd);
    const pages = new PageCache(this.startNotifier(fd), maxCopiedBytes, () => this.readRequests());
    this.trimmer = new InodeTrimmer(inodes, this.startNotifier(fd));
    const cache = new KernelCache(inodes, pages, this.device, forNames, this.trimmer);
    const { retries } = this;
    const dentries = new DentryTable(inodes);
    const resolver = new InodeResolver(fileSystem, inodes, cache, retries, (moved) => void this.mover.move(moved));
    const lookupThread = new LookupThread(mountPoint);
    const mover = (this.mover = new DirectoryMover(inodes, dentries, resolver, retries, lookupThread, forNames));
    const sharedMemory = new SharedMemoryGuard(fileSystem, inodes, log);

    const handles = new HandleTable<FuseHandle>(inodes.firstId);
    const locks = (this.locks = new Locks(handles, cache, pages, sharedMemory));
    this.handleManager = new HandleManager(handles, pages, sharedMemory, locks, this.device);
    this.handlers = {
      ...nameHandlers(fileSystem, inodes, dentries, resolver, cache, mover, retries),
      ...listingHandlers(fileSystem, inodes, dentries, resolver, cache),
      ...attributeHandlers(fileSystem, inodes, resolver, cache, pages, mover, retries),
      ...openHandlers(fileSystem, inodes, resolver, cache, mover, retries, this.handleManager),
      ...dataHandlers(handles, cache, pages, locks),
      init: (offer) => this.negotiate(offer),
      statfs: async () => encodeSpace(await fileSystem.space()),
      getlk: (request) => locks.test(request),
      setlk: (request) => locks.set(request),
      setlkw: (request, { unique }) => locks.wait(request, unique),
      interrupt(unique) {
        locks.interrupt(unique);
        return NO_REPLY;
      },
    };
    this.stopListening = fileSystem.listen({
      finishCloses: (ino) => this.finishCloses(ino),
      changed: (ino, size) => pages.changed(inodes.withIno(ino), size),
      shared: (ino) => pages.noteOpenElsewhere(inodes.withIno(ino)),
    });
    this.unwatch = fileSystem.watch({
      names: (directory, names) => cache.names(directory, names),
      tree: (directory) => cache.tree(directory),
      file: (ino) => cache.file(ino),
      directoryMoved: (ino, to) => mover.directoryMoved(ino, to),
      directoryRemoved: (ino) => mover.directoryRemoved(ino),
      rightsChanged: (ino) => mover.rightsChanged(ino),
    });
    if (negotiated) this.negotiate({ ...negotiated, features: BigInt(negotiated.features) });
  }

  /** Programs that still use the mount get errors from now on. What they have written is flushed. */
  async close(): Promise<void> {
    this.mover.close();
    await Promise.all(this.notifiers.map((notifier) => notifier.close()));
    this.isOpen = false;
    this.device.close();
    this.unwatch();
    this.stopListening();
    this.locks.interruptAll();
    if (this.unanswered > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
    this.retries.close();
    for (const result of await this.handleManager.releaseAll()) {
      if (result.status === 'rejected') this.log('error', `An open file was not flushed: ${messageOf(result.reason)}`);
    }
  }

  private startNotifier(fd: number): Notifier {
    try {
      const notifier = new Notifier(fd);
      this.notifiers.push(notifier);
      return notifier;
    } catch (error) {
      for (const notifier of this.notifiers) void notifier.close();
      this.device.close();
      throw error;
    }
  }

  private negotiate({ major, minor, readaheadBytes, features: offered }: Arguments<'init'>): HandlerResult {
    if (major !== MAJOR_VERSION || minor < OLDEST_MINOR_VERSION) {
      this.onRefused(new Error(`the kernel's FUSE protocol, ${major}.${minor}, is too old; use Linux 3.15 or later`));
      return new FsError('EPROTO');
    }
    const features = offered & WANTED_FEATURES & (process.geteuid?.() === 0 ? ~0n : ~FEATURE.passthrough);
    this.handleManager.useFeatures(features);
    this.trimmer.canPrune = minor >= PRUNE_MINOR_VERSION;
    this.log('debug', `FUSE ${major}.${minor}, ${features & FEATURE.passthrough ? 'with' : 'without'} passthrough`);
    this.onReady({ major, minor, readaheadBytes, features: String(features) });
    return encodeInit(features, readaheadBytes);
  }

  /** The kernel reports a file's last close after close(2) has returned, and only once its read-ahead has been answered. */
  private async finishCloses(ino: number): Promise<void> {
    await this.readRequests();
    const transfers = this.inodes.withIno(ino)?.pages?.transfers;
    if (transfers?.size) {
      await Promise.allSettled([...transfers]);
      await nextTurn();
      await this.readRequests();
    }
    await this.handleManager.awaitReleases(ino);
  }

  /** Resolves when the requests that the kernel has queued so far are being served. */
  private async readRequests(): Promise<void> {
    // The caller may be deep within a request, in whose midst no other must begin.
    await Promise.resolve();
    for (let count = 0; count < MAX_QUEUED_REQUESTS && this.isOpen && this.serveOne(); count++) await nextTurn();
  }

  /** @returns whether another request may be waiting. */
  private serveOne(): boolean {
    let length = this.device.read(this.buffer);
    if (length === -ERRNO.EAGAIN && this.unanswered === 0) length = this.poller.next() ?? length;
    if (length === -ERRNO.EAGAIN || length === -ERRNO.EINTR) return false;
    const header = decodeHeader(this.buffer, length);
    if (!header) {
      if (length !== -ERRNO.ENODEV) this.log('error', `The mount's device failed (read gave ${length}).`);
      this.isOpen = false;
      this.device.close();
      this.onRefused(new Error('it was unmounted at once'));
      this.onDisconnected();
      return false;
    }
    if (header.nodeId > ROOT_ID && header.nodeId < this.inodes.firstId) this.reply(header, FROM_EARLIER_SERVER);
    else if (header.operation) this.serve(header.operation, header, length);
    else this.reply(header, NOT_SERVED);
    this.trimmer.check();
    return true;
  }

  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- it pairs a handler with its arguments
  private serve<Kind extends Operation>(operation: Kind, header: RequestHeader, length: number): void {
    // A write's data must outlast the reading of further requests.
    const keepsBuffer = operation === 'write' && length >= KEEP_BUFFER_BYTES;
    const buffer = operation === 'write' && !keepsBuffer ? Buffer.from(this.buffer.subarray(0, length)) : this.buffer;
    if (keepsBuffer) {
      endSlabWith(buffer.subarray(0, length));
      this.buffer = takeSlabAfter(WRITE_HEADER_BYTES);
    }

    this.unanswered++;
    const handle = () => this.handlers[operation](decodeArguments(operation, buffer, length), header);
    const answer = trying(handle as () => Awaitable<HandlerResult>);
    const kept = keepsBuffer ? buffer : undefined;
    if (!(answer instanceof Promise)) this.finish(operation, header, answer, kept);
    else
      answer.then(
        (outcome) => this.finish(operation, header, outcome, kept),
        (error: unknown) => this.finish(operation, header, this.failure(operation, error), kept),
      );
  }

  private finish(operation: Operation, header: RequestHeader, outcome: HandlerResult, kept: Buffer | undefined): void {
    this.reply(header, outcome);
    this.retries.noteReply(header.threadId, operation, outcome);
    // A write that has timed out may still be waiting for the store, with its bytes in this buffer.
    if (kept && !(outcome instanceof FsError)) freeSlab(kept);
    if (--this.unanswered === 0) this.onIdle?.();
  }

  /** The program sees only a code, so the cause of an I/O error goes to the log. */
  private failure(operation: Operation, error: unknown): FsError {
    // On ENOSYS the kernel would never send the operation again.
    const code = codeOf(error) === 'ENOSYS' ? 'ENOTSUP' : codeOf(error);
    if ((code === 'EIO' && !(error instanceof LostNodeError)) || operation === 'release') {
      const cause = error instanceof FsError || !(error instanceof Error) ? messageOf(error) : error.stack;
      this.log('warn', `A ${operation} on the mount failed: ${cause ?? code}`);
    }
    return error instanceof FsError && error.code === code ? error : new FsError(code);
  }

  /** Sending fails only when the connection has gone, and then nobody waits. */
  private reply({ unique }: RequestHeader, outcome: HandlerResult): void {
    if (outcome instanceof FsError) this.device.send(unique, -ERRNO[outcome.code]);
    else if (Array.isArray(outcome)) this.device.send(unique, 0, ...outcome);
    else if (outcome !== NO_REPLY) this.device.send(unique, 0, outcome);
  }
}
