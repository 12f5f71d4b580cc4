import { createHmac, hkdfSync, timingSafeEqual } from 'node:crypto';
import type { Clock, Random, Timer } from '../../base/clock';
import { hasCode } from '../../base/errors';
import { MAX_DATA_BYTES, MAX_HEADER_BYTES } from '../transport/transport';
import type { Connection, ConnectionRole, Receiver } from '../transport/transport';
import { blob, type Codec, type Infer, oneOf, struct, text, u16, u53 } from './codec';
import { decode } from './frames';
import { WireReader, WireWriter } from './wire';

/** Raise it with any change to the frames or to a message's fields. */
export const PROTOCOL_VERSION = 3;

/** A challenge is the magic, the version and a nonce. That stays so in every version. */
const MAGIC = Buffer.from('FedFS');
/** Replaces `MAGIC` on a side that goes on in TLS. */
const TLS_MAGIC = Buffer.from('FedTS');
const TLS_KEY_BYTES = 32;
const NONCE_BYTES = 32;
const CHALLENGE_BYTES = MAGIC.length + 2 + NONCE_BYTES;
const PROOF_BYTES = 32;
const MAX_HANDSHAKE_BYTES = 512;

const side = {
  incarnation: u53,
  /** Random: names this side's state of the conversation, which outlives a connection. */
  session: u53,
  /** Orders one process's handshakes, so that one that was delayed cannot displace a later one. */
  serial: u53,
};
export type SessionSide = Infer<ReturnType<typeof struct<typeof side>>>;

const hello = struct({
  ...side,
  /** The other side's `session`, or 0 if none is known. */
  resumes: u53,
  /** 0 for a client. */
  from: u16,
  to: u16,
  fromDigest: blob,
  toDigest: blob,
  federationDigest: blob,
  /** Of the roster that `from` and `to` are taken from; 0 if they are the configuration's. */
  founded: u53,
  epoch: u53,
  /** Of the nodes with which it would make a first view; empty if it would not. */
  nodesDigest: blob,
  /** A short digest of each setting that must be alike, one after another. */
  settingDigests: blob,
});
export type Hello = Infer<typeof hello>;

/** `busy`: ask again soon. `stale`: the session to resume is over. The rest are mismatches. */
const VERDICTS = ['welcome', 'busy', 'stale', 'federation', 'nodes', 'settings', 'identity', 'duplicate'] as const;
export type HelloVerdict = (typeof VERDICTS)[number];

/** `detail` is the listener's name for the federation, or the key of the setting that differs. */
const answer = struct({ ...side, verdict: oneOf(VERDICTS), detail: text });
export type HelloReply = Infer<typeof answer>;

/** `broken`: the connection ended or timed out, which says nothing of the other side. */
export type HandshakeFailure = 'version' | 'tls' | 'secret' | 'broken';

export interface HandshakeOptions {
  readonly secret: Uint8Array;
  readonly tls?: boolean | undefined;
  readonly clock: Clock;
  readonly random: Random;
  readonly failureTimeoutMs: number;
}

const writer = new WireWriter();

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

/**
 * Each side sends a challenge. The caller then sends its `Hello`, and the listener its `Answer`, each behind an HMAC of
 * its role and of all that was said so far. Nothing is parsed before its proof is checked, and the listener proves
 * nothing to a stranger. It ends in the turn of the last message, since frames of any size may follow at once.
 *
 * With `tls`, all that follows the challenges is encrypted. So the limits on strangers hold for TLS's own handshake too.
 */
export class Handshake {
  private readonly link: PeerLink;
  private readonly timer: Timer;
  private readonly transcript: Uint8Array[] = [];

  constructor(
    private readonly options: HandshakeOptions,
    connection: Connection,
    private readonly onFailure: (failure: HandshakeFailure) => void,
  ) {
    connection.maxMessageBytes = MAX_HANDSHAKE_BYTES;
    this.link = new PeerLink(connection);
    this.timer = options.clock.after(options.failureTimeoutMs, () => this.fail('broken'));
  }

  /** `onAnswer` owns the link, whatever the verdict. */
  call(greeting: Hello, onAnswer: (answer: HelloReply, link: PeerLink) => void): void {
    this.send(this.challenge());
    this.expect((challenge) => {
      const mismatch = this.mismatchIn(challenge);
      if (mismatch) {
        this.fail(mismatch);
        return;
      }
      this.transcript.push(challenge);
      if (!this.encrypt('caller')) return;
      this.send(this.seal('caller', hello, greeting));
      this.expect((sealed) => {
        const reply = this.unseal('listener', answer, sealed);
        if (reply) onAnswer(reply, this.succeed());
        else this.fail('secret');
      });
    });
  }

