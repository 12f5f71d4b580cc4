import type { Timer } from '../../base/clock';
import { asNoAnswer } from '../../base/errors';
import type { AccessMode, Identity, Rights } from '../../base/files/attributes';
import { needsWriting } from '../../base/files/held-locks';
import { LockTable } from '../../base/files/lock-table';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { OpenedAt } from '../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../net/rpc/messages/fields';
import { BURST_GAP_MS, type LockToken, recallLocks, returnLocks } from '../../net/rpc/messages/lock-tokens';
import type { NodeId, PeerId } from '../../net/rpc/rpc';

const MAX_TOKENS = 4096;
const MAX_UNUSED_HANDLES = 8;

/** A handle at a home. */
interface Handle {
  readonly home: NodeId;
  readonly handle: number;
  readonly secondaries: readonly NodeId[];
}

/** An open file that may set locks. Its `id` stays the same when the file gets another primary. */
interface Locker<H> {
  readonly id: number;
  readonly file: {
    readonly identity: Identity & Rights;
    readonly access: AccessMode;
    readonly openedAt: OpenedAt | undefined;
  };
  readonly remoteHandle: H;
}

interface Token<H> extends LockToken {
  readonly home: NodeId;
  readonly identity: Identity;
  readonly path: Path | undefined;
  /** Handles that no program has open. They keep the token alive, and serve the next opens. */
  readonly unused: { readonly access: AccessMode; readonly rights: Rights; readonly remoteHandle: H }[];
  /** It may no longer be used, but its home may yet ask for the locks. */
  isEnded: boolean;
  usedAtMs: number;
  idleCheck?: Timer;
  readonly release: () => void;
}

/** This process's advisory locks, and the tokens under which it sets them without telling their homes. */
export class LockCache<H extends Handle> {
  private readonly table: LockTable<WireLock, undefined>;
  private readonly tokens = new Map<number, Token<H>>();
  private readonly tokensByPath = new Map<Path, Token<H>>();
  /** The lock calls that are on their way to a file's home. */
  private readonly asking = new Map<number, { count: number; isDisturbed: boolean }>();
  private isClosed = false;

