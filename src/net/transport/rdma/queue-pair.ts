import { codeOf, FsError, messageOf } from '../../../base/errors';
import { Queue } from '../queue';
import type { Adapter, CompletionHandler } from './adapter';
import { CREDIT, type RdmaFrame, FRAME_BYTES, type ReceivedRdmaFrame, WINDOW_FRAMES, writeFrame } from './frame';
import { type PoolExtent, Share } from './pool';
import type { Registration } from './registrations';
import type { RdmaLink } from './verbs';

const MAX_SENDS = 48;
const MAX_READS = 16;
/** Bulk that has to be copied moves in parts, so that copying one overlaps with the transfer of the next. */
const MAX_OFFER_BYTES = 256 << 10;
const WORK_RETRIES_EXCEEDED = 12;

export interface QueuePairOwner {
  onFrame(frame: ReceivedRdmaFrame): void;
  /** There may be room again to send or to read. */
  onRoom(): void;
  /** The peer has `bytes` more of what was sent. */
  onTaken(bytes: number): void;
  /** Nothing more will arrive or leave. */
  onDown(cause: Error): void;
}

type Work =
  | { readonly kind: 'send'; readonly extent: PoolExtent; readonly inlineBytes: number }
  | {
      readonly kind: 'read';
      readonly extent: PoolExtent;
      readonly onRead: () => void;
      readonly slab: Registration | undefined;
    };

/** A frame that the peer has yet to return the credit for. */
interface Unreturned {
  readonly offerBytes: number;
  readonly isData: boolean;
  /** Where the offer is. */
  readonly copy?: PoolExtent;
  readonly slab?: Registration;
}

const NO_OFFER: Unreturned = { offerBytes: 0, isData: false };

/** A reliable connection's frames, credits and READs, and the registered memory that it has borrowed for them. */
export class QueuePair implements CompletionHandler {
  private readonly number: number;
  private isUp = true;
  private mayPeerRead = false;

  private readonly frameShare = new Share(() => this.retry());
  private readonly landingShare = new Share(() => this.retry());
  private readonly offerShare = new Share(() => this.retry());

  /** In the order of posting, which is the order of completion. */
  private readonly work = new Queue<Work>();
  private readonly underWay = { send: 0, read: 0 };
  private readonly unreturned: Unreturned[] = [];
  /** Frames received whose credits have not gone back, and those of them that are done with. */
  private framesHeld = 0;
  private creditsOwed = 0;
  private isCreditAwaited = false;
  private creditReturn: NodeJS.Immediate | undefined;

  constructor(
    private readonly adapter: Adapter,
    private readonly link: RdmaLink,
    private readonly owner: QueuePairOwner,
  ) {
    this.number = adapter.fabric.createQueuePair(link, adapter.facts.number, MAX_SENDS + MAX_READS, MAX_READS);
    adapter.handlers.set(this.number, this);
  }

  /** If not, `onRoom` follows in time. */
  canSend(hasOffer: boolean): boolean {
    if (this.unreturned.length >= WINDOW_FRAMES || !this.canPostFrame()) return false;
    return !hasOffer || this.adapter.offers.admits(this.offerShare);
  }

  /** Sends a frame that offers nothing. */
  send(frame: RdmaFrame): void {
    this.unreturned.push(NO_OFFER);
    this.postFrame(frame);
  }

  /** Sends `frame` with an offer of the start of `bulk`. @returns how many bytes that was. */
  sendOffering(frame: RdmaFrame, bulk: Uint8Array, isData: boolean): number {
    if (!this.mayPeerRead) this.attempt(() => this.adapter.fabric.allowReads(this.link));
    this.mayPeerRead = true;
    const slab = this.adapter.slabs.take(bulk);
    if (slab) {
      this.unreturned.push({ offerBytes: bulk.length, isData, slab });
      const offerAddress = slab.address + bulk.byteOffset - slab.slab.memory.byteOffset;
      this.postFrame({ ...frame, offerBytes: bulk.length, offerAddress, offerKey: slab.key });
      return bulk.length;
    }
    const offer = this.adapter.offers.take(this.offerShare, Math.min(bulk.length, MAX_OFFER_BYTES));
    this.adapter.exposedMemory.set(bulk.subarray(0, offer.bytes), offer.offset);
    this.unreturned.push({ offerBytes: offer.bytes, isData, copy: offer });
    const offerAddress = this.adapter.facts.exposedAddress + offer.offset;
    this.postFrame({ ...frame, offerBytes: offer.bytes, offerAddress, offerKey: this.adapter.facts.exposedKey });
    return offer.bytes;
  }

  /** If not, `onRoom` follows in time. */
  canRead(): boolean {
    return this.isUp && this.underWay.read < MAX_READS && this.adapter.landings.admits(this.landingShare);
  }

  /** Reads some of what `frame` offers past `skipBytes` to the same place in `target`. @returns how many bytes. */
  read(frame: RdmaFrame, skipBytes: number, target: Buffer, onRead: (bytes: number) => void): number {
    const [wantedBytes, address] = [frame.offerBytes - skipBytes, frame.offerAddress + skipBytes];
    const slab = this.adapter.slabs.take(target);
    // A READ straight into a slab still takes one unit of the pool, since the units bound the number of completions.
    const extent = this.adapter.landings.take(this.landingShare, slab ? 1 : wantedBytes);
    const { offset } = extent;
    const bytes = slab ? wantedBytes : extent.bytes;
    const land = () => {
      if (!slab) this.adapter.privateMemory.copy(target, skipBytes, offset, offset + bytes);
      onRead(bytes);
    };
    this.post({ kind: 'read', extent, onRead: land, slab }, () => {
      if (slab) {
        const start = target.byteOffset - slab.slab.memory.byteOffset + skipBytes;
        this.adapter.fabric.postReadInto(this.link, offset, bytes, address, frame.offerKey, slab.region, start);
      } else this.adapter.fabric.postRead(this.link, offset, bytes, address, frame.offerKey);
    });
    return bytes;
  }

