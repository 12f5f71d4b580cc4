import { FRAME_BYTES, readFrame, type ReceivedRdmaFrame } from './frame';
import { registrableSlabs } from './locked-memory';
import { Pool } from './pool';
import { Registrations } from './registrations';
import { type AdapterFacts, COMPLETION_FIELDS, type Fabric, type RdmaLink } from './verbs';

const PAGE_BYTES = 4096;
const POLL_BATCH = 64;
const SUCCESS = 0;

/** Hears of one queue pair's completions. */
export interface CompletionHandler {
  /** @param frame Absent if what arrived is not one. */
  onReceived(frame: ReceivedRdmaFrame | undefined): void;
  /** The oldest SEND or READ is done. */
  onWorkDone(): void;
  /** @param status An `ibv_wc_status`. */
  onWorkFailed(status: number): void;
}

/** One device's registered memory, shared receive queue and completion queue. */
export class Adapter {
  /** Receive buffers, then `frames`, then `landings`. */
  readonly privateMemory: Buffer;
  /** Holds nothing but what was sent to peers. */
  readonly exposedMemory: Buffer;
  /** For frames on their way out. */
  readonly frames: Pool;
  /** For data that this side READs from peers, before it is copied to its place. */
  readonly landings: Pool;
  /** For data that peers have yet to READ. */
  readonly offers: Pool;
  readonly facts: AdapterFacts;
  readonly slabs: Registrations;
  /** By queue pair number. */
  readonly handlers = new Map<number, CompletionHandler>();
  /** Bytes of data that were read from peers, or by them. */
  dataBytesMoved = 0;

  private readonly receiveBytes: number;
  private readonly maxCompletions: number;
  private readonly completions = new Uint32Array(POLL_BATCH * COMPLETION_FIELDS);

  constructor(
    readonly fabric: Fabric,
    link: RdmaLink,
    registeredBytes: number,
  ) {
    const frameBytes = registeredBytes / 16;
    const bulkBytes = registeredBytes / 2 - frameBytes;
    this.receiveBytes = frameBytes;
    this.privateMemory = Buffer.alloc(2 * frameBytes + bulkBytes);
    this.exposedMemory = Buffer.alloc(bulkBytes);
    this.frames = new Pool({ offset: frameBytes, bytes: frameBytes }, FRAME_BYTES);
    this.landings = new Pool({ offset: 2 * frameBytes, bytes: bulkBytes }, PAGE_BYTES);
    this.offers = new Pool({ offset: 0, bytes: bulkBytes }, PAGE_BYTES);

    // All work holds a unit of private memory until its completion is polled, so the queue cannot overflow.
    const receives = frameBytes / FRAME_BYTES;
    this.maxCompletions = 2 * receives + bulkBytes / PAGE_BYTES;
    this.facts = fabric.openAdapter(link, this.privateMemory, this.exposedMemory, receives, this.maxCompletions, () => {
      fabric.rearm(this.facts.number);
      this.drain();
    });
    this.slabs = new Registrations(fabric, this.facts.number, registrableSlabs());
    for (let offset = 0; offset < frameBytes; offset += FRAME_BYTES) {
      fabric.postReceive(this.facts.number, offset, FRAME_BYTES);
    }
  }

  /** Handles at least the completions that are there now, but does not let a flood of them hold the event loop. */
  drain(): void {
    for (let handled = 0; handled < this.maxCompletions; handled += POLL_BATCH) {
      const count = this.fabric.poll(this.facts.number, this.completions);
      for (let index = 0; index < count; index++) this.dispatch(index * COMPLETION_FIELDS);
      if (count < POLL_BATCH) break;
    }
    this.wakeWaiters();
  }

  wakeWaiters(): void {
    this.frames.wake();
    this.landings.wake();
    this.offers.wake();
  }

  private dispatch(at: number): void {
    const { completions } = this;
    const offset = completions[at] ?? 0;
    const handler = this.handlers.get(completions[at + 1] ?? 0);
    const status = completions[at + 2] ?? 0;
    if (offset < this.receiveBytes) {
      // The buffer goes back at once, so no peer ever holds one.
      const frame = readFrame(this.privateMemory, offset, completions[at + 3] ?? 0);
      this.fabric.postReceive(this.facts.number, offset, FRAME_BYTES);
      if (status === SUCCESS) handler?.onReceived(frame);
    } else if (status === SUCCESS) {
      handler?.onWorkDone();
    }
    if (status !== SUCCESS) handler?.onWorkFailed(status);
  }
}
