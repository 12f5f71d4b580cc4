import type { Attributes } from '../../base/files/attributes';
import { layoutOf, NO_SLOT, RecordTable } from '../../base/record-table';
import type { Leases } from '../../cluster/leases';
import type { NodeId } from '../../net/rpc/rpc';

const { at: AT, bytes: RECORD_BYTES } = layoutOf({
  serial: 4,
  tokenId: 8,
  home: 2,
  secondaries: 2,
  isReadable: 1,
  awaitedUse: 1,
  generation: 4,
  version: 8,
  mode: 4,
  nlink: 4,
  uid: 4,
  gid: 4,
  rdev: 4,
  size: 8,
  blocks: 8,
  atimeNs: 8,
  mtimeNs: 8,
  ctimeNs: 8,
  birthtimeNs: 8,
});
/** A ticket is a serial number and a slot, and is never 0. */
const MAX_SLOTS = 2 ** 21;
const MAX_SERIAL = 2 ** 32 - 1;
/** Records that are in use are not unpacked again for each call. */
const UNPACKED_FILES = 1024;
const MAX_SECONDARY_LISTS = 2 ** 16;
const AWAITED_USES = [undefined, 'attributes', 'contents', 'read'] as const;

/** Attributes, and until when they may be cached. */
export interface LeasedAttributes {
  readonly attributes: Attributes;
  readonly untilMs: number;
}

/** A home's answer, with a read token unless `tokenId` is `NO_TOKEN`. */
export interface AttributesAnswer {
  readonly attributes: Attributes;
  readonly tokenId: number;
  readonly secondaries?: readonly NodeId[] | undefined;
}

/** One state of a remote file, under a read token. Once that has ended, it says so and takes no more notes. */
export class CachedFile implements LeasedAttributes {
  /** The prefix of the arena's keys for this version's pages. Made on first use, since many files are never read. */
  key: string | undefined;

  /**
   * @param ticket Finds the record for as long as it lasts, and never a later one.
   * @param secondaries The nodes whose copies are current for as long as the token lasts.
   */
  constructor(
    private readonly records: FileRecords,
    readonly ticket: number,
    readonly home: NodeId,
    readonly tokenId: number,
    readonly attributes: Attributes,
    readonly secondaries: readonly NodeId[] | undefined,
  ) {}

  get isHeld(): boolean {
    return this.records.has(this.ticket);
  }

  get untilMs(): number {
    return this.isHeld ? this.records.leases.untilMs(this.home) : -Infinity;
  }

  /** Its home has let this process open it, so it may be read without asking again. */
  get isReadable(): boolean {
    return this.records.byteOf(this.ticket, AT.isReadable) === 1;
  }

  set isReadable(is: boolean) {
    this.records.setByte(this.ticket, AT.isReadable, Number(is));
  }

  /** What the prefetcher waits to see: the use of a part that it has fetched ahead, or a `read` after a `stat`. */
  get awaitedUse(): (typeof AWAITED_USES)[number] {
    return AWAITED_USES[this.records.byteOf(this.ticket, AT.awaitedUse)];
  }

  set awaitedUse(use: (typeof AWAITED_USES)[number]) {
    this.records.setByte(this.ticket, AT.awaitedUse, AWAITED_USES.indexOf(use));
  }

  /** The version under which its blocks are cached and lent. */
  get dataVersion(): number {
    return this.records.dataVersions.get(this.ticket) ?? this.attributes.version;
  }

  set dataVersion(version: number) {
    if (version === this.attributes.version) this.records.dataVersions.delete(this.ticket);
    else if (this.isHeld) this.records.dataVersions.set(this.ticket, version);
  }
}

/** The attributes of remote files and their read tokens, packed into about 120 bytes each, or at most about 30 when idle. */
export class FileRecords {
  /** By ticket, of the few files that had just changed when they were read. */
  readonly dataVersions = new Map<number, number>();
  private readonly table = new RecordTable(RECORD_BYTES);
  private readonly unpacked = new Map<number, CachedFile>();
  /** Most files share their secondaries with many others. */
  private readonly secondaryLists: (readonly NodeId[] | undefined)[] = [undefined];
  private readonly secondaryListIds = new Map<string, number>();
  private lastSerial = 0;

  constructor(readonly leases: Pick<Leases, 'untilMs'>) {}

  get size(): number {
    return this.table.size;
  }

  has(ticket: number): boolean {
    const slot = ticket % MAX_SLOTS;
    return this.table.has(slot) && this.ticketAt(slot) === ticket;
  }

  withIno(ino: number): CachedFile | undefined {
    const slot = this.table.find(ino);
    return slot === NO_SLOT ? undefined : this.use(slot);
  }

  withTicket(ticket: number): CachedFile | undefined {
    return this.has(ticket) ? this.use(ticket % MAX_SLOTS) : undefined;
  }

