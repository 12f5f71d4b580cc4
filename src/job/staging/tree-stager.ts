import type { EndpointStat, CopyEndpoint, EndpointPath } from '../copy/endpoint';
import { type CopyEvents, type FileCopy, TreeCopier } from '../copy/tree-copier';
import { ignoring } from '../../base/errors';
import { tagInPart, tagOf } from '../../base/files/part-name';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import { msOf } from '../../base/clock';
import { using } from '../../base/tasks';
import type { HelperPool } from './helper-pool';
import { FILES_AT_ONCE } from './file-stager';
import { NO_LOCKS } from '../copy/part-files';

/** Over all nodes. */
const MAX_FILES_AT_ONCE = 4096;
const ABANDONED_MS = 24 * 3600 * 1000;

type NamePages = AsyncIterable<readonly { name: Name }[]> | readonly { name: Name }[][];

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
    const isNew = this.newDirectories.has(parentOf(to));
    const { wasEqual, xattrLoss } = await this.pool.stage({ from, to, isNew }, found);
    if (wasEqual) this.equalCount++;
    this.warnOfXattrs(from, xattrLoss);
  }

  private async filling(path: Path, coming: NamePages, fill: () => Promise<void>): Promise<void> {
    // A directory may take files and yet not be readable, and some shared file systems cannot sync one.
    if (await removeStaleParts({ endpoint: this.target, path }, coming).catch(ignoring('EACCES')))
      this.newDirectories.add(path);
    await fill().finally(() => this.newDirectories.delete(path));
    await this.target.names.syncDirectory(path).catch(ignoring('EACCES', 'EINVAL', 'ENOTSUP'));
  }
}

/**
 * Removes from `directory` the parts that killed copies have left. Other jobs may be copying into it right now, so a
 * locked part stays. Since not every shared file system shows locks across hosts, any other goes only if it belongs to a
 * name that is about to be copied anyway, or has not changed for a day.
 * @param coming Those names. They are read only if there are parts.
 * @returns whether the directory was empty.
 */
async function removeStaleParts({ endpoint, path }: EndpointPath, coming: NamePages): Promise<boolean> {
  let isEmpty = true;
  const parts: { name: Name; tag: string }[] = [];
  for await (const page of endpoint.list(path)) {
    for (const { name, type } of page) {
      isEmpty = false;
      const tag = tagInPart(name);
      if (tag !== undefined && type !== 'directory') parts.push({ name, tag });
    }
  }
  if (parts.length === 0) return isEmpty;
  const othersTags = new Set(parts.map(({ tag }) => tag));
  for await (const page of coming) for (const { name } of page) othersTags.delete(tagOf(name));

  for (const { name, tag } of parts) {
    const part = join(path, name);
    const remove = async () => {
      const isOld = Date.now() - msOf((await endpoint.stat(part)).ctimeNs) >= ABANDONED_MS;
      if (!isOld && othersTags.has(tag)) return;
      const isLocked = await using(endpoint.open(part), (file) => file.isLocked()).catch(
        ignoring('EACCES', 'ELOOP', 'ENXIO', ...NO_LOCKS),
      );
      if (!(isLocked ?? !isOld)) await endpoint.names.unlink(part);
    };
    await remove().catch(ignoring('ENOENT', 'EPERM', 'EACCES'));
  }
  return false;
}
