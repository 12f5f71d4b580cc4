import { createHash, type Hash } from 'node:crypto';
import { Pacer } from '../../../base/clock';
import { counted, formatSize } from '../../../base/figures';
import { MAX_IO_BYTES, typeOf } from '../../../base/files/attributes';
import { lruCache } from '../../../base/lru';
import { type Path, toBuffer, toText } from '../../../base/path';
import { SingleFlight } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { SAMPLED_BYTES } from '../../../net/rpc/messages/home-names';
import { useNow } from '../../../store/in-use';
import type { LocalStat, Store, StoreFile } from '../../../store/store';

const SAMPLES = 16;
const SAMPLE_BYTES = SAMPLED_BYTES / SAMPLES;
/** About 60 MiB. */
const MAX_REMEMBERED = 250_000;
const LOG_INTERVAL_MS = 5000;

interface KnownDigest {
  readonly digest: string;
  /** A program may have had it mapped, and stores into a mapping need not move the change time. */
  readonly wasOpen: boolean;
}

/** The SHA-256 digests by which files of one name on several nodes are compared. Those of large files are remembered. */
export class Digests {
  private readonly remembered = lruCache<string, KnownDigest>(MAX_REMEMBERED);
  private readonly readings = new SingleFlight<string, KnownDigest | undefined>();
  private readonly total = { files: 0, bytes: 0 };
  private nextLogMs = -Infinity;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'log'>,
    private readonly store: Store,
  ) {}

  /** Covers all of a file that has up to `SAMPLED_BYTES`. */
  async ofSamples(path: Path, stat: LocalStat): Promise<string> {
    const hash = createHash('sha256');
    const type = typeOf(stat.mode);
    if (type === 'symlink') hash.update(toBuffer(await this.store.readlink(path)));
    else if (type !== 'file') hash.update(`${type} ${stat.rdev}`);
    else {
      const file = await this.store.open(path, 'read');
      await addSamples(hash, file, stat.size).finally(() => file.close());
    }
    return hash.digest('base64');
  }

  /**
   * @param key Identifies the file and its version.
   * @param isForChange A file may be removed because of this digest.
   * @returns `undefined` if the file changes while it is read.
   */
  async ofWhole(path: Path, key: string, isForChange: boolean, progress: () => void): Promise<string | undefined> {
    const known = this.remembered.get(key);
    if (known && !(isForChange && known.wasOpen)) return known.digest;
    const found = await this.readings.run(key, (tellAll) => this.read(path, tellAll), progress);
    if (found) this.remembered.set(key, found);
    return found?.digest;
  }

  private async read(path: Path, progress: () => void): Promise<KnownDigest | undefined> {
    const { store } = this;
    const before = await store.lstat(path);
    if (!before) return undefined;
    const wasOpen = (await useNow(store, path, before)) !== 'closed';
    const [hash, pacer] = [createHash('sha256'), new Pacer(this.context.clock)];
    const buffer = Buffer.allocUnsafe(Math.min(MAX_IO_BYTES, before.size));
    const file = await store.open(path, 'read');
    try {
      for (let offset = 0; offset < before.size; offset += buffer.length) {
        this.report(path, offset, before.size);
        const count = await file.read(buffer, offset);
        if ((await file.stat()).ctimeNs !== before.ctimeNs) return undefined;
        hash.update(buffer.subarray(0, count));
        this.total.bytes += count;
        progress();
        if (pacer.isDue()) await pacer.rest();
      }
    } finally {
      await file.close();
    }
    this.total.files++;
    return { digest: hash.digest('base64'), wasOpen };
  }

  private report(path: Path, offset: number, size: number): void {
    const { clock, log } = this.context;
    if (clock.nowMs() < this.nextLogMs) return;
    this.nextLogMs = clock.nowMs() + LOG_INTERVAL_MS;
    const { files, bytes } = this.total;
    log(
      'info',
      `Comparing ${toText(path)} with another node's file of that name: ${formatSize(offset)} of ${formatSize(size)} ` +
        `read (so far ${counted(files, 'file')}, ${formatSize(bytes)}).`,
    );
  }
}

async function addSamples(hash: Hash, file: StoreFile, size: number): Promise<void> {
  const isWhole = size <= SAMPLED_BYTES;
  const buffer = Buffer.allocUnsafe(isWhole ? size + 1 : SAMPLE_BYTES);
  const stride = Math.floor((size - SAMPLE_BYTES) / (SAMPLES - 1));
  for (let sample = 0; sample < (isWhole ? 1 : SAMPLES); sample++) {
    hash.update(buffer.subarray(0, await file.read(buffer, isWhole ? 0 : sample * stride)));
  }
}
