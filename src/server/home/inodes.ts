import { msOf, NS_PER_SECOND } from '../../base/clock';
import { type Attributes, FIRST_UNIQUE_VERSION, type Identity, isDirectory } from '../../base/files/attributes';
import { homeOfInode } from '../../base/files/inode-number';
import { lruCache } from '../../base/lru';
import type { Context } from '../../cluster/context';
import type { DirectoryStat } from '../../net/rpc/messages/fields';
import type { LocalStat } from '../../store/store';
import type { Catalog } from '../replica/catalog';

/** Longer than a tick of the clock that stamps files, on a disk that keeps fractions of a second and on one that does not. */
const FINE_TICK_MS = 25;
const COARSE_TICK_MS = 2100;
/** About 20 MiB. */
const MAX_STAND_INS = 100_000;
const VERSION_OFFSETS = 2 ** 16;

interface CtimeOverride {
  readonly generation: number;
  readonly isStandIn: boolean;
  /** Making a stand-in moves the change time of it and of its parent, which no call can set back. */
  readonly actualCtimeNs: bigint;
  readonly shownCtimeNs: bigint;
}

/** For how long after a change to the file another one may get the same change time. */
export function tickMsOf(stat: LocalStat): number {
  return stat.ctimeNs % NS_PER_SECOND === 0n ? COARSE_TICK_MS : FINE_TICK_MS;
}

/**
 * Turns the store's `lstat` results into the federation's attributes. A file's version is its change time, unless that
 * is so recent that another change could get the same one.
 */
export class StoreInodes {
  private nextUniqueVersion: number;
  private readonly overrides = lruCache<number, CtimeOverride>(MAX_STAND_INS);
  /** Added to the versions of files. Many files share each, so that none has to be forgotten. */
  private versionOffsets: Uint32Array | undefined;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'membership' | 'random'>,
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

  /** Records the identity of the whole directory that `part` belongs to. */
  setIdentity(part: Identity, whole: Attributes): void {
    this.catalog.shared.note(part, whole);
  }

  /** A part shows the identity of the whole directory while the home that it comes from is not up. */
  private inheritedIdentityOf(stat: LocalStat): Identity | undefined {
    const knownAs = this.knownAs(stat);
    return knownAs && !this.context.membership.view.up.includes(homeOfInode(knownAs.ino)) ? knownAs : undefined;
  }

  /** Whether every change made after `wallMs` must give the file another change time than it has in `stat`. */
  wasQuietAt(stat: LocalStat, wallMs: number): boolean {
    return msOf(stat.ctimeNs) + tickMsOf(stat) < wallMs;
  }

  /** For contents that have changed under the same change time, as they do through a mapping. */
  changeVersion(ino: number): void {
    const offsets = (this.versionOffsets ??= new Uint32Array(VERSION_OFFSETS));
    offsets[ino % VERSION_OFFSETS] = (offsets[ino % VERSION_OFFSETS] ?? 0) + 1;
  }

  uniqueVersion(): number {
    return this.nextUniqueVersion++;
  }

  /** @param askedAtWallMs When the store was asked, if it may have taken a while to answer. */
  attributesOf(stat: LocalStat, askedAtWallMs = this.context.clock.wallMs()): Attributes {
    const ino = this.inoOf(stat);
    const override = this.overrides.size === 0 ? undefined : this.overrides.get(ino);
    const inherited = this.inheritedIdentityOf(stat);
    return {
      ino: inherited?.ino ?? ino,
      generation: inherited?.generation ?? this.generationOf(stat),
      version: this.wasQuietAt(stat, askedAtWallMs) ? this.versionOf(ino, stat) : this.uniqueVersion(),
      mode: stat.mode,
      nlink: stat.nlink,
      uid: stat.uid,
      gid: stat.gid,
      rdev: stat.rdev,
      size: stat.size,
      blocks: stat.blocks,
      atimeNs: stat.atimeNs,
      mtimeNs: stat.mtimeNs,
      ctimeNs: override?.actualCtimeNs === stat.ctimeNs ? override.shownCtimeNs : stat.ctimeNs,
      birthtimeNs: stat.birthtimeNs,
    };
  }

  directoryOf(stat: LocalStat): DirectoryStat {
    const override = this.overrides.get(this.inoOf(stat));
    const isStandIn = override?.generation === this.generationOf(stat) && override.isStandIn;
    return { attributes: this.attributesOf(stat), isStandIn, diskCtimeNs: stat.ctimeNs, knownAs: this.knownAs(stat) };
  }

  /** Shows a directory's change time as `shownCtimeNs` until it next changes. */
  showCtime(stat: LocalStat, shownCtimeNs: bigint, isStandIn: boolean): void {
    const generation = this.generationOf(stat);
    this.overrides.set(this.inoOf(stat), { generation, isStandIn, actualCtimeNs: stat.ctimeNs, shownCtimeNs });
  }

  /** Call for a new directory, which may have the inode number of a removed one. */
  forget(stat: LocalStat): void {
    this.overrides.delete(this.inoOf(stat));
    this.catalog.shared.forget(this.inoOf(stat));
  }

  private versionOf(ino: number, stat: LocalStat): number {
    const offset = isDirectory(stat) ? 0 : (this.versionOffsets?.[ino % VERSION_OFFSETS] ?? 0);
    return (Number(BigInt.asUintN(52, stat.ctimeNs)) + offset) % FIRST_UNIQUE_VERSION;
  }

  private knownAs(stat: LocalStat): Identity | undefined {
    return isDirectory(stat) ? this.catalog.shared.wholeOf(this.inoOf(stat), this.generationOf(stat)) : undefined;
  }
}
