import { NS_PER_MS, nsOf } from '../../base/clock';
import { type Attributes, TIME_STEP_NS } from '../../base/files/attributes';
import type { NodeId } from '../../net/rpc/rpc';
import { isSameTime } from '../replica/records';
import type { DirectoryPart, DirectoryParts } from './directory-parts';

type ChangeTimes = Pick<Attributes, 'mtimeNs' | 'ctimeNs'>;

/**
 * The modification and change times of a directory that has several parts. Programs take an unchanged time to mean unchanged
 * names. The latest time of any part would hide a change on a home whose clock is behind, so such a change moves it by a step.
 */
export class DirectoryTimes {
  private readonly modified = new MergedTime('mtimeNs');
  private readonly changed = new MergedTime('ctimeNs');
  /** The only home that had ranges at the last merge. It may have shown its programs later times than these. */
  private holder: NodeId | undefined;

  /**
   * @param holder The only home that has ranges now.
   * @param isHolderCurrent Its entry in `parts` is up to date. If not, its changes and others' cannot be put in order.
   */
  merge(parts: DirectoryParts, holder: NodeId | undefined, isHolderCurrent: boolean): ChangeTimes {
    const { modified, changed } = this;
    if (holder === undefined || holder !== this.holder || isHolderCurrent) {
      modified.merge(parts, this.holder);
      changed.merge(parts, this.holder);
      this.holder = holder;
    }
    return { mtimeNs: modified.shownNs, ctimeNs: changed.shownNs };
  }

  /** The holder's times at the last merge, unless another home has changed its part since. */
  ofHolder(parts: DirectoryParts): ChangeTimes | undefined {
    const { modified, changed, holder } = this;
    const changers = [...modified.changedHomes(parts), ...changed.changedHomes(parts)];
    if (holder === undefined || changers.some((home) => home !== holder)) return undefined;
    return { mtimeNs: modified.seenAt(holder), ctimeNs: changed.seenAt(holder) };
  }

  /** Whether the change time is later than any part's. */
  get isAhead(): boolean {
    return this.changed.isAhead;
  }

  /** The time now by the fastest of the homes' clocks. */
  presentNs(parts: DirectoryParts, nowMs: number): bigint {
    const wallMs = nowMs + fastestOffsetMs(parts);
    return nsOf(wallMs) + BigInt(Math.floor((wallMs % 1) * 1000)) * TIME_STEP_NS;
  }

  /**
   * Moves both times beyond one that a process has shown, since a change may have followed it unseen. One from before the
   * change time is left out, or it would undo the setting of the modification time. @returns whether they have moved.
   */
  raise(shownNs: bigint): boolean {
    if (shownNs < this.changed.shownNs) return false;
    this.modified.shownNs = this.changed.shownNs = shownNs + TIME_STEP_NS;
    return true;
  }

  /** Call after the modification time has been set on every home, so that exactly that time is shown. */
  noteSet(parts: DirectoryParts): void {
    this.modified.take(parts);
  }
}

/** One of the two times. `seen` has each part's time at the last merge, and `latestNs` the latest of those. */
class MergedTime {
  shownNs = 0n;
  private latestNs = 0n;
  private seen = new Map<NodeId, bigint>();

  constructor(private readonly key: keyof ChangeTimes) {}

  get isAhead(): boolean {
    return this.shownNs > this.latestNs;
  }

  seenAt(home: NodeId): bigint {
    // A stand-in starts with the time that was shown.
    return this.seen.get(home) ?? this.shownNs;
  }

  changedHomes(parts: DirectoryParts): NodeId[] {
    return [...parts].flatMap(([home, part]) => (this.timeOf(part) === this.seenAt(home) ? [] : home));
  }

  take(parts: DirectoryParts): void {
    this.seen = new Map([...parts].map(([home, part]) => [home, this.timeOf(part)]));
    this.shownNs = this.latestNs = latestOf(this.counted(parts).map((part) => this.timeOf(part)));
  }

  merge(parts: DirectoryParts, holder: NodeId | undefined): void {
    if (this.seen.size === 0) {
      this.begin(parts);
      return;
    }
    const changers = this.changedHomes(parts);
    if (changers.length === 0) return;
    const { shownNs, latestNs } = this;
    this.take(parts);
    if (parts.size === 1 && shownNs <= latestNs) return;
    const isHidden = this.latestNs >= latestNs && this.latestNs <= shownNs;
    const mayHaveBeenShown = holder !== undefined && changers.length > 1 && this.seenAt(holder) === this.latestNs;
    if (isHidden) this.shownNs = shownNs + TIME_STEP_NS;
    else if (mayHaveBeenShown) this.shownNs += TIME_STEP_NS;
  }

  /**
   * What an earlier manager showed is not known, and must not be shown again for other names. So each part counts with
   * the time that the fastest of the homes' clocks had when the part changed.
   */
  private begin(parts: DirectoryParts): void {
    this.take(parts);
    const fastestMs = fastestOffsetMs(parts);
    for (const part of this.counted(parts)) {
      const lagMs = Math.floor(fastestMs - part.clock.maxOffsetMs);
      if (lagMs <= 0 || isSameTime(this.timeOf(part), this.latestNs)) continue;
      this.shownNs = latestOf([this.shownNs, this.timeOf(part) + BigInt(lagMs) * NS_PER_MS]);
    }
  }

  /** A time that was set into the future counts only until any part changes, which on one disk would overwrite it. */
  private counted(parts: DirectoryParts): DirectoryPart[] {
    const past = [...parts.values()].filter((part) => this.timeOf(part) <= part.local.attributes.ctimeNs);
    return past.length > 0 ? past : [...parts.values()];
  }

  private timeOf({ local }: DirectoryPart): bigint {
    return local.attributes[this.key];
  }
}

function fastestOffsetMs(parts: DirectoryParts): number {
  return [...parts.values()].reduce((most, { clock }) => Math.max(most, clock.minOffsetMs), -Infinity);
}

function latestOf(times: readonly bigint[]): bigint {
  return times.reduce((latest, time) => (time > latest ? time : latest));
}
