import type { Path } from '../core/path';
import type { Conflict } from '../federal/reports';
import type { Federal } from '../federal/federal';
import type { FileSystem } from '../federal/file-system';
import type { Context } from '../membership/context';
import type { NodeId } from '../rpc/rpc';
import { Archive } from './archive';
import { VisibleTree } from './visible-tree';

/** The part of a process that keeps versions. Front ends get their `FileSystem` from it. */
export class History {
  /** Its changes to the tree make no versions, and reach every front end's caches. */
  readonly archive: Archive;

  constructor(
    context: Context,
    private readonly federal: Federal,
    local: NodeId,
  ) {
    this.archive = new Archive(federal.fileSystem(local), context, context.membership.view.nameOf(local));
  }

  fileSystem(local: NodeId): FileSystem {
    return new VisibleTree(this.federal.fileSystem(local));
  }

  conflicts(): Promise<Conflict[]> {
    return this.federal.reporter.conflicts();
  }

  migrate(path: Path, node: NodeId): Promise<void> {
    return this.federal.reshaper.migrate(path, node);
  }

  replicate(path: Path, count: number): Promise<void> {
    return this.federal.reshaper.replicate(path, count);
  }

  /** Call once the front ends have stopped. */
  close(): Promise<void> {
    return Promise.resolve();
  }
}
