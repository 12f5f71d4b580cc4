import type { EndpointStat, CopyEndpoint } from '../copy/endpoint';
import { typeOf } from '../../base/files/attributes';
import { conflictPath } from '../../base/files/conflict-name';
import { ContentsComparer } from '../../base/files/contents-comparer';
import { hasCode, ignoring } from '../../base/errors';
import type { Path } from '../../base/path';
import { using } from '../../base/tasks';
import { fingerprintOf, type FileRoute } from './protocol';

/** Stands where a conflict's name has a node: `NAME.fedfs-conflict-newer`. */
const NEWER = 'newer';

/** Told before the newer file at `path` loses that name. */
export type OnKept = (path: Path, keptAs: Path) => void | Promise<void>;

/** Gives finished parts their names. A target that is newer than the source, and differs, is kept under a conflict name. */
export class Installer {
  private readonly comparer: ContentsComparer;

  constructor(
    private readonly source: CopyEndpoint,
    private readonly target: CopyEndpoint,
    signal: AbortSignal,
    private readonly onKept: OnKept,
  ) {
    this.comparer = new ContentsComparer(signal);
  }

  /** @param mtimeNs Of the source. */
  async install(part: Path, route: FileRoute, mtimeNs: bigint): Promise<void> {
    const { to } = route;
    for (let mayExist = !route.isNew; ; mayExist = true) {
      const old = mayExist ? await this.lookAt(to) : undefined;
      const isNewer = old !== undefined && old.mtimeNs > mtimeNs && typeOf(old.mode) !== 'directory';
      if (isNewer && !(await this.areAlike(part, to, old))) await this.keep(route, old);
      try {
        await this.target.names.rename(part, to, old !== undefined);
        return;
      } catch (error) {
        // Someone else has made the file meanwhile.
        if (old !== undefined || !hasCode(error, 'EEXIST')) throw error;
      }
    }
  }

  private lookAt(path: Path): Promise<EndpointStat | undefined> {
    return this.target.stat(path).catch(ignoring('ENOENT'));
  }

  private async areAlike(part: Path, to: Path, old: EndpointStat): Promise<boolean> {
    const { target } = this;
    const made = await target.stat(part);
    const type = typeOf(made.mode);
    if (type !== typeOf(old.mode) || made.size !== old.size || made.rdev !== old.rdev) return false;
    if (type === 'symlink') return (await target.names.readlink(part)) === (await target.names.readlink(to));
    if (type !== 'file') return true;
    const compare = using(target.open(part), (copy) =>
      using(target.open(to), (other) => this.comparer.areEqual(copy, other, () => undefined)),
    );
    if (!(await compare.catch(ignoring('EACCES', 'ENOENT')))) return false;
    const now = await this.lookAt(to);
    return now !== undefined && fingerprintOf(now) === fingerprintOf(old);
  }

  private async keep({ from, to }: FileRoute, old: EndpointStat): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      // A file of that name in the source, such as one that an earlier transfer kept, would be copied over it.
      if (await this.source.stat(conflictPath(from, NEWER, attempt)).catch(ignoring('ENOENT', 'EIO'))) continue;
      const keptAs = conflictPath(to, NEWER, attempt);
      try {
        await this.addName(to, keptAs);
      } catch (error) {
        if (hasCode(error, 'ENOENT')) return;
        if (!hasCode(error, 'EEXIST')) throw error;
        // A run that was killed just here may have linked it already.
        if ((await this.lookAt(keptAs))?.id !== old.id) continue;
      }
      await this.onKept(to, keptAs);
      return;
    }
  }

  /** By a link where that can be, so that `path` is never missing. */
  private async addName(path: Path, name: Path): Promise<void> {
    const { names } = this.target;
    try {
      await names.link(path, name);
    } catch (error) {
      if (!hasCode(error, 'EPERM', 'EACCES', 'EMLINK', 'ENOTSUP', 'ENOSYS')) throw error;
      await names.rename(path, name, false);
    }
  }
}
