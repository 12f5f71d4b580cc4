import { LRUCache } from 'lru-cache';
import { hash53 } from '../../../base/hash';

/**
 * The most calls that Linux leaves unanswered (`RPC_MAX_SLOT_TABLE_LIMIT`). Replies arrive in order, so a client that
 * lacks one lacks all later ones of that connection, and can repeat only one of the last so many calls.
 */
export const MAX_UNANSWERED_CALLS = 65_536;
const CALLS_PER_BLOCK = 8192;
const MAX_BLOCKS = MAX_UNANSWERED_CALLS / CALLS_PER_BLOCK + 1;
const MAX_CONNECTIONS = 4096;
const MAX_BYTES = 256 << 20;
const BYTES_PER_CALL = 20;
const BYTES_PER_OUTCOME = 80;
/** Sizes are counted in steps, since each new one has to be given to the cache. */
const STEP_BYTES = 16 << 10;

/** One object for each connection. */
export interface ClientConnection {
  readonly host: string;
}

/** Clients count their ids upwards, so a new call is outside the range of a block, and needs no search. */
interface Block {
  lowestXid: number;
  highestXid: number;
  readonly digests: number[];
  readonly outcomes: string[];
  /** Most outcomes are equal, and share one string. */
  readonly distinct: Map<string, string>;
}

/** How the calls ended whose replies the reply cache has dropped, for as long as their clients could repeat them. */
export class OutcomeLog {
  private readonly sendersByHost = new Map<string, Set<ClientConnection>>();
  private readonly bySender = new LRUCache<ClientConnection, Block[]>({
    max: MAX_CONNECTIONS,
    maxSize: MAX_BYTES,
    sizeCalculation: bytesOf,
    noDisposeOnSet: true,
    dispose: (_, sender) => {
      const senders = this.sendersByHost.get(sender.host);
      senders?.delete(sender);
      if (senders?.size === 0) this.sendersByHost.delete(sender.host);
    },
  });

  /** Call in the order of the replies. */
  add(sender: ClientConnection, xid: number, key: string, outcome: string): void {
    const blocks = this.bySender.get(sender) ?? [];
    const bytesBefore = blocks.length === 0 ? 0 : bytesOf(blocks);
    let block = blocks.at(-1);
    if (!block || block.digests.length === CALLS_PER_BLOCK) {
      block = { lowestXid: xid, highestXid: xid, digests: [], outcomes: [], distinct: new Map() };
      if (blocks.push(block) > MAX_BLOCKS) blocks.shift();
    }
    block.lowestXid = Math.min(block.lowestXid, xid);
    block.highestXid = Math.max(block.highestXid, xid);
    block.digests.push(hash53(key));
    if (!block.distinct.has(outcome)) block.distinct.set(outcome, outcome);
    block.outcomes.push(block.distinct.get(outcome) ?? outcome);
    if (bytesOf(blocks) === bytesBefore) return;

    // The cache measures a value only when it is a new one.
    this.bySender.set(sender, [...blocks]);
    const senders = this.sendersByHost.get(sender.host) ?? new Set();
    this.sendersByHost.set(sender.host, senders.add(sender));
  }

  /** @param mayBeResumed Whether the call may first have come on another connection of its host. */
  find(sender: ClientConnection, xid: number, key: string, mayBeResumed: boolean): string | undefined {
    for (const first of mayBeResumed ? (this.sendersByHost.get(sender.host) ?? []) : [sender]) {
      for (const { lowestXid, highestXid, digests, outcomes } of this.bySender.peek(first) ?? []) {
        const index = xid >= lowestXid && xid <= highestXid ? digests.indexOf(hash53(key)) : -1;
        if (index >= 0) return outcomes[index];
      }
    }
    return undefined;
  }
}

function bytesOf(blocks: readonly Block[]): number {
  let bytes = 0;
  for (const { digests, distinct } of blocks)
    bytes += digests.length * BYTES_PER_CALL + distinct.size * BYTES_PER_OUTCOME;
  return Math.ceil(bytes / STEP_BYTES) * STEP_BYTES;
}
