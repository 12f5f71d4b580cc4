import { Pacer, type Timer } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { haveSameRights, type Rights } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { leaseMsOf } from '../../../cluster/timing';
import { subscriptions } from '../../../net/rpc/messages/subscriptions';
import type { FileTokens } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

/** Half of a lease is left for telling the mounts. */
const PERIOD_IN_LEASES = 0.5;
/** The share of the time that rounds may take. With very many open files, the pause between them grows. */
const MAX_DUTY = 0.05;

/**
 * Finds the owners and set-ID bits that other programs give to this store's files while they are open on a mount, whose
 * kernel goes by the old ones without asking. It is done here since it costs no message and recalls no token.
 */
export class RightsPoller {
  private readonly lastSeen = new WeakMap<HomeHandle, Rights>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc'>,
    private readonly handles: HomeHandles,
    private readonly tokens: FileTokens,
  ) {
    this.schedule(0);
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private schedule(lastRoundMs: number): void {
    const { clock, config } = this.context;
    const pauseMs = Math.max(PERIOD_IN_LEASES * leaseMsOf(config), lastRoundMs / MAX_DUTY);
    if (!this.isClosed) this.timer = clock.after(pauseMs, () => void this.round());
  }

  private async round(): Promise<void> {
    const { clock } = this.context;
    const [startMs, pacer] = [clock.nowMs(), new Pacer(clock)];
    for (const handle of this.handles.onMounts()) {
      if (pacer.isDue()) await pacer.rest();
      const old = this.lastSeen.get(handle) ?? handle.file.rightsAtOpen;
      const rights = await handle.file.rights().catch(asNoAnswer);
      if (!rights) continue;
      this.lastSeen.set(handle, rights);
      if (old && !haveSameRights(old, rights)) this.tell(handle).catch(() => this.lastSeen.set(handle, old));
    }
    this.schedule(clock.nowMs() - startMs);
  }

  private async tell({ state: { ino }, owner }: HomeHandle): Promise<void> {
    // A read token would go on giving the old attributes.
    await this.tokens.changing(ino, undefined, () => undefined);
    if (owner !== undefined) await this.context.rpc.call(owner, subscriptions.rightsChanged, { ino });
  }
}
