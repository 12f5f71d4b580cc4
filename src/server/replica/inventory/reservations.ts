import type { Attributes } from '../../../base/files/attributes';
import { type NameReservation, reservationOf, reserves } from '../../../base/name-sets/inventory';
import { isWithin, nameOf, parentOf, type Path, ROOT } from '../../../base/path';

// A round is the time between two scans of the store. Each new reservation costs a round trip to the backup nodes, so
// the more a round has had, the wider the next one is.
/** Up to this many in a round are for just one name. */
const EXACT_PER_ROUND = 4;
/** New directories, and names unlike their neighbours, get exact reservations for longer. */
const EXACT_DIRECTORIES_PER_ROUND = 12;
const EXACT_PER_DIRECTORY = 8;
/** Random names have few lengths. Up to this many in a directory, a pattern leaves the names of other lengths free. */
const SIZED_PER_DIRECTORY = 12;
/** After this many, whole trees are reserved: at first for names of like length, and then for all. */
const NARROW_PER_ROUND = 20;
const SIZED_PER_ROUND = 24;
/** A change that takes long keeps older reservations from ending. With this many, the whole store is reserved. */
const MAX_RESERVATIONS = 128;

interface Entry {
  reservation: NameReservation;
  /** One name that it is for. */
  readonly example: string;
  /** The `version` from which on the backup nodes have it. */
  readonly version: number;
  /** The ticket of the last change that relied on it. */
  lastTicket: number;
  /** No new change relies on it. */
  isExpired: boolean;
}

/**
 * The names that this node may have made since its directories were last read. The backup nodes must know of a name before
 * it exists, and a message for each would slow a node's own work. So a run of names is reserved as a pattern.
 */
export class NameReservations {
  /** Moves with every change to `all`. */
  version = 0;
  private entries: Entry[] = [];
  private readonly underWay = new Set<number>();
  private nextTicket = 0;
  private roundTicket = 0;
  private madeInRound = 0;

  /**
   * @param reservesEveryDirectory False with replicas: a directory that has copies is made without a reservation, so one
   * for a tree must cover the directories above its names too.
   */
  constructor(private readonly reservesEveryDirectory: boolean) {}

  get all(): NameReservation[] {
    return this.entries.map(({ reservation }) => reservation);
  }

  /** Call before a change of names, and pass its ticket to `end`. A reservation used meanwhile lasts until then. */
  begin(): number {
    this.underWay.add(this.nextTicket);
    return this.nextTicket++;
  }

  end(ticket: number): void {
    this.underWay.delete(ticket);
  }

  /** @returns the `version` that the backup nodes must have before `path` is made. */
  reserve(path: Path, isDeep: boolean, attributes?: Attributes): number {
    const needsOwn = attributes !== undefined && this.madeInRound < EXACT_DIRECTORIES_PER_ROUND;
    const serves = ({ reservation, isExpired }: Entry) =>
      !isExpired &&
      (coversTrees(reservation) || (!isDeep && (!needsOwn || reservation.middle === 'none'))) &&
      reserves(reservation, path);
    const exact = () => reservationOf(path, isDeep, attributes);
    const entry = this.entries.findLast(serves) ?? this.add(needsOwn ? exact() : this.widen(exact()), nameOf(path));
    return this.use(entry);
  }

  /** As `reserve`, for any name in the directory. */
  reserveAllIn(directory: Path): number {
    const serves = ({ reservation: it, isExpired }: Entry) =>
      !isExpired && isBlanket(it) && (it.isDeep ? isWithin(directory, it.directory) : directory === it.directory);
    const wanted = () => (this.madeInRound < NARROW_PER_ROUND ? blanket(directory, false) : this.treeAround(directory));
    return this.use(this.entries.findLast(serves) ?? this.add(wanted(), ''));
  }

  /** The directory that was announced at `path` has these attributes, or could not be made. @returns as `reserve`. */
  amend(path: Path, attributes: Attributes | undefined): number {
    const entry = this.entries.findLast(({ reservation }) => reservation.attributes && reserves(reservation, path));
    if (!entry) return 0;
    entry.reservation = reservationOf(path, false, attributes);
    return ++this.version;
  }

  /**
   * Expires all reservations but the patterns that are still in use.
   * @returns the ticket below which all changes have ended.
   */
  startRound(): number {
    for (const entry of this.entries) {
      const { reservation, lastTicket } = entry;
      const isPattern = reservation.middle !== 'none' && !reservation.isDeep && !isBlanket(reservation);
      entry.isExpired ||= !isPattern || lastTicket < this.roundTicket;
    }
    this.roundTicket = this.nextTicket;
    this.madeInRound = 0;
    const [oldest = this.nextTicket] = this.underWay;
    return oldest;
  }

