import { FsError, hasCode } from '../../../base/errors';
import { type Attributes, typeOf } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import { using } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { Membership } from '../../../cluster/membership';
import type { FileLock, FileSystem, OpenFile } from '../../../federal/file-system';
import type { Whereabouts } from '../../../federal/reports';
import { toCopyHolder } from '../../../net/rpc/messages/branch';
import type { History } from '../../history/history';
import { copyAndHash, digestOfSpecial } from '../contents';
import type { Merge } from './merge';

/** What a replay works on. */
export interface ReplayTarget {
  readonly membership: Membership;
  readonly history: History;
  /** Changes made through this get versions in the history, as a front end's do. */
  readonly fileSystem: FileSystem;
  readonly where: (path: Path) => Promise<Whereabouts>;
  readonly merge: Merge;
  /** This node's name. */
  readonly node: string;
}

/** What the federation has at a path. */
export interface LiveSnapshot {
  readonly attributes: Attributes;
  readonly digest: string;
  /** If it is a regular file. */
  readonly file?: OpenFile | undefined;
  readonly isLocked?: boolean;
}

const LOCK: FileLock = { owner: 'replay', family: 'whole', type: 'exclusive', start: 0, end: Infinity, pid: 0 };

/** Looks at the federation's files for a replay, which other replays and programs may be changing. */
export class LiveInspector {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc'>,
    private readonly federation: ReplayTarget,
  ) {}

  stat(path: Path): Promise<Attributes | undefined> {
    return this.federation.history.archive.statIfThere(path);
  }

  /** Runs `use` on what is at `path`. With `isLocked`, no other replay does so meanwhile. */
  async inspect<T>(path: Path, isLocked: boolean, use: (live: LiveSnapshot | undefined) => Promise<T>): Promise<T> {
    const found = await this.stat(path);
    if (!found) return use(undefined);
    const { tree } = this.federation.history.archive;
    const type = typeOf(found.mode);
    if (type !== 'file') {
      const target = type === 'symlink' ? await tree.readlink(path) : undefined;
      return use({ attributes: found, digest: digestOfSpecial(found, target) });
    }
    return using(tree.open(path, { access: 'read' }), async (file) => {
      if (isLocked) await this.lock(file);
      const { attributes } = await file.stat();
      const live = { attributes, digest: await copyAndHash(file), file, isLocked };
      await this.checkUnchanged(path, live);
      return use(live);
    });
  }

  /** A lock is lost if this node is cut off for a while, though its calls go on to succeed. @throws EAGAIN or EIO */
  async checkStillLocked({ file, isLocked }: LiveSnapshot): Promise<void> {
    if (isLocked) await file?.lock(LOCK);
  }

  /** @throws EAGAIN */
  async checkUnchanged(path: Path, live: LiveSnapshot): Promise<void> {
    if (!(await this.isUnchanged(path, live))) throw new FsError('EAGAIN', 'it keeps changing');
  }

  async isUnchanged(path: Path, { attributes: before }: LiveSnapshot): Promise<boolean> {
    const now = await this.stat(path);
    return now?.ino === before.ino && now.size === before.size && now.mtimeNs === before.mtimeNs;
  }

  /** Whether a program has the file open for writing. Replacing it then would lose that program's later writes. */
  async isOpenToWrite(path: Path, { attributes, file }: LiveSnapshot): Promise<boolean> {
    const home = file && this.federation.membership.view.idOf(await this.homeOf(path));
    if (home === undefined) return false;
    return (await this.context.rpc.call(home, toCopyHolder.isOpenToWrite, { ino: attributes.ino })).isOpen;
  }

  async homeOf(path: Path): Promise<string> {
    return (await this.federation.where(path)).homes[0] ?? this.federation.node;
  }

  private async lock(file: OpenFile): Promise<void> {
    const { clock, config } = this.context;
    const patience = new AbortController();
    const timer = clock.after(config.failureTimeoutMs, () => patience.abort());
    try {
      await file.lock(LOCK, patience.signal);
    } catch (error) {
      throw hasCode(error, 'EINTR') ? new FsError('EBUSY', 'a program has it locked') : error;
    } finally {
      timer.cancel();
    }
  }
}
