import { type Clock, succeedsWithin } from '../../base/clock';
import { FsError } from '../../base/errors';
import type { PeerId } from '../../net/rpc/rpc';
import { DRIFT_ALLOWANCE } from '../timing';
import type { Waits } from '../waits';

/** Beyond this many for one client, voiding all its tokens is cheaper than keeping its recalls. */
const MAX_QUEUED_RECALLS = 1024;

interface Recall {
  readonly send: () => Promise<unknown>;
  /** Set once it has been sent. */
  answer?: Promise<unknown>;
}

class ClientHolder {
  untilMs = -Infinity;
  voidings = 0;
  readonly unanswered = new Set<Recall>();

  /** If it fails, the client learns with its next lease that all its tokens are void. */
  deliver(recall: Recall): Promise<unknown> {
    const send = async () => {
      try {
        await recall.send();
      } catch (error) {
        this.voidings++;
        throw error;
      } finally {
        this.unanswered.delete(recall);
      }
    };
    return (recall.answer ??= send());
  }
}

/** An issuer's record of its clients' leases. A client whose lease has run out holds up nobody, and is not called. */
export class ClientHolders {
  private readonly clients = new Map<PeerId, ClientHolder>();

  /** @param onGone Called when a client can use none of the tokens that it has been given. */
  constructor(
    private readonly clock: Clock,
    private readonly waits: Waits,
    private readonly onGone: (client: PeerId) => void,
  ) {}

  /** Gives a lease of `leaseMs` from now, but resolves only once the client has heard of every earlier recall. */
  async renew(peer: PeerId, leaseMs: number): Promise<{ leaseMs: number; voidings: number }> {
    const client = this.recordOf(peer);
    // From here on recalls are sent and awaited, so this waits for no more than those that there are.
    client.untilMs = Math.max(client.untilMs, this.clock.nowMs() + leaseMs * DRIFT_ALLOWANCE);
    await Promise.allSettled([...client.unanswered].map((recall) => client.deliver(recall)));
    return { leaseMs, voidings: client.voidings };
  }

  async recall(peer: PeerId, send: () => Promise<unknown>): Promise<void> {
    const client = this.recordOf(peer);
    const { untilMs } = client;
    const recall = { send };
    client.unanswered.add(recall);
    if (untilMs > this.clock.nowMs()) {
      const isAnswered = await succeedsWithin(this.clock, untilMs - this.clock.nowMs(), client.deliver(recall));
      if (!isAnswered) await this.outlast(client, untilMs);
    } else if (client.unanswered.size > MAX_QUEUED_RECALLS) {
      client.unanswered.clear();
      client.voidings++;
      this.onGone(peer);
    }
  }

  /** It is stopping, and has dropped its tokens. */
  noteFarewell(peer: PeerId): void {
    const client = this.clients.get(peer);
    if (client) client.untilMs = -Infinity;
    this.waits.notify();
  }

  /** Its session has ended. It may be alive and not know that, so its lease still counts. */
  async noteLeft(peer: PeerId): Promise<void> {
    const client = this.clients.get(peer);
    if (client) await this.outlast(client, client.untilMs);
    this.clients.delete(peer);
    this.onGone(peer);
  }

  /** Waits until `untilMs`, or for the client's farewell. */
  private async outlast(client: ClientHolder, untilMs: number): Promise<void> {
    const { clock, waits } = this;
    const leftMs = () => Math.min(untilMs, client.untilMs) - clock.nowMs();
    while (leftMs() > 0) {
      if (waits.isClosed) throw new FsError('EIO', 'this process has left the federation');
      await waits.until(Math.ceil(leftMs()), () => leftMs() <= 0);
    }
  }

  private recordOf(peer: PeerId): ClientHolder {
    let client = this.clients.get(peer);
    if (!client) this.clients.set(peer, (client = new ClientHolder()));
    return client;
  }
}
