import type { Timer } from '../../base/clock';
import { FsError, interrupted } from '../../base/errors';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import { patienceMsOf } from '../../cluster/timing';
import type { OpenedHandle } from '../../net/rpc/messages/fields';

/** Operations are kept in two generations, which together take about 40 MiB at most. */
const MAX_PER_GENERATION = 400_000;

/** `ino` is that of the file that the operation made, or 0. */
type Outcome = number | { readonly ino: number; readonly opened: OpenedHandle } | 'withdrawn';

/** The recent operations that this node has carried out, so that one whose reply was lost is not carried out twice. */
export class AppliedOperations {
  private recent = new Map<number, Outcome>();
  private older = new Map<number, Outcome>();
  /** Set while any operation is kept, so that an idle node forgets them too. */
  private rotation: Timer | undefined;
  private isClosed = false;
  /** The changes of names under way, each with the epoch in which it was ordered. */
  readonly underWay = new Map<number, number>();

  constructor(private readonly context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>) {}

  /** Operation 0 is one that is never retried, and so is not remembered. */
  note(operation: number, ino = 0, opened?: OpenedHandle): void {
    if (operation !== 0) this.set(operation, opened ? { ino, opened } : ino);
  }

  find(operation: number): { ino: number; opened?: OpenedHandle } | undefined {
    const outcome = this.get(operation);
    return typeof outcome === 'number' ? { ino: outcome } : outcome === 'withdrawn' ? undefined : outcome;
  }

  /** The caller has given the operation up. It is refused from now on, unless it has been carried out already. */
  withdraw(operation: number): void {
    if (this.get(operation) === undefined) this.set(operation, 'withdrawn');
  }

  checkNotWithdrawn(operation: number): void {
    if (this.get(operation) === 'withdrawn') throw new FsError('ECANCELED');
  }

  /**
   * Call before a step that makes a name. If this node was voted out since the operation began, its caller may have
   * retried it on another node.
   */
  checkNotOvertaken(operation: number): void {
    const epoch = this.underWay.get(operation);
    const { membership, rpc } = this.context;
    if (epoch !== undefined && !isIntact(membership.view, rpc.self, epoch))
      throw interrupted(`node ${membership.view.nameOf(rpc.self)} was voted out in the middle of the change`);
  }

  close(): void {
    this.isClosed = true;
    this.rotation?.cancel();
  }

  private get(operation: number): Outcome | undefined {
    return operation === 0 ? undefined : (this.recent.get(operation) ?? this.older.get(operation));
  }

  private set(operation: number, outcome: Outcome): void {
    if (this.recent.size >= MAX_PER_GENERATION) this.rotate();
    this.recent.set(operation, outcome);
    this.rotation ??= this.rotateLater();
  }

  private rotate(): void {
    [this.older, this.recent] = [this.recent, new Map<number, Outcome>()];
    this.rotation?.cancel();
    this.rotation = this.older.size > 0 ? this.rotateLater() : undefined;
  }

  private rotateLater(): Timer | undefined {
    const { clock, config } = this.context;
    return this.isClosed ? undefined : clock.after(2 * patienceMsOf(config), () => this.rotate());
  }
}
