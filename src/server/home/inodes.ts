import { LRUCache } from 'lru-cache';
import type { Attributes, Identity } from '../../base/files/attributes';
import { homeOfInode } from '../../base/files/inode-number';
import type { Context } from '../../cluster/context';
import type { DirectoryStat } from '../../net/rpc/messages/fields';
import type { LocalStat } from '../../store/store';
import { isDirectory } from '../../store/walk';
import type { Catalog } from '../replica/catalog';

const NS_PER_MS = 1_000_000n;
const NS_PER_SECOND = 1_000_000_000n;
/** Longer than a tick of the clock that stamps files, on a disk that keeps fractions of a second and on one that does not. */
const FINE_TICK_MS = 25;
const COARSE_TICK_MS = 2100;
const FIRST_UNIQUE_VERSION = 2 ** 52;
/** About 20 MiB. */
const MAX_STAND_INS = 100_000;

interface StandInMark {
  readonly generation: number;
  readonly isStandIn: boolean;
  /** Making a stand-in moves the change time of it and of its parent, which no call can set back. */
  readonly actualCtimeNs: bigint;
  readonly shownCtimeNs: bigint;
}

/** Whether no other answer has this version, though the file may be the same. */
export function isUniqueVersion(version: number): boolean {
  return version >= FIRST_UNIQUE_VERSION;
}

/** For how long after a change to the file another one may get the same change time. */
export function tickMsOf(stat: LocalStat): number {
  return stat.ctimeNs % NS_PER_SECOND === 0n ? COARSE_TICK_MS : FINE_TICK_MS;
}

/** Turns what the store says of a file into what the federation says. */
export class StoreInodes {
  private nextUniqueVersion: number;
  private readonly marks = new LRUCache<number, StandInMark>({ maxSize: MAX_STAND_INS, sizeCalculation: () => 1 });

  constructor(
    private readonly context: Context,
    private readonly catalog: Pick<Catalog, 'localNumberOf' | 'shared'>,
  ) {
    this.nextUniqueVersion = FIRST_UNIQUE_VERSION + Math.floor(context.random.fraction() * 2 ** 51);
  }

  inoOf(stat: LocalStat): number {
    return stat.globalId?.ino ?? this.catalog.localNumberOf(stat);
  }

  generationOf(stat: LocalStat): number {
    return (stat.globalId ?? stat).generation;
  }

  /** Notes what the directory that `part` belongs to goes by. */
  identify(part: Identity, whole: Attributes): void {
    this.catalog.shared.note(part, whole);
  }

  /** A part of a directory takes on the identity of the whole while the home that gave it is away. */
  private inheritedIdentityOf(stat: LocalStat): Identity | undefined {
    const knownAs = this.knownAs(stat);
    return knownAs && !this.context.membership.view.up.includes(homeOfInode(knownAs.ino)) ? knownAs : undefined;
  }

  /** Whether every change made after `wallMs` must give the file another change time than it has in `stat`. */
  wasQuietAt(stat: LocalStat, wallMs: number): boolean {
    return Number(stat.ctimeNs / NS_PER_MS) + tickMsOf(stat) < wallMs;
  }

  uniqueVersion(): number {
    return this.nextUniqueVersion++;
  }

  /** @param askedAtWallMs When the store was asked, if it may have taken a while to answer. */
  attributesOf(stat: LocalStat, askedAtWallMs = this.context.clock.wallMs()): Attributes {
    const ino = this.inoOf(stat);
    const mark = this.marks.size === 0 ? undefined : this.marks.get(ino);
    const inherited = this.inheritedIdentityOf(stat);
    return {
      ino: inherited?.ino ?? ino,
      generation: inherited?.generation ?? this.generationOf(stat),
      version: this.wasQuietAt(stat, askedAtWallMs) ? Number(BigInt.asUintN(52, stat.ctimeNs)) : this.uniqueVersion(),
      mode: stat.mode,
      nlink: stat.nlink,
      uid: stat.uid,
      gid: stat.gid,
      rdev: stat.rdev,
      size: stat.size,
      blocks: stat.blocks,
      atimeNs: stat.atimeNs,
      mtimeNs: stat.mtimeNs,
      ctimeNs: mark?.actualCtimeNs === stat.ctimeNs ? mark.shownCtimeNs : stat.ctimeNs,
      birthtimeNs: stat.birthtimeNs,
    };
  }

  directoryOf(stat: LocalStat): DirectoryStat {
    const mark = this.marks.get(this.inoOf(stat));
    const isStandIn = mark?.generation === this.generationOf(stat) && mark.isStandIn;
    return { attributes: this.attributesOf(stat), isStandIn, diskCtimeNs: stat.ctimeNs, knownAs: this.knownAs(stat) };
  }

  /** Shows a directory's change time as `shownCtimeNs` until it next changes. */
  mask(stat: LocalStat, shownCtimeNs: bigint, isStandIn: boolean): void {
    const generation = this.generationOf(stat);
    this.marks.set(this.inoOf(stat), { generation, isStandIn, actualCtimeNs: stat.ctimeNs, shownCtimeNs });
  }

  unmask(stat: LocalStat): void {
    this.marks.delete(this.inoOf(stat));
    this.catalog.shared.forget(this.inoOf(stat));
  }

  private knownAs(stat: LocalStat): Identity | undefined {
    return isDirectory(stat) ? this.catalog.shared.wholeOf(this.inoOf(stat), this.generationOf(stat)) : undefined;
  }
}
