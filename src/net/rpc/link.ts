import type { Connection, Receiver } from '../transport/transport';

/** A connection whose receiver changes as the handshake advances, and that is silent once this side has ended it. */
export class PeerLink {
  receiver: Receiver | undefined;

  constructor(readonly connection: Connection) {
    connection.start({
      message: (header, data) => this.receiver?.message(header, data),
      closed: (error) => this.receiver?.closed(error),
    });
  }

  /** Sends `lastHeader` and closes. */
  closeWith(lastHeader: Uint8Array): void {
    this.receiver = undefined;
    this.connection.send(lastHeader);
    this.connection.close();
  }

  abort(): void {
    this.receiver = undefined;
    this.connection.abort();
  }
}
