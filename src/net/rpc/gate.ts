import type { Log } from '../../base/log';
import type { Connection } from '../transport/transport';
import { type HelloReply, Handshake, type HandshakeOptions, type Hello, type PeerLink } from './handshake';

export const MAX_UNAUTHENTICATED = 256;

/** Holds incoming connections until they have proven the secret. */
export class HandshakeGate {
  /** Oldest first. */
  private readonly handshakes = new Set<Handshake>();
  /** Those last turned away, which may still be waiting for their peers to hang up. Oldest first. */
  private readonly refused: Connection[] = [];
  private readonly reported = new Set<string>();

  constructor(
    private readonly options: HandshakeOptions & { readonly log: Log },
    private readonly onHello: (hello: Hello, respond: (answer: HelloReply) => PeerLink | undefined) => void,
  ) {}

  admit(connection: Connection): void {
    // The oldest makes way, so that strangers who sit on connections cannot keep a member out.
    const [oldest] = this.handshakes;
    if (oldest && this.handshakes.size >= MAX_UNAUTHENTICATED) {
      oldest.cancel();
      this.handshakes.delete(oldest);
    }
    const handshake: Handshake = new Handshake(this.options, connection, (failure) => {
      this.handshakes.delete(handshake);
      if (failure === 'broken') return;
      this.report(connection, failure);
      if (this.refused.push(connection) > MAX_UNAUTHENTICATED) this.refused.shift()?.abort();
    });
    this.handshakes.add(handshake);
    handshake.listen((hello, respond) => {
      this.handshakes.delete(handshake);
      this.onHello(hello, (answer) => {
        if (!['welcome', 'busy', 'stale'].includes(answer.verdict)) this.report(connection, answer.verdict);
        return respond(answer);
      });
    });
  }

  close(): void {
    for (const handshake of this.handshakes) handshake.cancel();
    this.handshakes.clear();
  }

  /** Warns once of each kind, so that a stranger cannot fill the log. */
  private report(connection: Connection, mismatch: string): void {
    const level = this.reported.has(mismatch) ? 'debug' : 'warn';
    this.reported.add(mismatch);
    this.options.log(level, `Turned away ${connection.remote}: it failed the ${mismatch} check.`);
  }
}