  /** Call once the listings show all changes below the ticket that `startRound` gave. */
  endRound(ticket: number): void {
    const kept = this.entries.filter(({ isExpired, lastTicket }) => !isExpired || lastTicket >= ticket);
    if (kept.length < this.entries.length) this.version++;
    this.entries = kept;
  }

  private use(entry: Entry): number {
    entry.lastTicket = this.nextTicket++;
    entry.isExpired = false;
    return entry.version;
  }

  private add(wanted: NameReservation, example: string): Entry {
    const isFull = this.entries.length >= MAX_RESERVATIONS;
    const isForAll = ({ reservation: it }: Entry) => it.directory === ROOT && it.isDeep && isBlanket(it);
    const known = isFull ? this.entries.find(isForAll) : undefined;
    if (known) return known;
    const reservation = isFull ? blanket(ROOT, true) : wanted;
    const entry = { reservation, example, version: ++this.version, lastTicket: 0, isExpired: false };
    this.entries.push(entry);
    this.madeInRound++;
    return entry;
  }

  /** A reservation that includes `exact`, and is likely to include the names that follow. */
  private widen(exact: NameReservation): NameReservation {
    const { directory, prefix: name, isDeep } = exact;
    if (this.madeInRound < EXACT_PER_ROUND) return exact;
    if (this.madeInRound >= NARROW_PER_ROUND) {
      const isSized = !isDeep && this.reservesEveryDirectory && this.madeInRound < SIZED_PER_ROUND;
      return { lengths: isSized ? lengthsLike(name) : undefined, ...this.treeAround(directory) };
    }
    const neighbours = this.entries.filter((entry) => !entry.isExpired && entry.reservation.directory === directory);
    const patterns = neighbours.map(({ reservation, example }) => {
      const pattern = patternOf(name, example);
      const length = pattern.prefix.length + pattern.suffix.length;
      // Random names agree in a few more characters by chance, so a pattern that fell short is widened first.
      const rank = length + (reservation.middle === 'any' && length > 0 ? name.length : 0);
      return { reservation: { directory, isDeep, ...pattern }, rank };
    });
    const numbered = patterns.find(({ reservation }) => reservation.middle === 'digits');
    if (numbered) return numbered.reservation;
    if (neighbours.length < EXACT_PER_DIRECTORY) return exact;
    const { reservation } = patterns.reduce((best, next) => (next.rank > best.rank ? next : best));
    const isSized = !isDeep && neighbours.length < SIZED_PER_DIRECTORY && isBlanket(reservation);
    return { lengths: isSized ? lengthsLike(name) : undefined, ...reservation };
  }

  /** The smallest tree that has both `directory` and another reservation. */
  private treeAround(directory: Path): NameReservation {
    const others = this.entries.filter(({ isExpired }) => !isExpired).map(({ reservation }) => reservation.directory);
    let top = directory;
    while (top !== ROOT && !others.some((other) => isWithin(other, top))) top = parentOf(top);
    return blanket(top, true);
  }
}

/** A random number that is written without leading zeros can be a digit or two shorter. */
function lengthsLike({ length }: string): NameReservation['lengths'] {
  return { min: Math.max(1, length - 2), max: length };
}

function blanket(directory: Path, isDeep: boolean): NameReservation {
  return { directory, prefix: '', middle: 'any', suffix: '', isDeep };
}

function isBlanket({ prefix, middle, suffix, lengths }: NameReservation): boolean {
  return middle === 'any' && prefix === '' && suffix === '' && !lengths;
}

/** Whether all that lies beneath a name that it covers is covered too. */
function coversTrees({ isDeep, lengths }: NameReservation): boolean {
  return isDeep && !lengths;
}

/** What two names have in common at either end, without the digits of a number in which they differ. */
function patternOf(one: string, other: string): Pick<NameReservation, 'prefix' | 'middle' | 'suffix'> {
  const shortest = Math.min(one.length, other.length);
  let [head, tail] = [0, 0];
  while (head < shortest && one[head] === other[head]) head++;
  while (head + tail < shortest && one.at(-1 - tail) === other.at(-1 - tail)) tail++;
  const prefix = one.slice(0, head).replace(/\d+$/, '');
  const suffix = one.slice(one.length - tail).replace(/^\d+/, '');
  const isNumber = (name: string) => /^\d+$/.test(name.slice(prefix.length, name.length - suffix.length));
  return { prefix, middle: isNumber(one) && isNumber(other) ? 'digits' : 'any', suffix };
}
