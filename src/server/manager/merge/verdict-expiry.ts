import { ignoring } from '../../../base/errors';
import type { Name, Path } from '../../../base/path';
import { isImmutable } from '../../../config/policies';
import type { EpochScope } from '../epoch-scope';
import { OwedRecalls } from './owed-recalls';

/** As a share of `revalidate`, which leaves time for the recalls. */
const PERIOD = 0.75;

/**
 * Which of several colliding files keeps a name depends on their contents, whose changes show in no directory. So a verdict
 * holds for one period, at whose end the names that were given out under it are recalled.
 */
export class VerdictExpiry {
  private readonly given = new OwedRecalls();
  private startMs = -Infinity;
  private isRunning = false;

  constructor(
    private readonly scope: EpochScope,
    private readonly directory: Path,
    private readonly onExpiry: (names: Name[] | 'all') => void,
  ) {}

  /** Verdicts from before this time must be made again. */
  get sinceMs(): number {
    const nowMs = this.scope.nowMs();
    if (!this.isRunning && nowMs >= this.endMs) this.startMs = nowMs;
    return this.startMs;
  }

  /** Call with names that have been judged since `sinceMs`, before their bindings are given out. */
  noteGiven(names: Iterable<Name>, sinceMs: number): void {
    if (isImmutable(this.scope.context.config, this.directory)) return;
    for (const name of names) this.given.addName(name);
    if (sinceMs < this.startMs) this.expire();
    if (this.isRunning || this.given.isEmpty) return;
    this.isRunning = true;
    const end = () => {
      this.isRunning = false;
      this.expire();
    };
    this.scope.sleepUntil(this.endMs).then(end, ignoring('ESTALE'));
  }

  private get endMs(): number {
    return this.startMs + PERIOD * this.scope.context.config.revalidateMs;
  }

  private expire(): void {
    const names = this.given.take();
    if (names) this.onExpiry(names);
  }
}
