import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable, orElse } from '../../../base/awaitable';
import { msOf, Pacer } from '../../../base/clock';
import { ignoring } from '../../../base/errors';
import { type Identity, isDirectory, isSameFile } from '../../../base/files/attributes';
import { homeOfInode, isIssued } from '../../../base/files/inode-number';
import { type Bytes, isPath, isWithin, type Name, nameOf, parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { LocalStat } from '../../../store/store';
import { walk } from '../../../store/walk';
import { pathOfLink } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';

const MAX_DIRECTORY_RENAMES = 1024;
/** Far longer than a file stays open without a handle, since a network store's clock may differ. */
const RECENT_MS = 600_000;
const MAX_ROUNDS = 16;
const MAX_LAST_KNOWN_BYTES = 8 << 20;

type Filter = (name: Name, directory: LocalStat) => boolean;

/** Finds a file of this store by its identity, for front ends that hold one across renames. */
export class Locator {
  private readonly directoryRenames: { from: Path; to: Path }[] = [];
  /** By inode number. An entry without a path is a file that has been removed. */
  private readonly lastKnown = new LRUCache<number, { generation: number; path?: Path }>({
    maxSize: MAX_LAST_KNOWN_BYTES,
    sizeCalculation: ({ path }) => 150 + (path?.length ?? 0),
  });

  private readonly renamesUnderWay = new Set<Promise<void>>();
  private renamesBegun = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'peers'>,
    private readonly inodes: StoreInodes,
  ) {
    const { catalog, peers } = replicas;
    context.rpc.handle(toHomeNames.locate, async (request, call) => {
      const { ino, generation, lastPath } = request;
      await peers.recovered();
      const path = await this.followRenames(request, lastPath);
      if (path !== undefined) return { path, mayBeElsewhere: false };
      // A scan would not find a file that has become a secondary, since the store hides those.
      const [unitedName] = (request.scan && catalog.unitedFrom(request)?.names) || [];
      if (unitedName) return { path: pathOfLink(unitedName), mayBeElsewhere: false };
      const copy = catalog.copies.get(ino);
      const known = this.lastKnown.get(ino);
      const isGone = known?.generation === generation && known.path === undefined;
      const isBornHere = homeOfInode(ino) === context.rpc.self && !isIssued(ino);
      const mayBeElsewhere = !isBornHere || copy !== undefined || catalog.lent.has(ino) || catalog.folders.has(ino);
      const isToScan = request.scan && !isGone && !mayBeElsewhere;
      return { path: isToScan ? await this.scan(request, lastPath, call.progress) : undefined, mayBeElsewhere };
    });
  }

  /**
   * Where a file is now that was at `lastPath` a moment ago, whoever has moved it. It either has the same name still, or
   * has been renamed into a directory, which changed that. So most of the store's files need no `stat`.
   */
  async pathOf(file: Identity, lastPath: Path, progress: () => void): Promise<Path | undefined> {
    const [lastName, sinceMs] = [nameOf(lastPath), this.context.clock.wallMs() - RECENT_MS];
    const mayBeIt: Filter = (name, directory) => name === lastName || msOf(directory.ctimeNs) >= sinceMs;
    return (await this.followRenames(file, lastPath)) ?? this.scan(file, lastPath, progress, mayBeIt);
  }

  noteName(stat: LocalStat, path: Path): void {
    this.lastKnown.set(this.inodes.inoOf(stat), { generation: this.inodes.generationOf(stat), path });
  }

  /** On a disk without generations, a new file can look like one that has been removed. */
  noteMade(ino: number): void {
    this.lastKnown.delete(ino);
  }

  /** Call as soon as the store has been asked for `rename`. */
  moving(source: LocalStat, from: Path, to: Path, rename: Awaitable<void>): Awaitable<void> {
    this.renamesBegun++;
    const noted = andThen(rename, () => {
      this.noteName(source, to);
      if (isDirectory(source) && this.directoryRenames.push({ from, to }) > MAX_DIRECTORY_RENAMES)
        this.directoryRenames.shift();
    });
    if (!(noted instanceof Promise)) return;
    this.renamesUnderWay.add(noted);
    return noted.finally(() => this.renamesUnderWay.delete(noted));
  }

  noteLastNameRemoved(stat: LocalStat): void {
    // Without generations, the next file to get this number would pass for the removed one.
    if (this.inodes.generationOf(stat) === 0) return;
    this.lastKnown.set(this.inodes.inoOf(stat), { generation: this.inodes.generationOf(stat) });
  }

  private async followRenames(file: Identity, lastPath: Path | undefined): Promise<Path | undefined> {
    const { catalog } = this.replicas;
    const { ino } = file;
    // A rename that overlaps the search can take the file from a path not yet tried to one that is not yet known.
    for (let round = 0, begun = -1; round < MAX_ROUNDS && begun !== this.renamesBegun; round++) {
      begun = this.renamesBegun;
      if (this.renamesUnderWay.size > 0) await Promise.allSettled(this.renamesUnderWay);
      const recorded = catalog.copies.get(ino)?.names.map(pathOfLink) ?? [catalog.folders.get(ino)?.path];
      for (const start of [...recorded, this.lastKnown.get(ino)?.path, lastPath]) {
        const path = await this.follow(file, start);
        if (path !== undefined) return path;
      }
    }
    return undefined;
  }

  /** Tries `start`, and the paths that the recent renames of directories would have made of it. */
  private async follow(file: Identity, start: Path | undefined): Promise<Path | undefined> {
    if (start === undefined) return undefined;
    const candidates = new Set([start]);
    for (const { from, to } of this.directoryRenames) {
      for (const path of [...candidates]) {
        const moved = (to + path.slice(from.length)) as Bytes;
        if (candidates.size < MAX_DIRECTORY_RENAMES && isWithin(path, from) && isPath(moved)) candidates.add(moved);
      }
    }
    for (const path of candidates) if (await this.isAt(file, path)) return path;
    return undefined;
  }

  /** Most renames stay in one directory, so that comes first. */
  private async scan(file: Identity, lastPath: Path | undefined, progress: () => void, mayBeIt?: Filter) {
    if (await this.isAt(file, ROOT)) return ROOT;
    const near = lastPath === undefined ? undefined : await this.search(file, parentOf(lastPath), false, progress);
    return near ?? this.search(file, ROOT, true, progress, mayBeIt);
  }

  private async search(file: Identity, start: Path, isDeep: boolean, progress: () => void, mayBeIt?: Filter) {
    const pacer = new Pacer(this.context.clock);
    for await (const batch of walk(this.replicas.store, start, isDeep)) {
      progress();
      for (const [index, name] of batch.names.entries()) {
        const path = mayBeIt?.(name, batch.stat) === false ? undefined : batch.pathOf(index);
        if (path !== undefined && (await this.isAt(file, path))) return path;
        if (pacer.isDue()) await pacer.rest();
      }
    }
    return undefined;
  }

  private async isAt(file: Identity, path: Path): Promise<boolean> {
    const stat = await orElse(this.replicas.store.lstat(path), ignoring('ENOTDIR', 'EACCES'));
    return !!stat && isSameFile(this.inodes.attributesOf(stat), file);
  }
}
