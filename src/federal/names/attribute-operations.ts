import { asNoAnswer, FsError, hasCode, stalePath } from '../../base/errors';
import type { AttributeChanges, Attributes, XattrMode } from '../../base/files/attributes';
import type { Expectations } from '../../base/files/expected';
import { ACCESS_ACL } from '../../base/files/permissions';
import type { Bytes, Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId, Rpc } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { type ChangeNotifier, setsRights } from '../change-notifier';
import type { ManagerChanges } from './manager-changes';
import type { Resolver } from './resolver';
import type { Retrier } from './retrier';
import type { Progress } from './retry';
import { type FileLocation, primaryOf, type Purpose, type Router } from './router';

/** Changes attributes, and reads and changes extended attributes, by path. */
export class AttributeOperations {
  constructor(
    private readonly rpc: Rpc,
    private readonly router: Router,
    private readonly resolver: Resolver,
    private readonly retrier: Retrier,
    private readonly manager: ManagerChanges,
    private readonly notifier: ChangeNotifier,
  ) {}

  async setAttributes(path: Path, changes: AttributeChanges, expected?: Expectations): Promise<Attributes> {
    const { retrier, notifier } = this;
    const operation = retrier.newOperation();
    let changed: FileLocation | undefined;
    const attributes = await this.router.at(path, purposeOf(changes), async (location) => {
      changed = location;
      const { progress } = location;
      if (location.type === 'directory') return this.manager.setDirectoryAttributes(path, changes, expected, progress);
      const isDirectory = location.exclusiveToken ? undefined : false;
      const request = { operation, path: location.path, changes, isDirectory };
      const send = (home: NodeId) => retrier.sendChange(home, toHomeFiles.setAttributes, request, progress);
      // Only the primary has the identity that was seen, so it goes first.
      const applyIfExpected = async () => {
        const checked = { expected: expected?.map((file) => ({ ...file, path: location.path })), ...request };
        const first = await retrier.sendChange(primaryOf(location), toHomeFiles.setAttributes, checked, progress);
        return [first, ...(await allFinished(location.homes.slice(1).map(send)))];
      };
      const apply = expected ? applyIfExpected : () => allFinished(location.homes.map(send));
      // Under an exclusive token it may be a directory, whose attributes no home recalls.
      const applied = location.exclusiveToken
        ? notifier.changing((watcher) => watcher.names(path, []), apply)
        : apply().catch(staleIfDirectory);
      return ((await applied)[0] as { attributes: Attributes }).attributes;
    });
    // A directory that has gone by now is announced as such.
    const home = changed && setsRights(changes, attributes) && (await this.firstHomeOf(changed).catch(asNoAnswer));
    if (home) await notifier.announceRights(attributes.ino, home);
    return attributes;
  }

  async syncDirectory(path: Path, onlyHome?: NodeId): Promise<void> {
    const sync = (home: NodeId, progress?: Progress) =>
      this.rpc.call(home, toHomeNames.syncDirectory, { path }, progress);
    try {
      if (onlyHome !== undefined) {
        await sync(onlyHome);
        return;
      }
    } catch (error) {
      // Another home may have taken the file over.
      if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE')) throw error;
    }
    await this.router.at(path, 'look', async (location) => {
      const { progress } = location;
      const homes =
        location.type === 'directory'
          ? await this.resolver.directories.homesOf(location.path, progress)
          : location.homes;
      await allFinished(homes.map((home) => sync(home, progress)));
    });
  }

  async getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    if (key !== ACCESS_ACL) checkXattrKey(key);
    const ask = async (location: FileLocation) =>
      this.rpc.call(await this.firstHomeOf(location), toHomeFiles.getXattr, { path: location.path, key });
    return (await this.router.at(path, 'look', ask)).value;
  }

  async listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]> {
    const ask = async (location: FileLocation) =>
      this.rpc.call(await this.firstHomeOf(location), toHomeFiles.listXattrs, { path: location.path });
    const { keys } = await this.router.at(path, 'look', ask);
    return keys.filter((key) => scope === 'all' || isUsersKey(key));
  }

  /** @param value `undefined` removes it. */
  async changeXattr(path: Path, key: Bytes, value: Uint8Array | undefined, mode: XattrMode): Promise<void> {
    const operation = this.retrier.newOperation();
    await this.router.at(path, 'change', async (location) => {
      const request = { operation, path: location.path, key, value, mode };
      const homes = location.type === 'directory' ? [await this.firstHomeOf(location)] : location.homes;
      for (const home of homes) await this.retrier.sendChange(home, toHomeFiles.setXattr, request, location.progress);
      // A directory's change time has moved, and only its manager can recall that.
      if (location.type === 'directory')
        await this.manager.setDirectoryAttributes(path, {}, undefined, location.progress);
    });
  }

  private async firstHomeOf(location: FileLocation): Promise<NodeId> {
    const { type, path, progress } = location;
    return primaryOf(type === 'directory' ? await this.resolver.directories.describe(path, progress) : location);
  }
}

/** The times decide which of equal files is shown, so those become one file before their times change. */
function purposeOf({ size, mtimeNs }: AttributeChanges): Purpose {
  return size !== undefined ? 'rewrite' : mtimeNs !== undefined ? 'touch' : 'change';
}

function isUsersKey(key: Bytes): boolean {
  return key.startsWith('user.');
}

export function checkXattrKey(key: Bytes): void {
  if (!isUsersKey(key)) throw new FsError('ENOTSUP');
}

/** The name was a file's when it was looked up, so look again. */
function staleIfDirectory(error: unknown): never {
  throw hasCode(error, 'EISDIR') ? stalePath() : error;
}
