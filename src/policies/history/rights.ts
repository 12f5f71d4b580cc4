import { type Metadata, typeOf } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import { parentOf, type Path, ROOT } from '../../base/path';
import { type Caller, checkAccess, checkRemove, MAY_EXECUTE, MAY_READ, MAY_WRITE } from '../../base/files/permissions';
import type { Archive } from './storage/archive';

/** Keeps history from being a way around permissions. Without a caller it allows all, since the stores then check. */
export class VersionPermissions {
  constructor(
    private readonly archive: Archive,
    readonly caller: Caller | undefined,
  ) {}

  /** To see that a path has versions. */
  async demandLook(path: Path): Promise<void> {
    if (!this.caller) return;
    for (let at = path; at !== ROOT; at = parentOf(at))
      this.demand(await this.archive.statIfThere(parentOf(at)), MAY_EXECUTE);
  }

  /** Others than its owner need that owner's live file to allow it too: the mode may have been narrowed since. */
  async demandRead(path: Path, version: Metadata): Promise<void> {
    const { caller } = this;
    if (!caller) return;
    await this.demandLook(path);
    this.demand(version, MAY_READ);
    if (version.uid === caller.uid) return;
    const live = await this.archive.statIfThere(path);
    if (live?.uid !== version.uid || typeOf(live.mode) !== 'file') throw new FsError('EACCES');
    this.demand(live, MAY_READ);
  }

  /** To put another file at `path`, or to remove the one that is there. */
  async demandReplace(path: Path): Promise<void> {
    const { caller } = this;
    if (!caller) return;
    await this.demandLook(path);
    const [directory, file] = [await this.archive.tree.stat(parentOf(path)), await this.archive.statIfThere(path)];
    this.demand(file, MAY_WRITE);
    checkRemove(directory, file, caller);
  }

  private demand(file: Metadata | undefined, wanted: number): void {
    if (this.caller && file) checkAccess(file, this.caller, wanted);
  }
}
