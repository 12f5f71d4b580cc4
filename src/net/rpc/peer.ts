import { formatAddress } from '../../base/host/address';
import { messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import type { TransportKind } from '../transport/transport';
import { Dial, type DialOptions } from './dial';
import { FrameKind, parseFrame, type ReceivedFrame, signal } from './frames';
import type { MessageHandlers } from './handlers';
import type { Hello, SessionSide, HelloVerdict, PeerLink } from './handshake';
import { type ProcessIdentity, randomId } from './identity';
import { Inbox } from './inbox';
import type { Message } from './message';
import { Outbox } from './outbox';
import { CLIENT, type NodeAddress, type PeerId } from './rpc';
import { WaitTime, type TimeoutSweeper, type Swept } from './sweeper';
import { type UnreachableReason, Unreachable } from './unreachable';
import { Malformed } from './wire';

const PINGS_PER_TIMEOUT = 5;
/** A node cannot call a client back to see whether it lives, so a client has this long to mend a cut connection. */
const CLIENT_RETURN_MS = 600;

/** What the peers of one process share. */
export interface PeerContext extends DialOptions {
  readonly identity: ProcessIdentity;
  readonly handlers: MessageHandlers;
  readonly sweeper: TimeoutSweeper;
  readonly stallLimitMs: number;
  readonly log: Log;
  linked(peer: Peer): void;
  unlinked(peer: Peer): void;
  gone(peer: Peer): void;
}

/**
 * Another process, and the session with it. A session has one link at a time, made by either side, and outlives it: a
 * call is applied at most once within a session, and fails when the session ends. Either side may end it alone, and
 * the other finds out at the next handshake.
 */
export class Peer implements Swept {
  transportKind: TransportKind | undefined;
  /** Time since the last frame arrived. `PeerLinks` advances it. */
  readonly idleTime = new WaitTime();
  session: number;

  private readonly outbox: Outbox;
  private inbox: Inbox;
  /** The other side of the session, once there has been a handshake. */
  private remote: SessionSide | undefined;
  private link: PeerLink | undefined;
  private dial: Dial | undefined;
  private readonly silence = new WaitTime();
  private isSwept = false;
  private retainers = 0;
  /** The link ended unannounced, so the peer may be dead. */
  private wasCut = false;
  /** Its end has been reported, so being retained is no reason to dial it again. */
  private isGivenUp = false;
  private saidGoodbye = false;
  private readonly pings = { sent: 0, answered: 0, awaited: 0, sinceLast: new WaitTime() };
  /** A second process that claims this node's name, and the ping by which the first proves that it lives. */
  private rival: { readonly incarnation: number; readonly ping: number } | undefined;

  /** @param node Absent for a client. */
  constructor(
    private readonly context: PeerContext,
    readonly id: PeerId,
    public node?: NodeAddress,
  ) {
    this.session = randomId(context.random);
    this.inbox = this.newInbox();
    const { stallLimitMs } = context;
    this.outbox = new Outbox(stallLimitMs, () => this.failure('stalled', `made no progress for ${stallLimitMs} ms`));
  }

  get isInUse(): boolean {
    return this.outbox.size > 0 || this.inbox.running > 0 || this.retainers > 0;
  }

  call(message: Message<unknown, unknown>, request: unknown, onProgress?: () => void): Promise<unknown> {
    const reply = this.outbox.call(message, request, onProgress);
    this.watch();
    return reply;
  }

  retain(): () => void {
    let isReleased = false;
    this.retainers++;
    this.isGivenUp = false;
    this.watch();
    return () => {
      if (!isReleased) this.retainers--;
      isReleased = true;
    };
  }

  /** The node has restarted at another address. */
  moveTo(node: NodeAddress): void {
    this.node = node;
    this.cancelDial();
    this.watch();
  }

  /** Decides whether to accept a connection that the peer has made. */
  judge(hello: Hello): HelloVerdict {
    const { remote } = this;
    if (remote?.incarnation === hello.incarnation) {
      if (hello.serial < remote.serial) return 'busy';
      if (hello.session !== remote.session) this.supersede(hello);
    } else if (remote) {
      if (this.link) return this.judgeRival(hello.incarnation);
      this.supersede(hello);
    }
    if (hello.resumes !== 0 && hello.resumes !== this.session) return 'stale';
    // When two nodes dial each other, the lower one's connection stays.
    const isOwnDialFirst =
      remote === this.remote && this.dial?.isPausing === false && this.context.identity.self < this.id;
    return isOwnDialFirst ? 'busy' : 'welcome';
  }

  attach(remote: SessionSide, link: PeerLink): void {
    this.detach()?.abort();
    this.remote = remote;
    this.link = link;
    this.transportKind = link.connection.kind;
    this.wasCut = this.isGivenUp = this.saidGoodbye = false;
    this.silence.reset();
    this.idleTime.reset();
    link.receiver = {
      message: (header, data) => this.receive(header, data),
      closed: () => this.reconnect(),
    };
    this.outbox.use(link.connection);
    this.inbox.use(link.connection);
    this.context.linked(this);
    this.watch();
  }

  /** Watches the peer until it has answered a ping sent now. @returns that ping. */
  verify(): number {
    this.pings.awaited = this.ping();
    this.watch();
    return this.pings.awaited;
  }

  giveUpIfSilent(): void {
    const isSilent = !this.link || this.silence.waitedMs >= this.context.failureTimeoutMs / 2;
    if (isSilent && this.outbox.size > 0 && !this.saidGoodbye)
      this.endSession(this.failure('silent', 'is silent, and has been voted out'));
  }

  /** Closes a link that is not in use. A client's session ends with it, since no node could call it back. */
  closeIdleLink(): void {
    if (this.context.identity.self === CLIENT) void this.leave(this.failure('interrupted', 'was not in use'));
    else this.detach()?.closeWith(signal(FrameKind.idle).header);
  }

  /** Ends the session, and tells the peer if there is a link. @returns when that has been sent. */
  leave(error: Unreachable): Promise<void> | undefined {
    const link = this.detach();
    link?.closeWith(signal(FrameKind.goodbye).header);
    this.endSession(error);
    return link?.connection.drained();
  }

  sweep(elapsedMs: number): boolean {
    this.inbox.sweep();
    this.outbox.sweep(elapsedMs);
    if (this.isWatched) this.checkSilence(elapsedMs);
    if (this.isWatched) return true;
    this.silence.reset();
    this.cancelDial();
    return (this.isSwept = false);
  }

  private get isWatched(): boolean {
    const isRetained = this.retainers > 0 && !this.isGivenUp;
    return this.outbox.size > 0 || isRetained || this.wasCut || this.pings.answered < this.pings.awaited;
  }

  private watch(): void {
    this.requestSweep();
    if (!this.link && !this.dial && this.node && this.isWatched) this.startDial(this.node);
  }

  private requestSweep(): void {
    if (!this.isSwept) this.context.sweeper.add(this);
    this.isSwept = true;
  }

  private checkSilence(elapsedMs: number): void {
    const { failureTimeoutMs } = this.context;
    const isAwaitedBack = !this.link && !this.node;
    const limitMs = isAwaitedBack ? Math.min(failureTimeoutMs, CLIENT_RETURN_MS) : failureTimeoutMs;
    if (this.silence.hasRunOut(elapsedMs, limitMs)) {
      const problem = this.dial?.lastProblem;
      const cause = isAwaitedBack ? 'has gone' : `has been silent for ${limitMs} ms`;
      this.endSession(problem === undefined ? this.failure('silent', cause) : this.unconnectable(problem));
      return;
    }
    const intervalMs = failureTimeoutMs / PINGS_PER_TIMEOUT;
    const isPingDue = this.pings.sinceLast.hasRunOut(elapsedMs, intervalMs);
    if (isPingDue && (this.silence.waitedMs >= intervalMs || this.pings.answered < this.pings.awaited)) this.ping();
  }

  private ping(): number {
    this.pings.sinceLast.reset();
    this.link?.connection.send(signal(FrameKind.ping, ++this.pings.sent).header);
    return this.pings.sent;
  }

  /** A restart looks like a duplicate until the old link has either answered or ended. */
  private judgeRival(incarnation: number): HelloVerdict {
    if (this.rival?.incarnation !== incarnation) this.rival = { incarnation, ping: this.verify() };
    if (this.pings.answered < this.rival.ping) return 'busy';
    this.rival = undefined;
    return 'duplicate';
  }

  private startDial(node: NodeAddress): void {
    const { identity } = this.context;
    const refusal = () =>
      this.saidGoodbye ? this.failure('stopped', 'has stopped') : this.failure('refused', 'refuses connections');
    this.dial = new Dial(this.context, node, {
      hello: () => identity.hello(node, this.session, this.remote?.session ?? 0),
      welcomed: (answer, link) => this.attach(answer, link),
      forgotten: (answer) => this.supersede(answer),
      refused: () => this.endSession(refusal()),
      unconnectable: (problem) => this.endSession(this.unconnectable(problem)),
      mismatched: (mismatch, detail) =>
        this.endSession(new Unreachable(this.id, identity.explain(mismatch, node, detail), 'refused', mismatch)),
    });
  }

  private cancelDial(): void {
    this.dial?.cancel();
    this.dial = undefined;
  }

  private receive(header: Buffer, data: Buffer): void {
    this.silence.reset();
    this.idleTime.reset();
    try {
      this.inbox.startDeferred();
      this.dispatch(parseFrame(header, data));
    } catch (error) {
      // Were the session to go on, the peer would send the same frame again.
      const failure = this.failure('interrupted', `broke the protocol (${messageOf(error)})`);
      this.context.log('warn', `Closed a connection: ${failure.detail}.`);
      this.endSession(failure);
    }
  }

  private dispatch(frame: ReceivedFrame): void {
    switch (frame.kind) {
      case FrameKind.request:
        this.inbox.receive(frame);
        return;
      case FrameKind.reply:
      case FrameKind.failure:
      case FrameKind.progress:
        this.outbox.receive(frame);
        return;
      case FrameKind.settled:
        this.inbox.forget(frame.serial);
        return;
      case FrameKind.ping:
        this.link?.connection.send(signal(FrameKind.pong, frame.serial).header);
        return;
      case FrameKind.pong:
        this.pings.answered = frame.serial;
        return;
      case FrameKind.idle:
        this.detach()?.abort();
        this.wasCut = !this.node;
        this.watch();
        return;
      case FrameKind.goodbye:
        this.saidGoodbye = true;
        this.endSession(this.failure('interrupted', 'has stopped'));
        return;
      default:
        throw new Malformed('a frame is of an unknown kind');
    }
  }

  private reconnect(): void {
    this.detach();
    this.wasCut = true;
    if (!this.node) this.silence.reset();
    this.watch();
  }

  /** Stops dialling, and gives up the link for the caller to end. */
  private detach(): PeerLink | undefined {
    const { link } = this;
    this.cancelDial();
    this.link = this.rival = undefined;
    this.pings.awaited = 0;
    this.outbox.use(undefined);
    this.inbox.use(undefined);
    this.context.unlinked(this);
    return link;
  }

  /** The peer has begun another session. */
  private supersede({ incarnation }: SessionSide): void {
    if (incarnation === this.remote?.incarnation) {
      this.endSession(this.failure('interrupted', 'had given this process up'));
      return;
    }
    // Calls that have only just asked for a connection were never meant for the old process.
    const isNewBusiness = this.outbox.inFlight === 0 && !this.wasCut;
    this.endSession(isNewBusiness ? undefined : this.failure('interrupted', 'has restarted'));
    this.watch();
  }

  private endSession(error: Unreachable | undefined): void {
    const isNews = !this.isGivenUp;
    this.detach()?.abort();
    this.inbox.close(this.node ? undefined : () => this.context.gone(this));
    this.inbox = this.newInbox();
    if (error) this.outbox.failAll(error);
    this.session = randomId(this.context.random);
    this.remote = undefined;
    this.wasCut = false;
    this.isGivenUp = true;
    this.silence.reset();
    if (isNews) this.context.gone(this);
  }

  private newInbox(): Inbox {
    return new Inbox(this.id, this.context.handlers, () => this.requestSweep());
  }

  private unconnectable(problem: string): Unreachable {
    return this.failure('unconnectable', `cannot be reached: ${problem}`);
  }

  private failure(reason: UnreachableReason, cause: string): Unreachable {
    const { id, node } = this;
    const label = node ? `node ${node.name} at ${formatAddress(node.address)}` : `client ${id}`;
    return new Unreachable(id, `${label} ${cause}`, reason);
  }
}