  /**
   * @param lockersOf The open files of an inode number.
   * @param closeLater Closes a handle at its home.
   */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases' | 'rpc'>,
    private readonly lockersOf: (ino: number) => Iterable<Locker<H>>,
    private readonly closeLater: (handle: H) => void,
  ) {
    const { clock, leases, rpc } = context;
    this.table = new LockTable(clock);
    rpc.handle(recallLocks, ({ ino, tokenId }) => this.answerRecall(ino, tokenId));
    leases.onVoid((home) => this.endAllFrom(home));
    rpc.onPeerGone((peer) => this.endAllFrom(peer));
  }

  locksOf({ id, file }: Locker<H>): WireLock[] {
    return this.table.locksOf(file.identity.ino, id);
  }

  /** Records what the home has done. */
  note({ id, file }: Locker<H>, lock: WireLock): void {
    this.table.note(file.identity.ino, undefined, id, lock);
  }

  /** For a file that is being closed. @returns whether it had locks that only its home can free. */
  free(locker: Locker<H>): boolean {
    const { ino } = locker.file.identity;
    return this.table.isLocked(ino) && this.table.releaseHandle(ino, locker.id).length > 0 && !this.tokenFor(locker);
  }

  /** Call before `isFree` and `trySet`. It costs no promise unless the file has a token whose lease has run out. */
  renew(locker: Locker<H>): Promise<unknown> | undefined {
    const token = this.tokenFor(locker);
    return token && !this.hasLease(token) ? this.context.leases.renew(token.home).catch(asNoAnswer) : undefined;
  }

  /**
   * Whether a token shows that nothing is in the way of `lock`. A conflict is left to the home, which finds out whether
   * the other lock's file has just been closed, and serves those who wait.
   */
  isFree(locker: Locker<H>, lock: WireLock): boolean {
    const token = this.tokenFor(locker);
    if (!token || !this.hasLease(token) || (needsWriting(lock) && !token.isWritable)) return false;
    token.usedAtMs = this.context.clock.nowMs();
    return !this.table.conflictWith(token.identity.ino, undefined, lock);
  }

  /** @returns false if the home must be asked. */
  trySet(locker: Locker<H>, lock: WireLock): boolean {
    if (!this.isFree(locker, lock)) return false;
    this.table.set(locker.file.identity.ino, undefined, locker.id, lock);
    return true;
  }

  /**
   * Runs a lock call, and keeps the token that it brings. Not if another call or a recall has crossed it, since the locks
   * here may then differ from the home's.
   * @param call Notes what the home has done before it resolves.
   */
  async ask<Reply extends { token?: LockToken | undefined }>(
    locker: Locker<H>,
    call: () => Promise<Reply>,
  ): Promise<Reply> {
    const { ino } = locker.file.identity;
    const asking = this.asking.get(ino) ?? { count: 0, isDisturbed: false };
    this.asking.set(ino, asking);
    if (++asking.count > 1) asking.isDisturbed = true;
    try {
      const reply = await call();
      if (reply.token) this.admit(locker, reply.token, !asking.isDisturbed);
      return reply;
    } finally {
      if (--asking.count === 0) this.asking.delete(ino);
    }
  }

  /** Keeps the handle of a closed file for the next open. @returns false if it must be closed at its home. */
  tryKeeping(locker: Locker<H>): boolean {
    const token = this.tokenFor(locker);
    if (!token?.isAlone || token.unused.length >= MAX_UNUSED_HANDLES) return false;
    const { access, identity } = locker.file;
    token.unused.push({ access, rights: identity, remoteHandle: locker.remoteHandle });
    return true;
  }

  /** Whether a handle is kept for the file that was last locked at `path`. */
  hasHandleAt(path: Path, access: AccessMode): boolean {
    return this.tokensByPath.get(path)?.unused.some((unused) => unused.access === access) === true;
  }

  /** A handle that `tryKeeping` has kept. Not after a change of mode or owner, since the store may refuse the open now. */
  takeHandle({ ino, generation, mode, uid, gid }: Identity & Rights, access: AccessMode): H | undefined {
    const token = this.tokens.get(ino);
    if (token?.identity.generation !== generation) return undefined;
    const index = token.unused.findIndex(
      ({ access: kept, rights }) => kept === access && rights.mode === mode && rights.uid === uid && rights.gid === gid,
    );
    return index < 0 || token.isEnded ? undefined : token.unused.splice(index, 1)[0]?.remoteHandle;
  }

  /** Gives all tokens back. Call once the files are closed. */
  close(): Promise<unknown> {
    this.isClosed = true;
    return Promise.all([...this.tokens.values()].map((token) => this.giveBack(token)));
  }

  private hasLease({ home }: Token<H>): boolean {
    return this.context.clock.nowMs() < this.context.leases.untilMs(home);
  }

  private tokenFor(locker: Locker<H>): Token<H> | undefined {
    const token = this.tokens.get(locker.file.identity.ino);
    // A copy that has appeared since gets the locks with the next call to the home.
    const hasCopies = locker.remoteHandle.secondaries.length > 0;
    return token?.isEnded === false && covers(token, locker) && !hasCopies ? token : undefined;
  }

  private admit({ file, remoteHandle: { home } }: Locker<H>, given: LockToken, isUsable: boolean): void {
    const { clock, rpc } = this.context;
    const { identity, openedAt } = file;
    if (!isUsable || this.isClosed || this.tokens.size >= MAX_TOKENS) {
      rpc.call(home, returnLocks, { ino: identity.ino, tokenId: given.id, unused: [] }).catch(asNoAnswer);
      return;
    }
    const old = this.tokens.get(identity.ino);
    if (old) this.drop(old);
    const path = openedAt?.path;
    // The home can call a client only while their connection is open.
    const release = rpc.retain(home);
    const token = { ...given, home, identity, path, unused: [], isEnded: false, usedAtMs: clock.nowMs(), release };
    this.tokens.set(identity.ino, token);
    if (path !== undefined) this.tokensByPath.set(path, token);
    this.giveBackWhenIdle(token);
  }

  private giveBackWhenIdle(token: Token<H>): void {
    const { clock } = this.context;
    const { usedAtMs } = token;
    token.idleCheck = clock.after(Math.max(0, usedAtMs + BURST_GAP_MS - clock.nowMs()), () => {
      if (token.usedAtMs > usedAtMs) this.giveBackWhenIdle(token);
      else void this.giveBack(token);
    });
  }

  private async giveBack(token: Token<H>): Promise<void> {
    const { clock, rpc } = this.context;
    const { ino } = token.identity;
    token.isEnded = true;
    token.idleCheck?.cancel();
    const request = { ino, tokenId: token.id, ...this.stateOf(token) };
    const isReturned = await rpc.call(token.home, returnLocks, request).catch(asNoAnswer);
    if (this.tokens.get(ino) !== token) return;
    if (!isReturned) for (const { remoteHandle } of token.unused.splice(0)) this.closeLater(remoteHandle);
    const isInUse = [...this.lockersOf(ino)].some((locker) => covers(token, locker));
    token.usedAtMs = clock.nowMs();
    if (isReturned || this.isClosed || !isInUse) this.drop(token);
    else this.giveBackWhenIdle(token);
  }

  private answerRecall(ino: number, tokenId: number) {
    const asking = this.asking.get(ino);
    if (asking) asking.isDisturbed = true;
    const token = this.tokens.get(ino);
    if (token?.id !== tokenId) return { unused: [] };
    this.drop(token);
    return this.stateOf(token);
  }

  private stateOf({ identity, unused }: Token<H>) {
    const locks = [...this.lockersOf(identity.ino)].flatMap((locker) =>
      this.locksOf(locker).map((lock) => ({ handle: locker.remoteHandle.handle, lock })),
    );
    return { locks, unused: unused.map(({ remoteHandle }) => remoteHandle.handle) };
  }

  private endAllFrom(home: PeerId): void {
    for (const asking of this.asking.values()) asking.isDisturbed = true;
    for (const token of this.tokens.values()) if (token.home === home) token.isEnded = true;
  }

  private drop(token: Token<H>): void {
    const { identity, path } = token;
    token.idleCheck?.cancel();
    token.release();
    this.tokens.delete(identity.ino);
    if (path !== undefined && this.tokensByPath.get(path) === token) this.tokensByPath.delete(path);
  }
}

function covers({ home, handles }: Token<Handle>, { remoteHandle }: Locker<Handle>): boolean {
  return remoteHandle.home === home && handles.includes(remoteHandle.handle);
}
