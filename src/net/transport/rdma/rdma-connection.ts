import { codeOf, FsError } from '../../../base/errors';
import { allocate, BaseConnection, type Outgoing } from '../base-connection';
import { Queue } from '../queue';
import { releaseSlab } from '../../../base/files/slabs';
import type { Adapter } from './adapter';
import { type RdmaFrame, GOODBYE, MAX_INLINE_BYTES, pieceFrame, type ReceivedRdmaFrame } from './frame';
import { QueuePair } from './queue-pair';
import type { RdmaLink } from './verbs';

interface Incoming {
  readonly header: Buffer;
  readonly data: Buffer;
  /** How much of the two, one after the other, its pieces so far account for. */
  coveredBytes: number;
}

/** A frame, and where its bytes go. */
interface Piece {
  readonly frame: RdmaFrame;
  readonly message: Incoming;
  readonly isLast: boolean;
  readonly isData: boolean;
  /** The place of what it offers. */
  readonly target: Buffer;
  requestedBytes: number;
  readBytes: number;
}

const sizeOf = ({ header, data }: Outgoing) => header.length + data.length;

/** Cuts messages into pieces, and puts them together again. */
export class RdmaConnection extends BaseConnection {
  readonly kind = 'rdma';
  private readonly queuePair: QueuePair;
  private downCause: Error | undefined;

  /** Of the first message in the outbox. */
  private sentBytes = 0;
  private hasSaidGoodbye = false;

  /** Frames not yet looked at. The window bounds them. */
  private readonly inbox = new Queue<ReceivedRdmaFrame>();
  /** Frames looked at and not yet done with. Only the latest can have READs still to post. */
  private readonly pieces = new Queue<Piece>();
  private latest: Piece | undefined;
  /** The size of the messages that `pieces` belong to. */
  private assemblingBytes = 0;

  /** Takes over `link`, and destroys it in the end. */
  constructor(
    remote: string,
    private readonly adapter: Adapter,
    link: RdmaLink,
    private readonly onClosed: () => void,
  ) {
    super(remote);
    this.queuePair = new QueuePair(adapter, link, {
      onFrame: (frame) => this.inbox.push(frame),
      onTaken: (bytes) => this.sent(bytes),
      onRoom: () => {
        this.receive();
        this.transmit();
      },
      onDown: (cause) => {
        this.downCause = cause;
        this.outbox.clear();
        this.sent(this.backlogBytes);
        this.receive();
      },
    });
  }

  /** The connection manager says that the peer, or the device, has gone. */
  onDisconnected(): void {
    this.queuePair.takeDown(new FsError('ECONNRESET'));
  }

  override send(header: Uint8Array, data?: Uint8Array): void {
    if (!this.downCause) super.send(header, data);
  }

  protected transmit(): void {
    for (let message = this.outbox.first; message; message = this.outbox.first) {
      if (!this.sendPiece(message)) break;
      if (this.sentBytes < sizeOf(message)) continue;
      this.sentBytes = 0;
      this.outbox.shift();
      releaseSlab(message.data);
    }
    if (this.state === 'closing' && !this.outbox.first && !this.hasSaidGoodbye && this.queuePair.canSend(false)) {
      this.hasSaidGoodbye = true;
      this.queuePair.send(GOODBYE);
    }
  }

  private sendPiece({ header, data }: Outgoing): boolean {
    const inline = this.sentBytes === 0 && header.length <= MAX_INLINE_BYTES ? header : allocate(0);
    const position = this.sentBytes + inline.length;
    const hasOffer = position < header.length + data.length;
    if (!this.queuePair.canSend(hasOffer)) return false;
    const frame = pieceFrame(header.length, data.length, inline);
    this.sentBytes = position;
    if (hasOffer) {
      const isData = position >= header.length;
      const bulk = isData ? data.subarray(position - header.length) : header.subarray(position);
      this.sentBytes += this.queuePair.sendOffering(frame, bulk, isData);
    } else {
      this.queuePair.send(frame);
    }
    return true;
  }

