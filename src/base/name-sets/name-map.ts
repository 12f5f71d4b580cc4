import type { Name } from '../path';
import { compress, type Compressed, decompress } from '../shrinking';

const GROWTH = 1.5;
const FEWEST_BUCKETS = 8;
const NO_BYTES = Buffer.alloc(0);
const NO_INTEGERS = new Int32Array();
const NONE = -1;
/** The fields of an entry, by their offsets. The name follows. */
const AT = { next: 0, value: 4, note: 8, length: 16, name: 18 };
const DELETED = 0xffffffff;
/** What a value is taken to cost. */
const VALUE_BYTES = 150;
/** More would hold up the call that next needs one name. */
const MAX_COMPRESSED_BYTES = 2 << 20;

/**
 * A map from names to values that many of them share, with a number noted beside each. It takes about 24 bytes beyond
 * each name's own, outside V8's heap.
 */
export class NameMap<Value> {
  size = 0;
  private stored: Buffer | Compressed = NO_BYTES;
  private usedBytes = 0;
  private deletedCount = 0;
  private buckets = NO_INTEGERS;
  private values: Value[] = [];
  private valueIds: Map<Value, number> | undefined;

  /** While it is in use. */
  get bytes(): number {
    const entryBytes = typeof this.stored === 'string' ? this.usedBytes : this.stored.length;
    return entryBytes + bucketCountFor(this.size) * Int32Array.BYTES_PER_ELEMENT + this.values.length * VALUE_BYTES;
  }

  private get entries(): Buffer {
    return typeof this.stored === 'string' ? this.expand(this.stored) : this.stored;
  }

  get(name: Name): Value | undefined {
    const entry = this.find(name);
    return entry === NONE ? undefined : this.valueAt(entry);
  }

  /** The name's note stays. */
  set(name: Name, value: Value): void {
    if (this.deletedCount + this.values.length > 2 * this.size + FEWEST_BUCKETS) this.compact();
    const found = this.find(name);
    const entry = found === NONE ? this.append(name) : found;
    this.valueIds ??= new Map(this.values.map((each, id) => [each, id]));
    if (!this.valueIds.has(value)) this.valueIds.set(value, this.values.push(value) - 1);
    this.entries.writeUInt32LE(this.valueIds.get(value) ?? 0, entry + AT.value);
  }

  /** 0 at first. */
  noteOf(name: Name): number {
    const entry = this.find(name);
    return entry === NONE ? 0 : this.entries.readDoubleLE(entry + AT.note);
  }

  /** For a name that has a value. */
  setNote(name: Name, note: number): void {
    const entry = this.find(name);
    if (entry !== NONE) this.entries.writeDoubleLE(note, entry + AT.note);
  }

  delete(name: Name): void {
    const entry = this.find(name);
    if (entry === NONE) return;
    this.entries.writeUInt32LE(DELETED, entry + AT.value);
    this.size--;
    this.deletedCount++;
  }

  /** Makes room for these names at once, so that none is wasted. */
  reserve(names: readonly { readonly name: Name }[]): void {
    this.makeRoom(names.reduce((sum, { name }) => sum + AT.name + name.length, 0));
  }

  /** In the order in which they were added. */
  *keys(): Generator<Name> {
    for (let entry = 0; entry < this.usedBytes; entry = this.endOf(entry)) {
      if (!this.isDeleted(entry)) yield this.entries.toString('latin1', entry + AT.name, this.endOf(entry)) as Name;
    }
  }

  /** Compresses the entries, and drops all that can be made again from them. */
  shrink(): void {
    const { stored, usedBytes } = this;
    if (typeof stored === 'string' || usedBytes === 0 || usedBytes > MAX_COMPRESSED_BYTES) return;
    for (let entry = 0; entry < usedBytes; entry = this.endOf(entry)) stored.writeInt32LE(0, entry + AT.next);
    this.stored = compress(stored.subarray(0, usedBytes));
    this.buckets = NO_INTEGERS;
    this.valueIds = undefined;
    // An array that has grown has room to spare.
    this.values = this.values.slice();
  }

