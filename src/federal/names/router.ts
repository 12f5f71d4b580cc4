import type { FileType } from '../../base/files/attributes';
import { FsError, hasCode, ignoring } from '../../base/errors';
import { join, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import type { Binding } from '../../net/rpc/messages/fields';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryToken } from './directory-token';
import type { FederalParts } from '../parts';

/** After this many answers that a home then denied, the manager gets time to catch up. */
const MAX_DOUBTS = 8;

/** What a call will do to the file: look at it, or change its attributes, its times, its contents or where its copies are. */
export type Purpose = 'look' | 'change' | 'touch' | 'rewrite' | 'relocate';

/** Where a file is. */
export interface FileLocation {
  /** Absent under `exclusiveToken`, where the store has not been asked yet. */
  readonly type: FileType | undefined;
  /** Empty for a directory, unless under `exclusiveToken`. */
  readonly homes: readonly NodeId[];
  /** In the homes' stores. */
  readonly path: Path;
  readonly binding?: Binding;
  /** The exclusive token under which this node's store is the whole truth. */
  readonly exclusiveToken: DirectoryToken | undefined;
}

/** The directory is there, and lacks the name. */
export class MissingName extends FsError {
  constructor() {
    super('ENOENT');
  }
}

export function primaryOf({ homes }: Pick<FileLocation, 'homes'>): NodeId {
  return homes[0] as NodeId;
}

function storedPathOf(path: Path, { realName }: Binding): Path {
  return realName ? join(parentOf(path), realName) : path;
}

/** Brings a call by path to the file's homes. */
export class Router {
  private readonly self: readonly NodeId[];

  constructor(private readonly parts: FederalParts) {
    this.self = [parts.context.rpc.self];
  }

  /** `route`, again and again until it gives an answer. */
  at<T>(path: Path, purpose: Purpose, work: (location: FileLocation) => Promise<T>): Promise<T> {
    return this.retrying(path, () => this.route(path, purpose, work));
  }

  retrying<T>(path: Path, attempt: () => Promise<T>): Promise<T> {
    return this.parts.retrier.retrying(attempt, () => this.parts.resolver.checkDirectory(parentOf(path)), [path]);
  }

  exclusiveTokenFor(path: Path): DirectoryToken | undefined {
    return path === ROOT ? undefined : this.parts.table.exclusiveTokenFor(parentOf(path), nameOf(path));
  }

  prepare(path: Path, toChange: boolean): Promise<void> | undefined {
    return path === ROOT ? undefined : this.parts.table.prepare(parentOf(path), nameOf(path), toChange);
  }

  /** Runs `work` on the file's place. If it fails with ENOENT, ENOTDIR or ENOLINK, the place was a stale hint. */
  async route<T>(path: Path, purpose: Purpose, work: (location: FileLocation) => Promise<T>): Promise<T> {
    const { table, resolver, context } = this.parts;
    if (purpose === 'relocate') table.doubtIfImmutable(path);
    for (let doubts = 0; doubts < MAX_DOUBTS; doubts++) {
      let exclusiveToken = this.exclusiveTokenFor(path);
      const preparing = exclusiveToken ? undefined : this.prepare(path, false);
      if (preparing) {
        await preparing;
        exclusiveToken = this.exclusiveTokenFor(path);
      }
      if (exclusiveToken) {
        context.counters.lookups.table++;
        const location = { type: undefined, homes: this.self, path, exclusiveToken };
        if (purpose !== 'relocate') return await table.usingExclusiveToken(() => work(location));
        // It takes long and may call the manager, so no recall must have to wait for it.
        try {
          return await work(location);
        } catch (error) {
          if (!hasCode(error, 'ENOENT', 'ENOTDIR') || this.exclusiveTokenFor(path)) throw error;
          continue;
        }
      }

      const { epoch } = context.membership.view;
      let binding = await resolver.bindingOf(path, doubts > 0);
      if (binding?.collides && binding.type !== 'directory' && purpose !== 'look') {
        if (purpose === 'rewrite' && binding.type === 'file') await this.checkWritable(path, binding);
        binding = await this.settled(path, purpose !== 'change');
      }
      if (!binding) throw new MissingName();
      const { type, homes } = binding;
      const { view } = context.membership;
      const [lost] = view.lost.length === 0 ? [] : homes.filter((home) => view.lost.includes(home));
      if (lost !== undefined && view.epoch !== epoch) throw new FsError('ESTALE', `node ${view.nameOf(lost)} is lost`);
      if (lost !== undefined) this.parts.lostNodeGuard.refuseFor([lost], path);
      try {
        return await work({ type, homes, path: storedPathOf(path, binding), binding, exclusiveToken });
      } catch (error) {
        if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'ENOLINK')) throw error;
      }
    }
    throw new FsError('ENOLINK');
  }

  /** A truncation that is going to be refused must not change a file's copies. */
  private async checkWritable(path: Path, binding: Binding): Promise<void> {
    await this.parts.context.rpc
      .call(primaryOf(binding), toHomeFiles.checkWritable, { path: storedPathOf(path, binding) })
      .catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ENXIO'));
  }

  private async settled(path: Path, unite: boolean): Promise<Binding | undefined> {
    const { rpc, membership } = this.parts.context;
    const { view } = membership;
    const directory = parentOf(path);
    await rpc.call(view.managerOf(directory), toManager.resolveConflicts, {
      epoch: view.epoch,
      directory,
      name: nameOf(path),
      unite,
    });
    const binding = await this.parts.resolver.bindingOf(path, true);
    if (binding?.realName ?? (unite && binding?.collides)) throw new FsError('ENOLINK');
    return binding;
  }
}
