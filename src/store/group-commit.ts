import { constants } from 'node:fs';
import type { Clock } from '../base/clock';
import type { System } from './system';

/** The calls that go through a file system's journal. A read does when it sets the access time. */
const JOURNALED = [
  ...['read', 'write', 'append', 'truncate', 'allocate', 'copyRange', 'chown', 'chmod', 'utimes'],
  ...['mkdir', 'mknod', 'symlink', 'link', 'rename', 'unlink', 'rmdir', 'setXattr', 'removeXattr'],
] as readonly (keyof System)[];

/** They count as held up once they have overrun this allowance by `MAX_OVERRUN_MS` in all. */
const ALLOWANCE_MS = 0.25;
const MAX_OVERRUN_MS = 40;
/** They then stay off the loop until no sync has taken `SLOW_SYNC_MS` for `HOLD_MS`. */
const SLOW_SYNC_MS = 8;
const HOLD_MS = 3000;

type Call = (...args: unknown[]) => unknown;

/**
 * Lets a store's syncs wait for the disk together, and keeps the process going meanwhile. While a journal commits, a
 * change to an inode in it waits for the disk too. Inline, that would stop every call of the process, and with them the
 * syncs that could have shared the next commit. So where it happens, those calls leave the loop during syncs.
 */
export class GroupCommit {
  private syncsUnderWay = 0;
  private overrunMs = 0;
  private offLoopUntilMs = -Infinity;
  private readonly watched: System;
  private readonly offLoop: System;

  /** @param blocking Off the loop, where many calls can wait at once. */
  constructor(
    private readonly inline: System,
    private readonly blocking: System,
    private readonly clock: Clock,
  ) {
    this.watched = withJournaled(inline, (name) => this.timed(inline[name] as Call));
    this.offLoop = withJournaled(inline, (name) => blocking[name] as Call);
  }

  /** For the calls that would otherwise run inline. */
  get small(): System {
    if (this.syncsUnderWay === 0) return this.inline;
    return this.clock.nowMs() < this.offLoopUntilMs ? this.offLoop : this.watched;
  }

  async sync(fd: number, dataOnly: boolean): Promise<number> {
    const startMs = this.clock.nowMs();
    this.syncsUnderWay++;
    const result = await this.blocking.sync(fd, dataOnly);
    this.syncsUnderWay--;
    const nowMs = this.clock.nowMs();
    if (nowMs < this.offLoopUntilMs && nowMs - startMs >= SLOW_SYNC_MS) this.offLoopUntilMs = nowMs + HOLD_MS;
    return result;
  }

  private timed(call: Call): Call {
    return (...args) => {
      const startMs = this.clock.nowMs();
      const result = call(...args);
      const nowMs = this.clock.nowMs();
      this.overrunMs = Math.max(0, this.overrunMs + nowMs - startMs - ALLOWANCE_MS);
      if (this.overrunMs > MAX_OVERRUN_MS) [this.overrunMs, this.offLoopUntilMs] = [0, nowMs + HOLD_MS];
      return result;
    };
  }
}

function withJournaled(inline: System, callFor: (name: keyof System) => Call): System {
  const create = callFor('open') as System['open'];
  return {
    ...inline,
    ...Object.fromEntries(JOURNALED.map((name) => [name, callFor(name)])),
    open: (root, path, flags, mode) => (flags & constants.O_CREAT ? create : inline.open)(root, path, flags, mode),
  };
}
