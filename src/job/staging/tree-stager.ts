import type { EndpointStat, CopyEndpoint } from '../copy/endpoint';
import { type CopyEvents, type FileCopy, TreeCopier } from '../copy/tree-copier';
import { ignoring } from '../../base/errors';
import { tagInPart } from '../../base/files/part-name';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import type { HelperPool } from './helper-pool';
import { FILES_AT_ONCE } from './file-stager';
import { removeStaleParts } from './stale-parts';

/** Over all nodes. */
const MAX_FILES_AT_ONCE = 4096;

/**
 * Walks a tree as `put` and `get` do, but leaves regular files to helpers. It clears each directory of stale parts,
 * and syncs it.
 */
export class TreeStager extends TreeCopier {
  /** How many files were there already. */
  equalCount = 0;
  /** The target directories being filled that were empty, so that no file in them needs comparing with an old one. */
  private readonly newDirectories = new Set<Path>();

  constructor(
    source: CopyEndpoint,
    target: CopyEndpoint,
    events: CopyEvents,
    private readonly pool: HelperPool,
    nodeCount: number,
  ) {
    super(source, target, events, Math.min(nodeCount * FILES_AT_ONCE, MAX_FILES_AT_ONCE));
  }

  /** For a file that is named by itself. */
  async copyAlone(from: Path, to: Path): Promise<void> {
    await this.filling(parentOf(to), [[{ name: nameOf(to) }]], () => this.copy(from, to));
  }

  protected override copyEntries(from: Path, to: Path): Promise<void> {
    return this.filling(to, this.source.list(from), () => super.copyEntries(from, to));
  }

  protected override async copyEntry(from: Path, to: Path, name: Name): Promise<void> {
    if (tagInPart(name) === undefined) await super.copyEntry(from, to, name);
    else
      this.events.warn(`${this.source.show(join(from, name))} is an unfinished copy that FedFS made, and is left out.`);
  }

  protected override install(part: Path, { from, to, found }: FileCopy): Promise<void> {
    return this.pool.installer.install(part, { from, to, isNew: false }, found.mtimeNs);
  }

  protected override async copyFile(from: Path, to: Path, found: EndpointStat): Promise<void> {
    const { wasEqual, xattrLoss } = await this.pool.stage(
      { from, to, isNew: this.newDirectories.has(parentOf(to)) },
      found,
    );
    if (wasEqual) this.equalCount++;
    this.warnOfXattrs(from, xattrLoss);
  }

  private async filling(
    path: Path,
    coming: Parameters<typeof removeStaleParts>[1],
    fill: () => Promise<void>,
  ): Promise<void> {
    // A directory may take files and yet not be readable, and some shared file systems cannot sync one.
    if (await removeStaleParts({ endpoint: this.target, path }, coming).catch(ignoring('EACCES')))
      this.newDirectories.add(path);
    await fill().finally(() => this.newDirectories.delete(path));
    await this.target.names.syncDirectory(path).catch(ignoring('EACCES', 'EINVAL', 'ENOTSUP'));
  }
}