  /** `onHello` calls `respond` at once, and gets the link from it if the verdict is `welcome`. */
  listen(onHello: (hello: Hello, respond: (answer: HelloReply) => PeerLink | undefined) => void): void {
    this.expect((challenge) => {
      if (versionOf(challenge) === undefined) {
        this.fail('broken');
        return;
      }
      const mismatch = this.mismatchIn(challenge);
      if (mismatch) {
        this.fail(mismatch, this.challenge());
        return;
      }
      this.transcript.push(challenge);
      this.send(this.challenge());
      if (!this.encrypt('listener')) return;
      this.expect((sealed) => {
        const greeting = this.unseal('caller', hello, sealed);
        if (greeting) onHello(greeting, (reply) => this.respond(reply));
        else this.fail('secret', Buffer.alloc(PROOF_BYTES));
      });
    });
  }

  /** Ends it without a call to `onFailure`. */
  cancel(lastHeader?: Uint8Array): void {
    this.timer.cancel();
    if (lastHeader) this.link.closeWith(lastHeader);
    else this.link.abort();
  }

  private respond(reply: HelloReply): PeerLink | undefined {
    const sealed = this.seal('listener', answer, reply);
    if (reply.verdict === 'welcome') {
      this.send(sealed);
      return this.succeed();
    }
    this.cancel(sealed);
    return undefined;
  }

  private succeed(): PeerLink {
    this.timer.cancel();
    this.link.receiver = undefined;
    this.link.connection.maxMessageBytes = MAX_HEADER_BYTES + MAX_DATA_BYTES;
    return this.link;
  }

  private fail(failure: HandshakeFailure, lastHeader?: Uint8Array): void {
    this.cancel(lastHeader);
    this.onFailure(failure);
  }

  private expect(onHeader: (header: Buffer) => void): void {
    this.link.receiver = {
      message: (header, data) => (data.length === 0 ? onHeader(header) : this.fail('broken')),
      closed: (error) => this.fail(this.options.tls && hasCode(error, 'EACCES') ? 'secret' : 'broken'),
    };
  }

  private send(header: Uint8Array): void {
    this.transcript.push(header);
    this.link.connection.send(header);
  }

  private get magic(): Buffer {
    return this.options.tls ? TLS_MAGIC : MAGIC;
  }

  private mismatchIn(challenge: Buffer): HandshakeFailure | undefined {
    if (versionOf(challenge) !== PROTOCOL_VERSION) return 'version';
    return this.magic.equals(challenge.subarray(0, MAGIC.length)) ? undefined : 'tls';
  }

  /** @returns whether the handshake goes on. */
  private encrypt(role: ConnectionRole): boolean {
    const { tls, secret } = this.options;
    const { connection } = this.link;
    if (!tls) return true;
    if (!connection.encrypt) {
      this.fail('tls');
      return false;
    }
    connection.encrypt(role, new Uint8Array(hkdfSync('sha256', secret, '', 'FedFS TLS key', TLS_KEY_BYTES)));
    return true;
  }

  private challenge(): Buffer {
    const challenge = Buffer.concat([this.magic, Buffer.alloc(2), this.options.random.bytes(NONCE_BYTES)]);
    challenge.writeUInt16LE(PROTOCOL_VERSION, MAGIC.length);
    return challenge;
  }

  private proof(role: ConnectionRole, body: Uint8Array): Buffer {
    const hmac = createHmac('sha256', this.options.secret).update(role);
    for (const header of this.transcript) hmac.update(header);
    return hmac.update(body).digest();
  }

  private seal<T>(role: ConnectionRole, codec: Codec<T>, value: T): Buffer {
    codec.write(writer.begin(), value);
    const body = writer.finish();
    return Buffer.concat([this.proof(role, body), body]);
  }

  private unseal<T>(role: ConnectionRole, codec: Codec<T>, sealed: Buffer): T | undefined {
    const body = sealed.subarray(PROOF_BYTES);
    if (body.length === 0 || !timingSafeEqual(sealed.subarray(0, PROOF_BYTES), this.proof(role, body)))
      return undefined;
    this.transcript.push(sealed);
    try {
      return decode(codec, new WireReader(body));
    } catch {
      return undefined;
    }
  }
}

function versionOf(challenge: Buffer): number | undefined {
  const isOurs =
    challenge.length === CHALLENGE_BYTES && [MAGIC, TLS_MAGIC].some((magic) => challenge.indexOf(magic) === 0);
  return isOurs ? challenge.readUInt16LE(MAGIC.length) : undefined;
}
