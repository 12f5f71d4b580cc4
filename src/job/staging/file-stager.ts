import { CALLER, preserveMetadata, carryOverXattrs, metadataForCopy, userXattrKeys } from '../copy/attributes';
import type { XattrLoss } from '../copy/attributes';
import { checkAtRest, ContentsCopier } from '../copy/contents';
import { NEW_PART, withPart, NO_LOCKS } from '../copy/part-files';
import type { CopyReader, CopyEndpoint, CopyWriter, EndpointPath } from '../copy/endpoint';
import { ContentsComparer } from '../../base/files/contents-comparer';
import { FsError, ignoring, hasCode } from '../../base/errors';
import { Semaphore } from '../../base/locks';
import { using } from '../../base/tasks';
import type { Metadata } from '../../base/files/attributes';
import { NS_PER_SECOND } from '../../base/clock';
import type { Installer } from './installer';
import type { FileJob, StagedFile } from './protocol';

export const FILES_AT_ONCE = 48;

/** Copies regular files so that each, once it has its name, has been compared with its source and is on disk. */
export class FileStager {
  private readonly slots = new Semaphore(FILES_AT_ONCE);
  private readonly copier: ContentsCopier;
  private readonly comparer: ContentsComparer;

  /** @param onProgress Its counts add up to the size of each file that succeeds. Work in vain is taken back. */
  constructor(
    private readonly source: CopyEndpoint,
    private readonly target: CopyEndpoint,
    private readonly installer: Installer,
    private readonly signal: AbortSignal,
    private readonly onProgress: (bytes: number) => void,
  ) {
    this.copier = new ContentsCopier(signal);
    this.comparer = new ContentsComparer(signal);
  }

  async stage(job: FileJob): Promise<StagedFile> {
    await this.slots.take();
    try {
      this.signal.throwIfAborted();
      return await using(this.source.open(job.from), async (reader) => {
        if (!job.isNew && (await this.isCopied(job, reader))) return { wasEqual: true };
        return { wasEqual: false, xattrLoss: await this.counting((count) => this.copy(job, reader, count)) };
      });
    } finally {
      this.slots.release();
    }
  }

  /** Any failure counts as no: the new copy then either succeeds or reports the same error. */
  private isCopied(job: FileJob, reader: CopyReader): Promise<boolean> {
    return this.counting((count) => this.keep(job, reader, count)).then(
      () => true,
      () => false,
    );
  }

  /** @throws unless the target is a finished copy already. */
  private async keep({ from, to }: FileJob, reader: CopyReader, count: (bytes: number) => void): Promise<void> {
    const { source, target } = this;
    await using(target.open(to), async (old) => {
      const place = { endpoint: source, path: from };
      const isEqual =
        looksCopied(await metadataForCopy(place, reader.metadata), old.metadata) &&
        (CALLER.uid !== 0 || (old.metadata.uid === reader.metadata.uid && old.metadata.gid === reader.metadata.gid)) &&
        (await hasXattrsOf(place, { endpoint: target, path: to })) &&
        (await this.comparer.areEqual(reader, old, count));
      if (!isEqual) throw new FsError('EEXIST');
      // Another program may have made it, and not synced it.
      await old.sync(false);
    });
  }

  private copy(job: FileJob, reader: CopyReader, count: (bytes: number) => void): Promise<XattrLoss | undefined> {
    const { source, target } = this;
    const { from, to, part } = job;
    const countHalf = (bytes: number) => count(bytes / 2);
    const write = async (writer: CopyWriter) => {
      await writer.lock().catch(ignoring(...NO_LOCKS));
      await this.copier.copy(reader, writer, countHalf);
      if (!(await using(target.open(part), (copy) => this.comparer.areEqual(reader, copy, countHalf)))) {
        throw new FsError('EAGAIN', 'the copy differs from its source');
      }
      const place = { endpoint: source, path: from };
      const { xattrLoss, metadata } = await carryOverXattrs(place, { endpoint: target, path: part }, reader.metadata);
      await preserveMetadata(metadata, (changes) => writer.setAttributes(changes));
      await writer.sync(false);
      const hasGrown = (await checkAtRest(reader)) === 'grown';
      await this.installer.install(part, job, reader.metadata.mtimeNs);
      // The copy stays: should the file never come to rest, its beginning is better than nothing.
      if (hasGrown) throw new FsError('EAGAIN', 'it keeps growing, and the copy lacks its end');
      return xattrLoss;
    };
    return withPart(target, part, () => using(target.create(part, NEW_PART, to, reader.metadata.size), write));
  }

  private async counting<T>(work: (count: (bytes: number) => void) => Promise<T>): Promise<T> {
    let countedBytes = 0;
    try {
      return await work((bytes) => {
        countedBytes += bytes;
        this.onProgress(bytes);
      });
    } catch (error) {
      this.onProgress(-countedBytes);
      throw error;
    }
  }
}

/** Whether `copy` has the type, mode, size and time that a finished copy of `source` would have. */
export function looksCopied(source: Metadata, copy: Metadata): boolean {
  // Disks keep times to the nanosecond, to the second or to a power of ten between.
  let grainNs = 1n;
  while (grainNs < NS_PER_SECOND && copy.mtimeNs % (grainNs * 10n) === 0n) grainNs *= 10n;
  const gapNs = source.mtimeNs - copy.mtimeNs;
  return copy.mode === source.mode && copy.size === source.size && -grainNs < gapNs && gapNs < grainNs;
}

/** A disk that keeps no extended attributes has all that it can have. */
async function hasXattrsOf(source: EndpointPath, copy: EndpointPath): Promise<boolean> {
  const [wanted, present] = await Promise.all([userXattrKeys(source), userXattrKeys(copy)]);
  for (const key of wanted) {
    const value = await source.endpoint.names.getXattr(source.path, key);
    try {
      if (Buffer.compare(value, await copy.endpoint.names.getXattr(copy.path, key)) !== 0) return false;
    } catch (error) {
      return hasCode(error, 'ENOTSUP', 'EOPNOTSUPP');
    }
  }
  return wanted.length === present.length;
}
