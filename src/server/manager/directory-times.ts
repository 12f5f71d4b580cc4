import type { Attributes } from '../../base/files/attributes';
import { isSameTime } from '../replica/records';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryPart } from './directory-parts';

/** The least step that a program sees, which holds a time as a floating-point number of seconds. */
const STEP_NS = 1000n;
const NS_PER_MS = 1_000_000n;

export type ChangeTimes = Pick<Attributes, 'mtimeNs' | 'ctimeNs'>;
type DirectoryParts = ReadonlyMap<NodeId, DirectoryPart>;

/**
 * The modification and change times of a directory that has several parts. Programs take an unchanged time to mean unchanged
 * names. The latest time of any part would hide a change on a home whose clock is behind, so such a change moves it by a step.
 */
export class DirectoryTimes {
  private readonly modified = new MergedTime('mtimeNs');
  private readonly changed = new MergedTime('ctimeNs');
  /** It had the exclusive token when the parts were last merged, and so may have shown later times of its own. */
  private holder: NodeId | undefined;

  /**
   * @param holder Has the exclusive token.
   * @param isHolderCurrent Its part is as it is now. Without that, its changes and others' cannot be put in order.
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
    const movers = [...modified.moversAmong(parts), ...changed.moversAmong(parts)];
    if (holder === undefined || movers.some((home) => home !== holder)) return undefined;
    return { mtimeNs: modified.seenAt(holder), ctimeNs: changed.seenAt(holder) };
  }

  /** After the modification time has been set on every home, it is shown as it is. */
  noteSet(parts: DirectoryParts): void {
    this.modified.take(parts);
  }
}

class MergedTime {
  shownNs = 0n;
  private latestNs = 0n;
  private seen = new Map<NodeId, bigint>();

  constructor(private readonly key: keyof ChangeTimes) {}

  seenAt(home: NodeId): bigint {
    // A stand-in starts with the time that was shown.
    return this.seen.get(home) ?? this.shownNs;
  }

  moversAmong(parts: DirectoryParts): NodeId[] {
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
    const movers = this.moversAmong(parts);
    if (movers.length === 0) return;
    const { shownNs, latestNs } = this;
    this.take(parts);
    if (parts.size === 1) return;
    const isHidden = this.latestNs >= latestNs && this.latestNs <= shownNs;
    const mayHaveBeenShown = holder !== undefined && movers.length > 1 && this.seenAt(holder) === this.latestNs;
    if (isHidden) this.shownNs = shownNs + STEP_NS;
    else if (mayHaveBeenShown) this.shownNs += STEP_NS;
  }

  /** What an earlier manager showed is not known, so each part counts with what the fastest clock read when it changed. */
  private begin(parts: DirectoryParts): void {
    this.take(parts);
    const fastestMs = [...parts.values()].reduce((most, { clock }) => Math.max(most, clock.minOffsetMs), -Infinity);
    for (const part of this.counted(parts)) {
      const lagMs = Math.floor(fastestMs - part.clock.maxOffsetMs);
      if (lagMs <= 0 || isSameTime(this.timeOf(part), this.latestNs)) continue;
      this.shownNs = latestOf([this.shownNs, this.timeOf(part) + BigInt(lagMs) * NS_PER_MS]);
    }
  }

  /** A time that was set into the future counts only until some part has changed, as one disk would overwrite it. */
  private counted(parts: DirectoryParts): DirectoryPart[] {
    const past = [...parts.values()].filter((part) => this.timeOf(part) <= part.local.attributes.ctimeNs);
    return past.length > 0 ? past : [...parts.values()];
  }

  private timeOf({ local }: DirectoryPart): bigint {
    return local.attributes[this.key];
  }
}

function latestOf(times: readonly bigint[]): bigint {
  return times.reduce((latest, time) => (time > latest ? time : latest));
}
