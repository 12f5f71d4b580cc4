import { FsError } from '../../../base/errors';
import type { ShareReservation } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { patiently, succeedsWithinLease } from '../../../cluster/timing';
import type { WireLock } from '../../../net/rpc/messages/fields';
import { toOpener } from '../../../net/rpc/messages/holder';
import type { PeerId } from '../../../net/rpc/rpc';
import type { HomeHandle, HomeHandles } from './handles';

type Conflicts = (other: HomeHandle) => boolean;

const isRunning: Conflicts = ({ reservation }) => reservation === 'execute';
const isWritable: Conflicts = ({ access }) => access !== 'read';

function isMemoryOfOtherThan(peer: PeerId | undefined): Conflicts {
  return ({ reservation, owner }) => reservation === 'shared-memory' && owner !== peer;
}

/**
 * Keeps apart the uses of a file that cannot go together: running it and writing it, and being the shared memory of two
 * mounts. close(2) and exit(2) return before a mount hears of them, so nothing is refused until the owners of the handles
 * in the way have finished their closes.
 */
export class ShareReservations {
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
    private readonly handles: HomeHandles,
  ) {}

  /** @throws ETXTBSY to `execute`, and EBUSY to `shared-memory`. */
  async reserve(handle: HomeHandle, use: ShareReservation, progress: () => void): Promise<void> {
    const { ino } = handle.state;
    const conflicts = use === 'execute' ? isWritable : isMemoryOfOtherThan(handle.owner);
    await this.awaitCloses(ino, conflicts, progress);
    const rival = this.handles.ofFile(ino).find(conflicts);
    if (rival && use === 'execute') throw new FsError('ETXTBSY', `${this.ownerOf(rival)} has it open for writing`);
    if (rival) throw new FsError('EBUSY', `programs on ${this.ownerOf(rival)} use it as shared memory`);
    handle.reservation = use;
  }

  /** Call before `checkNotRunning`. A file that nobody has open costs no promise. */
  awaitExits(ino: number, progress: () => void): Promise<unknown> | undefined {
    return this.awaitCloses(ino, isRunning, progress);
  }

  /** @throws ETXTBSY */
  checkNotRunning(ino: number): void {
    const runner = this.handles.ofFile(ino).find(isRunning);
    if (runner) throw new FsError('ETXTBSY', `it is running on ${this.ownerOf(runner)}`);
  }

  /** Call before `checkMayLock`. */
  awaitMemoryUsers(ino: number, peer: PeerId, progress: () => void): Promise<unknown> | undefined {
    return this.awaitCloses(ino, isMemoryOfOtherThan(peer), progress);
  }

  isMemoryOfOtherThan(ino: number, peer: PeerId): boolean {
    return this.handles.ofFile(ino).some(isMemoryOfOtherThan(peer));
  }

  /** A lock on another mount's shared memory would guard data that only that kernel sees. @throws ENOLCK */
  checkMayLock(ino: number, peer: PeerId, { family, type }: WireLock): void {
    if (family !== 'range' || type === 'none') return;
    const user = this.handles.ofFile(ino).find(isMemoryOfOtherThan(peer));
    if (user) throw new FsError('ENOLCK', `programs on ${this.ownerOf(user)} use it as shared memory`);
  }

  /** Asks the mounts that hold locks in the way to finish their closes, since such a lock may be free already. */
  async awaitUnlocks(ino: number, findHolder: () => PeerId | undefined): Promise<void> {
    const asked = new Set<PeerId>();
    for (let holder = findHolder(); holder !== undefined && !asked.has(holder); holder = findHolder()) {
      if (!this.handles.mounts.has(ino, holder)) return;
      asked.add(holder);
      await succeedsWithinLease(this.context, this.context.rpc.call(holder, toOpener.finishCloses, { ino }));
    }
  }

  private awaitCloses(ino: number, conflicts: Conflicts, progress: () => void): Promise<unknown> | undefined {
    const rivals = this.handles.ofFile(ino).filter(conflicts);
    if (rivals.length === 0) return undefined;
    const owners = [...new Set(rivals.flatMap(({ owner }) => owner ?? []))];
    const asked = owners.map((owner) => this.context.rpc.call(owner, toOpener.finishCloses, { ino }));
    return patiently(this.context, progress, Promise.allSettled(asked));
  }

  private ownerOf({ owner }: HomeHandle): string {
    const member = owner === undefined ? undefined : this.context.membership.view.memberOf(owner);
    return member ? `node ${member.name}` : 'a client';
  }
}