  /** Records an answer. If the file has a record, that goes on, with its ticket and its notes. */
  put({ attributes, tokenId, secondaries }: AttributesAnswer, home: NodeId): CachedFile {
    const { table } = this;
    let slot = table.find(attributes.ino);
    const isNew = slot === NO_SLOT;
    if (isNew) slot = table.add(attributes.ino);
    const [view, start] = [table.viewOf(slot), table.startOf(slot)];
    if (isNew) {
      view.setUint32(start + AT.serial, (this.lastSerial = (this.lastSerial % MAX_SERIAL) + 1));
      view.setUint8(start + AT.isReadable, 0);
      view.setUint8(start + AT.awaitedUse, 0);
    }
    view.setFloat64(start + AT.tokenId, tokenId);
    view.setUint16(start + AT.home, home);
    view.setUint16(start + AT.secondaries, this.idOfList(secondaries));
    pack(attributes, view, start);
    this.unpacked.delete(slot % UNPACKED_FILES);
    return this.use(slot);
  }

  remove(ino: number): void {
    const slot = this.table.find(ino);
    if (slot === NO_SLOT) return;
    this.dataVersions.delete(this.ticketAt(slot));
    this.table.remove(slot);
  }

  /** Up to `count` of those that have gone unused for longest. */
  oldest(count: number): CachedFile[] {
    return this.table.oldest(count).map((slot) => this.unpack(slot));
  }

  inosFrom(home: NodeId): number[] {
    const { table } = this;
    const inos: number[] = [];
    table.forEach((slot) => {
      if (table.viewOf(slot).getUint16(table.startOf(slot) + AT.home) === home) inos.push(table.keyOf(slot));
    });
    return inos;
  }

  clear(): void {
    this.table.clear();
    this.dataVersions.clear();
  }

  /** 0 for a record that has ended. */
  byteOf(ticket: number, field: number): number {
    const slot = ticket % MAX_SLOTS;
    return this.has(ticket) ? this.table.viewOf(slot).getUint8(this.table.startOf(slot) + field) : 0;
  }

  setByte(ticket: number, field: number, value: number): void {
    const slot = ticket % MAX_SLOTS;
    if (this.has(ticket)) this.table.viewOf(slot).setUint8(this.table.startOf(slot) + field, value);
  }

  private ticketAt(slot: number): number {
    return this.table.viewOf(slot).getUint32(this.table.startOf(slot) + AT.serial) * MAX_SLOTS + slot;
  }

  private use(slot: number): CachedFile {
    this.table.touch(slot);
    let file = this.unpacked.get(slot % UNPACKED_FILES);
    if (file?.ticket !== this.ticketAt(slot)) this.unpacked.set(slot % UNPACKED_FILES, (file = this.unpack(slot)));
    return file;
  }

  private unpack(slot: number): CachedFile {
    const [view, start] = [this.table.viewOf(slot), this.table.startOf(slot)];
    const [home, tokenId] = [view.getUint16(start + AT.home), view.getFloat64(start + AT.tokenId)];
    const attributes = unpack(this.table.keyOf(slot), view, start);
    const secondaries = this.secondaryLists[view.getUint16(start + AT.secondaries)];
    return new CachedFile(this, this.ticketAt(slot), home, tokenId, attributes, secondaries);
  }

  /** A list that finds no room is left out, and its files are then read from their primaries. */
  private idOfList(secondaries: readonly NodeId[] | undefined): number {
    if (!secondaries) return 0;
    const key = secondaries.join();
    if (!this.secondaryListIds.has(key) && this.secondaryLists.length < MAX_SECONDARY_LISTS)
      this.secondaryListIds.set(key, this.secondaryLists.push(secondaries) - 1);
    return this.secondaryListIds.get(key) ?? 0;
  }
}

function pack(attributes: Attributes, view: DataView, start: number): void {
  view.setUint32(start + AT.generation, attributes.generation);
  // Most versions are the low bits of the change time. In the same form, compression keeps those once.
  view.setBigUint64(start + AT.version, BigInt(attributes.version));
  view.setUint32(start + AT.mode, attributes.mode);
  view.setUint32(start + AT.nlink, attributes.nlink);
  view.setUint32(start + AT.uid, attributes.uid);
  view.setUint32(start + AT.gid, attributes.gid);
  view.setUint32(start + AT.rdev, attributes.rdev);
  view.setFloat64(start + AT.size, attributes.size);
  view.setFloat64(start + AT.blocks, attributes.blocks);
  view.setBigInt64(start + AT.atimeNs, attributes.atimeNs);
  view.setBigInt64(start + AT.mtimeNs, attributes.mtimeNs);
  view.setBigInt64(start + AT.ctimeNs, attributes.ctimeNs);
  view.setBigInt64(start + AT.birthtimeNs, attributes.birthtimeNs);
}

function unpack(ino: number, view: DataView, start: number): Attributes {
  return {
    ino,
    generation: view.getUint32(start + AT.generation),
    version: Number(view.getBigUint64(start + AT.version)),
    mode: view.getUint32(start + AT.mode),
    nlink: view.getUint32(start + AT.nlink),
    uid: view.getUint32(start + AT.uid),
    gid: view.getUint32(start + AT.gid),
    rdev: view.getUint32(start + AT.rdev),
    size: view.getFloat64(start + AT.size),
    blocks: view.getFloat64(start + AT.blocks),
    atimeNs: view.getBigInt64(start + AT.atimeNs),
    mtimeNs: view.getBigInt64(start + AT.mtimeNs),
    ctimeNs: view.getBigInt64(start + AT.ctimeNs),
    birthtimeNs: view.getBigInt64(start + AT.birthtimeNs),
  };
}
