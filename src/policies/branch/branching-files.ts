import type { Clock, Timer } from '../../base/clock';
import type { Path } from '../../base/path';
import type { PartitionSide } from './side/side';

export interface MigratingFile {
  path: Path;
  readonly isOnSide: boolean;
  readonly hasLocks: boolean;
  migrate(): Promise<unknown>;
  close(): Promise<void>;
}

/**
 * A process's open files on paths that branch. When a partition begins or ends, each migrates to or from the leader at
 * its next use. A timer migrates those that cannot wait, because another process could lock, rename or replace them
 * without knowing that they are open.
 */
export class BranchingFiles {
  readonly all = new Set<MigratingFile>();
  private readonly onSide = new Set<MigratingFile>();
  private readonly lockedInFederation = new Set<MigratingFile>();
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly side: PartitionSide,
  ) {}

  /** Call when a file is opened, migrates, or changes its locks. */
  note(file: MigratingFile): void {
    this.all.add(file);
    this.unwatch(file);
    if (!file.isOnSide && !file.hasLocks) return;
    (file.isOnSide ? this.onSide : this.lockedInFederation).add(file);
    this.timer ??= this.clock.after(this.side.pauseMs / 4, () => this.tick());
  }

  forget(file: MigratingFile): void {
    this.all.delete(file);
    this.unwatch(file);
  }

  /** A file that cannot migrate reports that to its program at its next use. */
  async migrateAll(): Promise<void> {
    const behind = this.side.isApart ? this.lockedInFederation : this.onSide;
    if (behind.size > 0) await Promise.all([...behind].map((file) => file.migrate().catch(() => this.unwatch(file))));
  }

  private tick(): void {
    this.timer = this.clock.after(this.side.pauseMs / 4, () => this.tick());
    void this.migrateAll();
  }

  private unwatch(file: MigratingFile): void {
    this.onSide.delete(file);
    this.lockedInFederation.delete(file);
    if (this.onSide.size + this.lockedInFederation.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }
}