  protected receive(): void {
    while (this.isReceiving && (this.settlePiece() || this.requestBytes() || this.takeFrame()));
    this.queuePair.returnCredits();
    if (!this.isReceiving || !this.downCause) return;
    // Hanging up is how a peer answers a goodbye.
    const failure = new FsError(codeOf(this.downCause), `the connection to ${this.remote} broke`);
    this.finish(this.hasSaidGoodbye && failure.code === 'ECONNRESET' ? undefined : failure);
  }

  // Each of the three steps says whether it got anywhere.

  private settlePiece(): boolean {
    const piece = this.pieces.first;
    if (!piece || piece.readBytes < piece.frame.offerBytes) return false;
    this.pieces.shift();
    this.queuePair.doneWith(piece.frame);
    if (piece.isLast) {
      if (piece === this.latest) this.latest = undefined;
      this.assemblingBytes -= sizeOf(piece.message);
      this.deliver(piece.message.header, piece.message.data);
    }
    return true;
  }

  private requestBytes(): boolean {
    const piece = this.latest;
    if (!piece || piece.requestedBytes === piece.frame.offerBytes || !this.queuePair.canRead()) return false;
    piece.requestedBytes += this.queuePair.read(piece.frame, piece.requestedBytes, piece.target, (bytes) => {
      piece.readBytes += bytes;
      if (piece.isData) this.adapter.dataBytesMoved += bytes;
    });
    return true;
  }

  private takeFrame(): boolean {
    const frame = this.inbox.first;
    const { latest } = this;
    if (!frame || (latest && latest.requestedBytes < latest.frame.offerBytes)) return false;
    if (frame.kind === 'goodbye') {
      if (!this.pieces.first) this.finish(latest && this.brokeProtocol());
      return false;
    }
    const message = latest && !latest.isLast ? latest.message : this.beginMessage(frame);
    if (!message) return false;
    this.inbox.shift();
    this.latest = place(frame, message);
    if (this.latest) this.pieces.push(this.latest);
    else this.finish(this.brokeProtocol());
    return true;
  }

  /** Reads ahead only within `maxMessageBytes`, which the delivery of an earlier message may yet raise. */
  private beginMessage({ headerBytes, dataBytes, inline }: ReceivedRdmaFrame): Incoming | undefined {
    const bytes = headerBytes + dataBytes;
    if (this.pieces.first && this.assemblingBytes + bytes > this.maxMessageBytes) return undefined;
    if (!this.isAllowed(headerBytes, dataBytes)) {
      this.refuse(bytes);
      return undefined;
    }
    this.assemblingBytes += bytes;
    const header = inline.length === headerBytes ? inline : allocate(headerBytes);
    return { header, data: allocate(dataBytes), coveredBytes: 0 };
  }

  private brokeProtocol(): Error {
    return new FsError('EPROTO', `${this.remote} sent pieces that make no message`);
  }

  protected release(): void {
    this.onClosed();
    this.inbox.clear();
    this.pieces.clear();
    this.latest = undefined;
    this.queuePair.takeDown(new FsError('ECONNABORTED'));
  }
}

/** Finds where the bytes of `frame` go. @returns undefined if they are not the next ones of `message`. */
function place(frame: RdmaFrame, message: Incoming): Piece | undefined {
  const { header, data } = message;
  if (frame.inline.length > 0 && (frame.inline !== header || message.coveredBytes > 0)) return undefined;
  const position = message.coveredBytes + frame.inline.length;
  const isData = position >= header.length;
  const part = isData ? data : header;
  const start = isData ? position - header.length : position;
  message.coveredBytes = position + frame.offerBytes;
  const isLast = message.coveredBytes === sizeOf(message);
  if (start + frame.offerBytes > part.length || (frame.offerBytes === 0 && !isLast)) return undefined;
  const target = start === 0 ? part : part.subarray(start);
  return { frame, message, isLast, isData, target, requestedBytes: 0, readBytes: 0 };
}