  private expand(compressed: Compressed): Buffer {
    const entries = (this.stored = Buffer.allocUnsafeSlow(this.usedBytes));
    decompress(compressed).copy(entries);
    this.rehash();
    return entries;
  }

  private makeRoom(moreBytes: number): void {
    const { entries, usedBytes } = this;
    if (usedBytes + moreBytes <= entries.length) return;
    this.stored = Buffer.allocUnsafeSlow(Math.max(usedBytes + moreBytes, Math.ceil(entries.length * GROWTH)));
    entries.copy(this.entries, 0, 0, usedBytes);
  }

  private find(name: Name): number {
    if (this.size === 0) return NONE;
    const { entries } = this;
    let hash = 0;
    for (let index = 0; index < name.length; index++) hash = mix(hash, name.charCodeAt(index));
    let entry = this.buckets[this.bucketOf(hash)] as number;
    while (entry !== NONE && !this.isAt(name, entry)) entry = entries.readInt32LE(entry + AT.next);
    return entry;
  }

  private isAt(name: Name, entry: number): boolean {
    const { entries } = this;
    if (entries.readUInt16LE(entry + AT.length) !== name.length) return false;
    for (let index = name.length - 1; index >= 0; index--)
      if (entries[entry + AT.name + index] !== name.charCodeAt(index)) return false;
    return !this.isDeleted(entry);
  }

  private append(name: Name): number {
    const entry = this.usedBytes;
    this.makeRoom(AT.name + name.length);
    if (++this.size > this.buckets.length) this.rehash();
    this.entries.writeDoubleLE(0, entry + AT.note);
    this.entries.writeUInt16LE(name.length, entry + AT.length);
    this.usedBytes += AT.name + this.entries.write(name, entry + AT.name, 'latin1');
    this.link(entry);
    return entry;
  }

  private link(entry: number): void {
    const { entries } = this;
    let hash = 0;
    for (let at = entry + AT.name, end = this.endOf(entry); at < end; at++) hash = mix(hash, entries[at] as number);
    const bucket = this.bucketOf(hash);
    entries.writeInt32LE(this.buckets[bucket] as number, entry + AT.next);
    this.buckets[bucket] = entry;
  }

  private rehash(): void {
    this.buckets = new Int32Array(bucketCountFor(this.size)).fill(NONE);
    for (let entry = 0; entry < this.usedBytes; entry = this.endOf(entry)) if (!this.isDeleted(entry)) this.link(entry);
  }

  /** Drops the deleted entries, and the values that none has any more. */
  private compact(): void {
    const fresh = new NameMap<Value>();
    for (const name of this.keys()) {
      fresh.set(name, this.get(name) as Value);
      fresh.setNote(name, this.noteOf(name));
    }
    Object.assign(this, fresh);
  }

  private bucketOf(hash: number): number {
    return Math.imul(hash, 0x9e3779b1) >>> (Math.clz32(this.buckets.length) + 1);
  }

  private endOf(entry: number): number {
    return entry + AT.name + this.entries.readUInt16LE(entry + AT.length);
  }

  private isDeleted(entry: number): boolean {
    return this.entries.readUInt32LE(entry + AT.value) === DELETED;
  }

  private valueAt(entry: number): Value {
    return this.values[this.entries.readUInt32LE(entry + AT.value)] as Value;
  }
}

/** A power of two. */
function bucketCountFor(size: number): number {
  return size === 0 ? 0 : Math.max(FEWEST_BUCKETS, 2 ** (32 - Math.clz32(size - 1)));
}

/** A step of FNV-1a. */
function mix(hash: number, byte: number): number {
  return Math.imul(hash ^ byte, 0x01000193);
}
