import { type Awaitable, orElse, trying } from '../../base/awaitable';
import { ignoring } from '../../base/errors';
import type { Identity } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId, Rpc } from '../../net/rpc/rpc';
import type { FileCache } from '../cache/file-cache';
import type { ChangeNotifier } from '../change-notifier';
import { checkWriteRange, type SingleWrite, type WriteResult } from '../file-system';
import { type FileLocation, primaryOf, type Router } from '../names/router';

/** Writes to a remote file without a handle. */
export class SingleWriter {
  /** @param near The node that counts as local. */
  constructor(
    private readonly rpc: Rpc,
    private readonly router: Router,
    private readonly cache: FileCache,
    private readonly notifier: ChangeNotifier,
    private readonly near: NodeId,
  ) {}

  writeAt(path: Path, file: Identity, write: SingleWrite): Awaitable<WriteResult | undefined> {
    const { rpc, router, near } = this;
    const request = { file, near, operation: router.retrier.newOperation(), ...write };
    const attempt = (location: FileLocation) => {
      // Equal files must be united first. A local file costs no request to open.
      if (location.type !== 'file' || location.binding?.collides || primaryOf(location) === rpc.self) return undefined;
      const send = () => rpc.call(primaryOf(location), toHomeFiles.writeAt, { path, ...request }, location.progress);
      return this.changing(file.ino, send).then(({ written }) => written);
    };
    const writing = trying(() => {
      checkWriteRange(write.data, write.offset);
      return router.at(path, 'look', attempt);
    });
    return orElse(writing, ignoring('ENOENT', 'ENOTDIR'));
  }

  /** The home recalls nothing from the process that writes, which has to see to its own caches and held writes. */
  private async changing<T>(ino: number, work: () => Promise<T>): Promise<T> {
    const writeBehind = this.cache.attach(ino);
    try {
      return await this.notifier.changingFile(ino, () => writeBehind.changing(work));
    } finally {
      this.cache.detach(ino);
    }
  }
}
