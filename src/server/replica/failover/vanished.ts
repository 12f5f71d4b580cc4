import { ignoring } from '../../../base/errors';
import { nameOf, parentOf, type Path, ROOT } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { statIfThere } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import { backupNodesOf } from '../../../cluster/epochs';
import { BACKUP_NODES_ASKED, toBackupNode } from '../../../net/rpc/messages/inventory';
import type { NodeId } from '../../../net/rpc/rpc';
import { namesIn } from '../../../store/walk';
import type { Disk } from '../disk';
import { addTo } from '../pages';
import { Copy } from '../records';
import type { RejoinLog } from './rejoin-log';

/** With more vanished paths than this, the lost node counts as holding anything. */
const MAX_PATHS = 256;

/**
 * Finds copies that another program removed from this store before their other holder could learn of it. That node has
 * told its backup nodes that the names have copies, so once it is lost they would wrongly look absent.
 */
export class VanishedCopies {
  private readonly found = new Map<NodeId, { readonly since: number; readonly paths: readonly Path[] }>();

  constructor(
    private readonly context: Pick<Context, 'membership' | 'rpc'>,
    private readonly disk: Disk,
    private readonly rejoinLog: RejoinLog,
  ) {}

  /** Tells each lost node's backup nodes. Call in each view, before names are served. */
  async report(progress: () => void): Promise<void> {
    const { view } = this.context.membership;
    for (const node of this.found.keys()) if (!view.lost.includes(node)) this.found.delete(node);
    for (const node of view.lost) {
      const since = view.memberOf(node)?.since ?? 0;
      if (this.found.get(node)?.since !== since)
        this.found.set(node, { since, paths: await this.find(node, progress) });
      const paths = this.found.get(node)?.paths ?? [];
      const tell = (backupNode: NodeId) =>
        this.context.rpc.call(backupNode, toBackupNode.vanished, { epoch: view.epoch, node, paths });
      if (paths.length > 0) await allFinished(backupNodesOf(view, node, BACKUP_NODES_ASKED).map(tell));
    }
  }

  /** It reads each directory once, which costs a small part of looking at each file. */
  private async find(node: NodeId, progress: () => void): Promise<Path[]> {
    const byDirectory = new Map<Path, Path[]>();
    for (const path of this.sharedWith(node)) addTo(byDirectory, parentOf(path), path);
    const vanished = new Set<Path>();
    for (const [directory, paths] of byDirectory) {
      const entries = await namesIn(this.disk.store, directory).catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EACCES'));
      const names = new Set(entries?.names);
      for (const path of paths.filter((each) => !names.has(nameOf(each)))) {
        const top = await this.topmostMissing(path).catch(ignoring('EACCES'));
        if (top !== undefined && vanished.add(top).size > MAX_PATHS) return [ROOT];
      }
      progress();
    }
    return [...vanished];
  }

  private *sharedWith(node: NodeId): Generator<Path> {
    yield* this.disk.lastReleasedFrom(node);
    for (const { hints } of this.rejoinLog.absentStoresOf(node)) {
      for (const { subject, path } of hints) {
        const link = subject instanceof Copy && subject.isShown ? subject.linkAt(path) : undefined;
        if (link && link.parkedAt === undefined) yield path;
      }
    }
  }

  private async topmostMissing(path: Path): Promise<Path | undefined> {
    let top: Path | undefined;
    for (let at = path; at !== ROOT && !(await statIfThere(this.disk.store, at)); at = parentOf(at)) top = at;
    return top;
  }
}
