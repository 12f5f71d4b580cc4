import type { Timer } from '../../base/clock';
import { FsError, messageOf } from '../../base/errors';
import { SecretMismatch } from '../transport/connecting';
import type { Connection, Transport } from '../transport/transport';
import { type HelloReply, Handshake, type HandshakeOptions, type Hello, type PeerLink } from './handshake';
import type { NodeAddress } from './rpc';
import type { Mismatch } from './unreachable';

const MAX_PAUSE_MS = 250;

export interface DialOptions extends HandshakeOptions {
  readonly transport: Transport;
}

/** Each of these but `hello` ends the dial. */
export interface DialEvents {
  hello(): Hello;
  welcomed(answer: HelloReply, link: PeerLink): void;
  /** The node does not know the session that was to be resumed. */
  forgotten(answer: HelloReply): void;
  refused(): void;
  unconnectable(problem: string): void;
  mismatched(mismatch: Mismatch, detail?: string): void;
}

/** Tries to reach a node until there is a definite outcome, or it is cancelled. */
export class Dial {
  /** Why the last try failed, if the network said. */
  lastProblem: string | undefined;
  private handshake: Handshake | undefined;
  private pause: Timer | undefined;
  private pauseMs = 1;
  private isCancelled = false;

  constructor(
    private readonly options: DialOptions,
    private readonly node: NodeAddress,
    private readonly events: DialEvents,
  ) {
    this.connect();
  }

  get isPausing(): boolean {
    return this.pause !== undefined;
  }

  cancel(): void {
    this.isCancelled = true;
    this.pause?.cancel();
    this.handshake?.cancel();
  }

  private connect(): void {
    this.pause = undefined;
    this.options.transport.connect(this.node.address, this.options.failureTimeoutMs).then(
      (connection) => (this.isCancelled ? connection.abort() : this.greet(connection)),
      (error: unknown) => {
        if (this.isCancelled) return;
        if (!(error instanceof FsError)) this.events.unconnectable(messageOf(error));
        else if (error instanceof SecretMismatch) this.events.mismatched('secret');
        else if (error.code === 'ECONNREFUSED') this.events.refused();
        else {
          // It may pass, or be this host's own trouble.
          this.lastProblem = error.message;
          this.tryAgain();
        }
      },
    );
  }

  private greet(connection: Connection): void {
    this.handshake = new Handshake(this.options, connection, (failure) => {
      this.handshake = undefined;
      if (failure === 'broken') this.tryAgain();
      else this.events.mismatched(failure);
    });
    this.handshake.call(this.events.hello(), (answer, link) => {
      this.handshake = undefined;
      if (answer.verdict !== 'welcome') link.abort();
      if (answer.verdict === 'welcome') this.events.welcomed(answer, link);
      else if (answer.verdict === 'busy') this.tryAgain();
      else if (answer.verdict === 'stale') this.events.forgotten(answer);
      else this.events.mismatched(answer.verdict, answer.detail);
    });
  }

  private tryAgain(): void {
    this.pause = this.options.clock.after(this.pauseMs * (1 + this.options.random.fraction()), () => this.connect());
    this.pauseMs = Math.min(2 * this.pauseMs, MAX_PAUSE_MS);
  }
}
