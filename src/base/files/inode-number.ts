import { FsError } from '../errors';
import { hash53 } from '../hash';

// A federation's inode number has 12 bits for the node that first held the file, and 41 in one of four ranges: direct
// (the disk's own number), mapped (a larger one, through a table), substitute (a hash) and issued (a serial number).
const LOCAL_RANGE = 2 ** 41;
const DIRECT_RANGE = LOCAL_RANGE / 2;
const MAPPED_RANGE = LOCAL_RANGE / 8;
const SUBSTITUTE_RANGE = LOCAL_RANGE / 8;
export const ISSUED_RANGE = LOCAL_RANGE / 4;
const FIRST_SUBSTITUTE = DIRECT_RANGE + MAPPED_RANGE;
const FIRST_ISSUED = FIRST_SUBSTITUTE + SUBSTITUTE_RANGE;

const DIRECT_LIMIT = BigInt(DIRECT_RANGE);
/** Disks give out numbers that lie close together, so they are mapped in runs. */
const RUN_LENGTH = 4096;
const RUN_BITS = BigInt(Math.log2(RUN_LENGTH));
const SLOTS = MAPPED_RANGE / RUN_LENGTH;
/** A table of this many takes about 1 GiB. */
const MAX_RUNS = 8_000_000;

/**
 * Gives each inode of one store a number that no other has. The disk's own serves if it fits 40 bits. Larger ones, and
 * those of other file systems within the store, go by a table of runs. A run gets the slot that it hashes to, so that a
 * restart gives it the same, or else the next that is free.
 */
export class InodeNumbers {
  private readonly slotsByDevice = new Map<bigint, Map<bigint, number>>();
  private readonly taken = new Set<number>();

  constructor(
    private readonly home: number,
    private readonly storeDevice: bigint,
    private readonly maxRuns = MAX_RUNS,
  ) {}

  /** @throws EOVERFLOW if the table is full. */
  of({ dev, ino }: { readonly dev: bigint; readonly ino: bigint }): number {
    const first = this.home * LOCAL_RANGE;
    if (dev === this.storeDevice && ino < DIRECT_LIMIT) return first + Number(ino);
    const run = ino >> RUN_BITS;
    const slot = this.slotsByDevice.get(dev)?.get(run) ?? this.place(dev, run);
    return first + DIRECT_RANGE + slot * RUN_LENGTH + Number(ino - (run << RUN_BITS));
  }

  private place(dev: bigint, run: bigint): number {
    if (this.taken.size >= this.maxRuns) {
      throw new FsError('EOVERFLOW', `a node maps at most ${this.maxRuns} runs of inode numbers; restart it`);
    }
    let slot = hash53(`${dev === this.storeDevice ? '' : dev}:${run}`) % SLOTS;
    while (this.taken.has(slot)) slot = (slot + 1) % SLOTS;
    this.taken.add(slot);
    this.slotsByDevice.set(dev, (this.slotsByDevice.get(dev) ?? new Map<bigint, number>()).set(run, slot));
    return slot;
  }
}

/** For a file that cannot go by its inode's number: the one that `key` hashes to, or else the next that is free. */
export function substituteNumber(home: number, key: string, isTaken: (ino: number) => boolean): number {
  for (let offset = hash53(key) % SUBSTITUTE_RANGE; ; offset = (offset + 1) % SUBSTITUTE_RANGE) {
    const ino = home * LOCAL_RANGE + FIRST_SUBSTITUTE + offset;
    if (!isTaken(ino)) return ino;
  }
}

/** For a file that is born with copies, and so needs a number before any disk has it. */
export function issuedNumber(home: number, serial: number): number {
  return home * LOCAL_RANGE + FIRST_ISSUED + (serial % ISSUED_RANGE);
}

export function isIssued(ino: number): boolean {
  return ino % LOCAL_RANGE >= FIRST_ISSUED;
}

export function withHome(ino: number, home: number): number {
  return home * LOCAL_RANGE + (ino % LOCAL_RANGE);
}

/** Serial numbers are taken in blocks, so that a short list tells a node which are in use. */
export const SERIALS_PER_BLOCK = 2 ** 20;

export function blockOfIssued(ino: number): number {
  return Math.floor(((ino % LOCAL_RANGE) - FIRST_ISSUED) / SERIALS_PER_BLOCK);
}

export function homeOfInode(ino: number): number {
  return Math.floor(ino / LOCAL_RANGE);
}
