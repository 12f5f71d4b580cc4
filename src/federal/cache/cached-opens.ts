import type { Clock, Timer } from '../../base/clock';
import type { NodeId } from '../../net/rpc/rpc';

/** Of the contents that open files hold, beside `cacheSize`. Beyond it, opening takes a handle. */
const MAX_HELD_BYTES = 32 << 20;
/** What an open file counts for at least, which bounds their number. */
const MIN_HELD_BYTES = 1024;
/**
 * A file that has been open for this long, or at most twice as long, takes a handle. Only that follows a file wherever
 * another program moves it in the store.
 */
const HANDLE_AFTER_MS = 5000;

/** A file that is open under a read token, of which its home does not know. */
export interface UnreportedOpen {
  readonly ino: number;
  readonly home: NodeId;
  /** Of the contents that it holds; `undefined` for an immutable file, which needs none. */
  readonly heldBytes: number | undefined;
  /** Takes a handle while the token still keeps the file as it is. It does not fail, and waits for no other token. */
  report(): Promise<void>;
  /** The token has ended, so the file may have changed since. */
  noteTokenLost(): void;
  takeHandle(): Promise<void>;
}

/** The files that this process has open without a handle. A read token for one ends only once its home knows of that. */
export class CachedOpens {
  private readonly byFile = new Map<number, Set<UnreportedOpen>>();
  private heldBytes = 0;
  private young = new Set<UnreportedOpen>();
  private old = new Set<UnreportedOpen>();
  private timer: Timer | undefined;

  constructor(private readonly clock: Clock) {}

  hasRoomFor(bytes: number): boolean {
    return this.heldBytes + Math.max(bytes, MIN_HELD_BYTES) <= MAX_HELD_BYTES;
  }

  add(open: UnreportedOpen): void {
    this.byFile.set(open.ino, (this.byFile.get(open.ino) ?? new Set()).add(open));
    if (open.heldBytes === undefined) return;
    this.heldBytes += Math.max(open.heldBytes, MIN_HELD_BYTES);
    this.young.add(open);
    this.timer ??= this.clock.after(HANDLE_AFTER_MS, () => this.age());
  }

  remove(open: UnreportedOpen): void {
    const opens = this.byFile.get(open.ino);
    if (!opens?.delete(open)) return;
    if (opens.size === 0) this.byFile.delete(open.ino);
    if (open.heldBytes !== undefined) this.heldBytes -= Math.max(open.heldBytes, MIN_HELD_BYTES);
    if (!this.young.delete(open)) this.old.delete(open);
  }

  /** For a recall, whose answer must wait for this. */
  report(ino: number): Promise<unknown> | undefined {
    const opens = this.byFile.get(ino);
    return opens && Promise.all([...opens].map((open) => open.report().then(() => open.noteTokenLost())));
  }

  /** For a token that is no longer used, but whose home has yet to recall it. */
  reportInBackground(ino: number): void {
    for (const open of this.byFile.get(ino) ?? []) void open.report();
  }

  /** For tokens that are void. The handles are taken at once, before a file's next primary lets anyone remove it. */
  recoverFrom(home: NodeId): void {
    for (const open of [...this.byFile.values()].flatMap((opens) => [...opens])) {
      if (open.home !== home) continue;
      open.noteTokenLost();
      if (open.heldBytes !== undefined) open.takeHandle().catch(() => undefined);
    }
  }

  close(): void {
    this.timer?.cancel();
    this.byFile.clear();
  }

  /** A failure shows when the file is used. */
  private age(): void {
    const due = this.old;
    [this.old, this.young] = [this.young, new Set<UnreportedOpen>()];
    this.timer = this.old.size === 0 ? undefined : this.clock.after(HANDLE_AFTER_MS, () => this.age());
    for (const open of due) open.takeHandle().catch(() => undefined);
  }
}
