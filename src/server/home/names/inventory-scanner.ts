import { orElse } from '../../../base/awaitable';
import { Pacer, type Timer } from '../../../base/clock';
import { asNoAnswer, messageOf } from '../../../base/errors';
import { isDirectory } from '../../../base/files/attributes';
import { type InventoryListing, isListed, keyOf, reserves } from '../../../base/name-sets/inventory';
import { type Bytes, isPath, isWithin, type Name, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { isImmutable } from '../../../config/policies';
import { type LocalEntries, type LocalStat, RemovedStoreError } from '../../../store/store';
import { isReservedName } from '../../replica/hidden-names';
import { hasCopies, type OwnInventory } from '../../replica/inventory/own-inventory';
import { batchesOf } from '../../replica/pages';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';

/** Directories are checked at this share of `revalidate`, which leaves time to read those that have changed. */
const CHECK_AT = 0.75;
const MAX_ROUND_MS = 750;
const MIN_ROUND_MS = 50;
/** Each directory costs an `lstat` in every check, so a longer `revalidate` allows more of them. */
const DIRECTORIES_PER_SECOND = 4096;
const MAX_DIRECTORIES = 65_536;
const CHECKS_AT_ONCE = 16;
/** 32 MiB, here and at each backup node. Beyond it only directories of up to `FEW_NAMES` are listed. */
const MAX_NAMES = 4_194_304;
const FEW_NAMES = 64;
/** What a round reads at once. The rest counts as unknown until the background gets to it. */
const NAMES_PER_ROUND = 32_768;
const NEW_DIRECTORIES_PER_ROUND = 64;
const BATCH_NAMES = 4096;
/** The background rests for this many times as long as it has worked. */
const REST = 3;
const SLICE_MS = 10;
/** For a directory that could not be listed. */
const RETRY_MS = 60_000;

interface Tracked {
  /** The directory's state when it was last looked at. Empty if it can change again without another change time. */
  stamp: string;
  names: number;
  notBeforeMs: number;
}

interface Observation {
  readonly stat: LocalStat;
  readonly stamp: string;
  /** No other node has a replica of the directory. */
  readonly isSole: boolean;
}

/**
 * Keeps this node's inventory, the list of its names that other nodes hold, in step with its store. It reads the
 * directories in the background, from the top down, and then checks their change times in rounds, which finds this
 * node's changes and other programs' alike. It lists only as many directories as it can check within `revalidate`,
 * preferring those that the federation uses.
 */
export class InventoryScanner {
  /** Resolves when the backup nodes have the result of the first round, which reads a bounded part of the store. */
  readonly started: Promise<void>;
  /** The least recently used first. */
  private readonly tracked = new Map<Path, Tracked>();
  private readonly queue = new Set<Path>([ROOT]);
  private readonly inventory: OwnInventory;
  private readonly capacity: number;
  private readonly running: Promise<void>;
  private readonly pacer: Pacer;
  private names = 0;
  /** The directory that the background is reading, unless what it has read is out of date. */
  private reading: Path | undefined;
  private rounds = 0;
  private nextRoundMs = -Infinity;
  private nextCheckMs = -Infinity;
  private sliceStartMs = 0;
  private isClosed = false;
  private sleeper: { readonly timer: Timer; readonly wake: () => void } | undefined;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'log' | 'membership'>,
    private readonly replicas: Pick<Replicas, 'catalog' | 'disk' | 'publisher'>,
    private readonly inodes: StoreInodes,
  ) {
    this.capacity = Math.min(MAX_DIRECTORIES, Math.ceil((DIRECTORIES_PER_SECOND * context.config.revalidateMs) / 1000));
    this.pacer = new Pacer(context.clock);
    this.inventory = replicas.publisher.inventory;
    const first = this.inventory.isKept ? this.logFailure(() => this.round()) : undefined;
    this.started = first?.then(() => this.publish()) ?? Promise.resolve();
    this.running = first?.then(() => this.run()) ?? Promise.resolve();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.sleeper?.timer.cancel();
    this.sleeper?.wake();
    await this.running;
  }

  /** The federation uses the directory, so it is listed even if another has to make way. */
  noteUse(directory: Path): void {
    const entry = this.tracked.get(directory);
    if (entry && this.tracked.delete(directory)) this.tracked.set(directory, entry);
    else if (this.isWanted(directory) && this.queue.size < 2 * this.capacity) this.queue.add(directory);
  }

  /** Call before a manager is told of names. One that another program has just made must not look absent afterwards. */
  noteShown(directory: Path, { names, types }: LocalEntries): void {
    const { inventory } = this;
    const keys = inventory.listings.get(directory)?.keys;
    if (!keys) return;
    const [entries, reserved] = [this.replicas.catalog.folderAt(directory)?.entries, inventory.reservations.all];
    names.forEach((name, index) => {
      const path = hasCopies(entries?.get(name)) || isListed(keys, keyOf(name)) ? undefined : childOf(directory, name);
      if (path === undefined || reserved.some((reservation) => reserves(reservation, path))) return;
      inventory.reserve(path, types[index] === 'directory');
    });
  }

  private async run(): Promise<void> {
    const { clock } = this.context;
    while (!this.isClosed) {
      const [directory] = this.isAlone ? [] : this.queue;
      if (directory === undefined) {
        void this.publish();
        await this.sleep(this.nextRoundMs - clock.nowMs());
      } else await this.logFailure(() => this.scanSlowly(directory));
      await this.logFailure(() => this.pause());
    }
  }

  private get isAlone(): boolean {
    return this.context.membership.view.members.length === 1;
  }

  /** A failure leaves the listings and the reservations as they are. */
  private logFailure(work: () => Promise<void>): Promise<void> {
    return work().catch((error: unknown) =>
      this.context.log('debug', `The inventory of this node's names is not up to date: ${messageOf(error)}.`),
    );
  }

  private async publish(): Promise<void> {
    this.inventory.flush();
    if (this.inventory.isDue && !this.isClosed) await this.replicas.publisher.published()?.catch(asNoAnswer);
  }

  /** Between two steps of the background's work. */
  private async pause(): Promise<void> {
    const { clock } = this.context;
    const workedMs = clock.nowMs() - this.sliceStartMs;
    if (workedMs >= SLICE_MS) await this.sleep(Math.min(REST * workedMs, this.nextRoundMs - clock.nowMs()));
    if (this.isClosed || clock.nowMs() < this.nextRoundMs) return;
    await this.round();
    void this.publish();
  }

  private async sleep(delayMs: number): Promise<void> {
    const { clock } = this.context;
    if (this.isClosed) return;
    const waitMs = Math.max(1, Math.ceil(delayMs));
    await new Promise<void>((wake) => (this.sleeper = { wake, timer: clock.after(waitMs, wake) }));
    this.sliceStartMs = clock.nowMs();
  }

  /** Checks the directories that are due. The listings then show all that ended before, whose reservations can go. */
  private async round(): Promise<void> {
    const { clock, config } = this.context;
    const { reservations, outdated } = this.inventory;
    const startMs = clock.nowMs();
    const checkMs = Math.max(MIN_ROUND_MS, CHECK_AT * config.revalidateMs);
    this.nextRoundMs = startMs + Math.min(MAX_ROUND_MS, checkMs);
    this.rounds++;
    for (const path of outdated) {
      const entry = this.tracked.get(path);
      if (entry) entry.stamp = '';
      if (path === this.reading) this.reading = undefined;
    }
    outdated.clear();
    const ticket = reservations.startRound();
    const reserved = reservations.all;
    const isReserved = (path: Path) =>
      reserved.some(({ directory, isDeep }) => isWithin(directory, path) || (isDeep && isWithin(path, directory)));
    const isCheckDue = this.nextRoundMs > this.nextCheckMs;
    if (isCheckDue) this.nextCheckMs = startMs + checkMs;
    const due = [...this.tracked.keys()].filter((path) => isCheckDue || isReserved(path));

    await this.inventory.together(() => this.scanDue(due, reserved));
    if (this.isClosed) return;
    reservations.endRound(ticket);
    this.sliceStartMs = clock.nowMs();
  }

  private async scanDue(due: readonly Path[], reserved: readonly { readonly directory: Path }[]): Promise<void> {
    let budget = NAMES_PER_ROUND;
    for (const batch of batchesOf(due, CHECKS_AT_ONCE)) {
      const observations = await Promise.all(batch.map((path) => this.look(path)));
      for (const [index, path] of batch.entries()) budget -= await this.check(path, observations[index], budget);
      if (this.pacer.isDue()) await this.pacer.rest();
      if (this.isClosed) return;
    }
    for (const { directory } of reserved) this.noteUse(directory);
    let count = 0;
    for (const path of this.isAlone ? [] : this.queue) {
      if (budget <= 0 || ++count > NEW_DIRECTORIES_PER_ROUND) break;
      if (!this.tracked.has(path)) budget -= await this.scan(path, await this.look(path), budget);
    }
  }

  /** @returns how many names it has read. */
  private async check(path: Path, observation: Observation | undefined, budget: number): Promise<number> {
    const entry = this.tracked.get(path);
    if (!entry) return 0;
    const isUnchanged = entry.stamp !== '' && entry.stamp === observation?.stamp;
    const hasNames = this.inventory.listings.get(path)?.keys !== undefined;
    if (isUnchanged && !hasNames && this.context.clock.nowMs() >= entry.notBeforeMs) this.queue.add(path);
    if (isUnchanged) return 0;
    if (observation && (!hasNames || entry.names > budget)) {
      this.record(path, observation, undefined);
      return 0;
    }
    return this.scan(path, observation, budget);
  }

  /**
   * Reads a directory within a round, or leaves it to the background if it has more than `most` names.
   * @returns how many names it has read.
   */
  private async scan(path: Path, observation: Observation | undefined, most: number): Promise<number> {
    const found =
      observation && (await this.read(path, most, () => (this.pacer.isDue() ? this.pacer.rest() : undefined)));
    this.queue.delete(path);
    if (!observation) this.forget(path);
    else this.record(path, observation, found?.keys);
    if (found && !found.keys) this.queue.add(path);
    return found?.count ?? 0;
  }

  private async scanSlowly(path: Path): Promise<void> {
    const { clock } = this.context;
    const [startMs, { rounds }] = [clock.nowMs(), this];
    this.reading = path;
    const observation = await this.look(path);
    const room = Math.max(FEW_NAMES, MAX_NAMES - this.names);
    const found = observation && (await this.read(path, room, () => this.pause()));
    // A round that came in between may have ended the reservations of names that this reading missed.
    const now = rounds === this.rounds ? observation : await this.look(path);
    const isGood =
      now === observation || (this.reading === path && now?.stamp !== '' && now?.stamp === observation?.stamp);
    this.queue.delete(path);
    if (!now) {
      this.forget(path);
      return;
    }
    const entry = this.record(path, now, isGood ? found?.keys : undefined);
    entry.notBeforeMs = clock.nowMs() + (found?.keys ? REST * (clock.nowMs() - startMs) : RETRY_MS);
  }

  private async look(path: Path): Promise<Observation | undefined> {
    const { disk, catalog } = this.replicas;
    const askedAtWallMs = this.context.clock.wallMs();
    const looking = disk.withReadLock(() => disk.look(path));
    const stat = (await orElse(looking, asNoAnswer))?.stat;
    if (!stat || !isDirectory(stat)) return undefined;
    const isSole = !hasCopies(catalog.folderAt(path));
    const stamp = this.inodes.wasQuietAt(stat, askedAtWallMs) ? `${stat.ino} ${stat.ctimeNs} ${isSole}` : '';
    return { stat, stamp, isSole };
  }

  /** `undefined` if it cannot be read, and without `keys` if it has more than `most` names. */
  private async read(path: Path, most: number, between: () => Promise<void> | undefined) {
    const reader = await this.replicas.disk.store.openDirectory(path).catch(asNoAnswer);
    if (!reader) return undefined;
    const keys: Float64Array[] = [];
    try {
      for (let count = 0; !this.isClosed; await between()) {
        const batch = await reader.read(BATCH_NAMES).catch(unlessStoreIsRemoved);
        if (!batch) break;
        count += batch.names.length;
        keys.push(this.keysOf(path, batch));
        if (count > most) return { count };
        if (batch.names.length < BATCH_NAMES) return { count, keys };
      }
      return undefined;
    } finally {
      await reader.close();
    }
  }

  /** It also queues the subdirectories, while there is room for them. */
  private keysOf(directory: Path, { names, types }: LocalEntries): Float64Array {
    const entries = this.replicas.catalog.folderAt(directory)?.entries;
    const keys: number[] = [];
    names.forEach((name, index) => {
      if (directory === ROOT && isReservedName(name)) return;
      const [isCopied, isSubdirectory] = [hasCopies(entries?.get(name)), types[index] === 'directory'];
      if (isSubdirectory || !isCopied) keys.push(keyOf(name, isCopied));
      const hasRoom = isSubdirectory && this.tracked.size + this.queue.size < this.capacity;
      const path = hasRoom ? childOf(directory, name) : undefined;
      if (path !== undefined && !this.tracked.has(path) && this.isWanted(path)) this.queue.add(path);
    });
    return Float64Array.from(keys);
  }

  private isWanted(directory: Path): boolean {
    return this.inventory.tracks(directory) && !isImmutable(this.context.config, directory);
  }

  private record(path: Path, { stat, stamp, isSole }: Observation, found: InventoryListing['keys']): Tracked {
    const entry = this.tracked.get(path) ?? { stamp, names: 0, notBeforeMs: -Infinity };
    const count = found?.reduce((sum, part) => sum + part.length, 0) ?? 0;
    const keys = count <= FEW_NAMES || this.names - entry.names + count <= MAX_NAMES ? found : undefined;
    const names = keys ? count : 0;
    this.names += names - entry.names;
    this.tracked.set(path, Object.assign(entry, { stamp, names }));
    const listing = { keys, attributes: isSole ? this.inodes.attributesOf(stat) : undefined };
    if (!isSame(this.inventory.listings.get(path), listing)) this.inventory.set(path, listing);
    const [oldest] = this.tracked.keys();
    if (oldest !== undefined && this.tracked.size > this.capacity) this.forget(oldest);
    return entry;
  }

  private forget(path: Path): void {
    this.names -= this.tracked.get(path)?.names ?? 0;
    if (this.tracked.delete(path)) this.inventory.set(path, undefined);
  }
}

/** A removed store must not look empty: the node is about to stop, and its backup nodes are to keep its names. */
function unlessStoreIsRemoved(error: unknown): undefined {
  if (error instanceof RemovedStoreError) throw error;
  asNoAnswer(error);
}

/** `undefined` where that is too long. */
function childOf(directory: Path, name: Name): Path | undefined {
  const path = `${directory === ROOT ? '' : directory}/${name}` as Bytes;
  return isPath(path) ? path : undefined;
}

function isSame(old: InventoryListing | undefined, { keys, attributes }: InventoryListing): boolean {
  if (!old || old.keys?.length !== keys?.length || old.attributes?.ctimeNs !== attributes?.ctimeNs) return false;
  const bytesOf = (part: Float64Array | undefined) => Buffer.from(part?.buffer ?? new ArrayBuffer(0));
  const hasSameKeys = keys?.every((part, index) => bytesOf(part).equals(bytesOf(old.keys?.[index]))) ?? true;
  return hasSameKeys && old.attributes?.ino === attributes?.ino && old.attributes?.mode === attributes?.mode;
}
