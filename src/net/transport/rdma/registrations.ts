import { holdSlab, releaseSlab, type Slab, slabOf } from '../../../base/files/slabs';
import type { Fabric, RegionFacts } from './verbs';

/** Slabs that stay registered though they are neither in the cache nor in use. */
const MAX_SPARE = 32;

/** A slab's place on a device. */
export interface Registration extends RegionFacts {
  readonly slab: Slab;
  /** Offers and READs under way. */
  users: number;
}

/** The slabs that one device may read and fill in place, so that their data is not copied. */
export class Registrations {
  /** The least recently used first. */
  private readonly all = new Map<Slab, Registration>();

  constructor(
    private readonly fabric: Fabric,
    private readonly adapter: number,
    private limit: number,
  ) {}

  /** Keeps the slab of `data` as it is until `giveBack`. @returns nothing if the data has to be copied. */
  take(data: Uint8Array): Registration | undefined {
    const slab = slabOf(data);
    // Registering costs about as much as a copy, so it pays only for a slab that will be used again.
    if (!slab || !(slab.isReused || slab.isCached)) return undefined;
    const registration = this.all.get(slab) ?? this.register(slab);
    if (!registration) return undefined;
    this.all.delete(slab);
    this.all.set(slab, registration);
    registration.users++;
    holdSlab(data);
    return registration;
  }

  giveBack(registration: Registration): void {
    registration.users--;
    releaseSlab(registration.slab.memory);
  }

  /** Unlocks the spare slabs but for the latest `count`. Some have been left to the garbage collector. */
  trim(count: number): void {
    const spare = [...this.all.values()].filter(({ slab, users }) => users === 0 && !slab.isCached);
    for (const { slab, region } of spare.slice(0, Math.max(0, spare.length - count))) {
      this.fabric.deregister(this.adapter, region);
      this.all.delete(slab);
    }
  }

  private register(slab: Slab): Registration | undefined {
    this.trim(MAX_SPARE);
    // At the limit, trading one slab for another would cost more than copying.
    if (this.all.size >= this.limit) return undefined;
    try {
      return { slab, users: 0, ...this.fabric.register(this.adapter, slab.memory) };
    } catch {
      this.limit = this.all.size;
      return undefined;
    }
  }
}