  /** The oldest frame received is done with. Its credit goes back with the next frame, or by `returnCredits`. */
  doneWith(frame: RdmaFrame): void {
    this.creditsOwed++;
    if (frame.offerBytes > 0 || this.creditsOwed >= WINDOW_FRAMES / 2) this.isCreditAwaited = true;
  }

  /** At the end of this turn, since the reader of a block mostly asks for the next, and that frame takes them along. */
  returnCredits(): void {
    if (!this.isCreditAwaited || this.creditReturn) return;
    this.creditReturn = setImmediate(() => {
      this.creditReturn = undefined;
      if (this.isCreditAwaited && this.canPostFrame()) this.postFrame(CREDIT);
    });
  }

  /** Stops at once. What had already arrived is handed over before `onDown`. */
  takeDown(cause: Error): void {
    if (!this.isUp) return;
    this.isUp = false;
    this.adapter.fabric.halt(this.link);
    // Not from within `drain`, which may be the caller.
    process.nextTick(() => this.dispose(cause));
  }

  onReceived(frame: ReceivedRdmaFrame | undefined): void {
    if (!frame || !this.isLawful(frame)) {
      this.takeDown(new FsError('EPROTO', 'it broke the protocol'));
      return;
    }
    for (let count = 0; count < frame.credits; count++) this.takeCredit();
    if (frame.kind !== 'credit') {
      this.framesHeld++;
      this.owner.onFrame(frame);
    }
    this.owner.onRoom();
  }

  onWorkDone(): void {
    const work = this.work.shift();
    if (!work) return;
    if (work.kind === 'read') work.onRead();
    else this.owner.onTaken(work.inlineBytes);
    this.giveBack(work);
    this.owner.onRoom();
  }

  onWorkFailed(status: number): void {
    const isSilent = status === WORK_RETRIES_EXCEEDED;
    this.takeDown(new FsError(isSilent ? 'ETIMEDOUT' : 'ECONNRESET', `RDMA work failed with status ${status}`));
  }

  private isLawful({ kind, credits }: ReceivedRdmaFrame): boolean {
    return credits <= this.unreturned.length && (kind === 'credit' ? credits > 0 : this.framesHeld < WINDOW_FRAMES);
  }

  private takeCredit(): void {
    const offer = this.unreturned.shift();
    if (!offer?.offerBytes) return;
    this.withdraw(offer);
    if (offer.isData) this.adapter.dataBytesMoved += offer.offerBytes;
    this.owner.onTaken(offer.offerBytes);
  }

  private withdraw({ copy, slab }: Unreturned): void {
    if (copy) this.adapter.offers.giveBack(this.offerShare, copy);
    if (slab) this.adapter.slabs.giveBack(slab);
  }

  private canPostFrame(): boolean {
    return this.isUp && this.underWay.send < MAX_SENDS && this.adapter.frames.admits(this.frameShare);
  }

  private postFrame(frame: RdmaFrame): void {
    const extent = this.adapter.frames.take(this.frameShare, FRAME_BYTES);
    const bytes = writeFrame(this.adapter.privateMemory, extent.offset, frame, this.creditsOwed);
    this.framesHeld -= this.creditsOwed;
    this.creditsOwed = 0;
    this.isCreditAwaited = false;
    const work = { kind: 'send', extent, inlineBytes: frame.inline.length } as const;
    this.post(work, () => this.adapter.fabric.postSend(this.link, extent.offset, bytes));
  }

  private post(work: Work, postIt: () => void): void {
    this.work.push(work);
    this.underWay[work.kind]++;
    this.attempt(postIt);
  }

  private attempt(call: () => void): void {
    try {
      call();
    } catch (error) {
      this.takeDown(new FsError(codeOf(error), messageOf(error)));
    }
  }

  private giveBack(work: Work): void {
    const { kind, extent } = work;
    if (kind === 'read' && work.slab) this.adapter.slabs.giveBack(work.slab);
    this.underWay[kind]--;
    if (kind === 'read') this.adapter.landings.giveBack(this.landingShare, extent);
    else this.adapter.frames.giveBack(this.frameShare, extent);
  }

  private retry(): void {
    if (this.isUp) this.owner.onRoom();
  }

  private dispose(cause: Error): void {
    const { adapter } = this;
    // Destroying a queue pair may discard its completions, and with them the receive buffers that they name.
    adapter.drain();
    adapter.fabric.destroyLink(this.link);
    adapter.handlers.delete(this.number);
    // Or it may leave some, which a later queue pair with the same number must not get.
    adapter.drain();
    for (let work = this.work.shift(); work; work = this.work.shift()) this.giveBack(work);
    for (const offer of this.unreturned.splice(0)) this.withdraw(offer);
    adapter.slabs.trim(0);
    adapter.wakeWaiters();
    this.owner.onDown(cause);
  }
}
