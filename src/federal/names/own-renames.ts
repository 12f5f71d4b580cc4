import { isWithin, parentOf, type Path, ROOT } from '../../base/path';

const MAX_REMEMBERED_PATHS = 4096;

/** Counts the renames that this process makes under an exclusive token, of which no manager hears. */
export class OwnRenames {
  private count = 0;
  /** Stands for every path that has been dropped from `countByTarget`. */
  private countAtDrop = 0;
  private readonly countByTarget = new Map<Path, number>();
  private readonly targetsUnderWay: Path[] = [];

  begin(target: Path): void {
    this.targetsUnderWay.push(target);
  }

  end(target: Path): void {
    this.targetsUnderWay.splice(this.targetsUnderWay.indexOf(target), 1);
    if (this.countByTarget.size >= MAX_REMEMBERED_PATHS) {
      this.countByTarget.clear();
      this.countAtDrop = this.count;
    }
    this.countByTarget.set(target, ++this.count);
  }

  /** Equal in two answers only if nothing was renamed onto `path`, or onto a directory above it, between them. */
  versionOf(path: Path): number {
    if (this.targetsUnderWay.some((target) => isWithin(path, target))) return ++this.count;
    let version = this.countAtDrop;
    for (let at = path; at !== ROOT; at = parentOf(at)) version = Math.max(version, this.countByTarget.get(at) ?? 0);
    return version;
  }
}
