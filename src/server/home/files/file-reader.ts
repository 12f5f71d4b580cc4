import { andThen } from '../../../base/awaitable';
import { isDirectory, MAX_IO_BYTES } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { NO_TOKEN } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import { takeBuffer } from '../../../base/files/slabs';
import type { LocalStat, StoreFile } from '../../../store/store';
import type { Catalog } from '../../replica/catalog';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { StoreInodes } from '../inodes';
import type { StoreMonitor } from '../watch/monitor';
import type { FileTokens } from './file-tokens';
import type { OpenMounts } from './open-mounts';

/** Reads a file's attributes and bytes for a peer. Call while the file cannot change, as within `FileTokens.reading`. */
export class FileReader {
  constructor(
    private readonly context: Pick<Context, 'clock' | 'counters'>,
    private readonly catalog: Pick<Catalog, 'copies'>,
    private readonly inodes: StoreInodes,
    private readonly tokens: FileTokens,
    private readonly mounts: OpenMounts,
    private readonly monitor: Pick<StoreMonitor, 'noteRead'>,
  ) {}

  /** @param holder Gets a read token. @param path Where the file was found, at which it is then watched. */
  describe(stat: LocalStat, askedAtWallMs: number, holder?: PeerId, path?: Path) {
    const { catalog, inodes, tokens } = this;
    let attributes = inodes.attributesOf(stat, askedAtWallMs);
    // A shared mapping changes the contents without moving the change time.
    if (tokens.hasPassthroughWriter(attributes.ino)) attributes = { ...attributes, version: inodes.uniqueVersion() };
    if (holder !== undefined) this.mounts.noteRead(attributes.ino, holder, attributes.size);
    const isGranted = holder !== undefined && !isDirectory(stat);
    const tokenId = isGranted ? tokens.grantRead(attributes.ino, holder, stat, path, askedAtWallMs) : NO_TOKEN;
    return { attributes, tokenId, secondaries: stat.globalId && catalog.copies.get(attributes.ino)?.secondaries };
  }

  describeOpen(file: StoreFile, holder?: PeerId, path?: Path) {
    const askedAtWallMs = this.context.clock.wallMs();
    return andThen(file.stat(), (stat) => this.describe(stat, askedAtWallMs, holder, path));
  }

  read(file: ReplicatedFile, offset: number, length: number) {
    // Once for each `stat` will do, since the first store to a later mapping moves the file's times.
    if (file.unreadStat) this.monitor.noteRead(file, file.unreadStat);
    file.unreadStat = undefined;
    const buffer = takeBuffer(Math.min(length, MAX_IO_BYTES));
    return andThen(file.read(buffer, offset), (count) => {
      this.context.counters.bytesRead += count;
      return count === buffer.length ? buffer : buffer.subarray(0, count);
    });
  }
}
